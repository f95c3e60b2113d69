"""Puts merges in force and takes them back: where to look, what was found, and how the map bends."""
