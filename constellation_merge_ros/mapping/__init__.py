"""Keyframes, tracks and landmarks, and the smoother that estimates them."""
