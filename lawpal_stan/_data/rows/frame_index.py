"""What says when a table's counts were made: its index, or columns such as `week` that stand beside the counts."""

import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from lawpal_stan._data.cells.date_forms import is_date
from lawpal_stan._data.cells.text import names_only_time, time_words
from lawpal_stan._data.tables.objects import has_left_over_index
from lawpal_stan.errors import LawpalWarning, option


def tells_time(name: Any, values: Any) -> bool:
    """Whether a column holds dates, or numbers its rows by some unit of time."""
    if names_only_time(str(name)):
        return True
    if not isinstance(values, list | tuple | np.ndarray | pd.Index | pd.Series) or np.ndim(values) != 1:
        return False
    first = next(iter(values), None)
    is_coded = isinstance(first, int | np.integer) and 1900_01_01 <= first <= 2199_12_31
    return is_date(first) or bool(is_coded and "date" in time_words(str(name)))


def indexed_by_time(frame: pd.DataFrame, wanted: Collection[Any]) -> pd.DataFrame:
    """Leave a frame with one account of its times, so that a column such as `week` is not taken for counts.

    Numbered days or weeks replace pandas' row numbers as the index, and are dropped if there are dates. The `wanted`
    columns are never times.
    """
    timely = [name for name, values in frame.items() if name not in wanted and tells_time(name, values)]
    if not timely or frame.empty or len(timely) == frame.shape[1] or not frame.columns.is_unique:
        return frame
    numbered = [name for name in timely if frame[name].dtype.kind in "iuf"]
    if numbered == timely and has_left_over_index(frame):
        return frame.set_index(numbered)
    # A year that is a number may need a week or a month that is text, such as "W07".
    texts = [name for name in timely if name not in numbered]
    if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex) or any(is_date(frame[c].iloc[0]) for c in texts):
        return frame.drop(columns=numbered)
    return frame.set_index(timely) if has_left_over_index(frame) else frame


def warn_of_week_ends(table: Any) -> None:
    """Warn of weeks made by pandas' `resample`, which labels them by last days where first days are expected."""
    spacing = getattr(getattr(table, "index", None), "freq", None)
    if isinstance(spacing, pd.offsets.Week) and spacing.weekday and isinstance(table.index, pd.DatetimeIndex):
        warnings.warn(
            f'Each date is taken for the first day of its week, but resample("{spacing.freqstr}") gives the last. '
            f"Say which it is, with lp.read_counts(counts, {option('dates_mark', 'last')}) or "
            f"{option('dates_mark', 'first')}.",
            LawpalWarning,
            stacklevel=2,
        )
