"""From rows that have times to checked series: `Counts` on a regular grid, and `Covariates`.

`pipeline.py` has the stages in order.
"""
