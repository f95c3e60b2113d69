"""The paper, on arrays."""
