"""Rigid motions and growing tables, on NumPy."""
