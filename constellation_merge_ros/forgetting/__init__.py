"""Keeps the map's size in step with its area: visits to well-known places are folded into the rest."""
