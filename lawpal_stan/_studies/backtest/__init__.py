"""Judging models by their predictions: `backtest.py`, `compare.py`, and the checks of one fit in `checks.py`."""
