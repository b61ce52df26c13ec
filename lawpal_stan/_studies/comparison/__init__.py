"""Comparing fits to the same counts by how well they predict them.

Start with `compare.py`, which builds the table and its conclusion. `criteria.py` computes the scores.
"""
