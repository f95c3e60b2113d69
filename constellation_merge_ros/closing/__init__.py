"""Where to look for loops, and the hypotheses from the day they are found to the day they are undone."""
