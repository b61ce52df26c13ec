"""Figures. Each function takes Datasets, returns a Matplotlib figure, and leaves Matplotlib's settings alone."""
