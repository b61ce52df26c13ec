"""Comparing several fits to the same counts by their predictions."""
