"""A live fleet: each robot maps on its own, exchanges submaps with the others, and solves the common map itself."""
