"""The bag player and the demo."""
