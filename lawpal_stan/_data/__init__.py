"""From a file or a Python object to counts on a regular grid.

    selection:  content ─▶ delimited, workbook, records ─▶ layout ─▶ table ─▶ time_columns, columns
    pipeline:   row_times ─▶ as_of ─▶ tally ─▶ grid ─▶ closed_days ─▶ corrections

The result is `Counts`, which holds the window of each count. Only users get it as pandas.

A stage guesses only where one reading alone makes sense, and says so in `remarks`. Where two would do, it refuses, and
names the option that decides.
"""

from lawpal_stan._data.read import read_counts
from lawpal_stan._data.series.check import check_counts
from lawpal_stan._data.series.covariates import read_covariates
from lawpal_stan._data.vintages import Vintages, read_vintages

__all__ = ["Vintages", "check_counts", "read_counts", "read_covariates", "read_vintages"]
