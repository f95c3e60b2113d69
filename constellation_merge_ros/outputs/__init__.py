"""The map as messages, markers, files and pictures."""
