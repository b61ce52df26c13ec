"""Backtests: how well a model would have forecast, had it been used at earlier dates. Start with `backtest.py`.

An origin is a time from which a forecast is made. `origins.py` chooses the origins, and `views.py` and `hindsight.py`
rebuild the data as they were known at each. The model's forecasts and those of `baselines.py` are scored by
`scores.py`, and `scorecard.py` holds the result.
"""
