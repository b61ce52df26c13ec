"""Tables that come from Python: lists, arrays, dicts, Series and xarray's objects all become a DataFrame first."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from lawpal_stan._data.cells.date_forms import is_date
from lawpal_stan._data.remarks import a_few
from lawpal_stan.errors import DataError

#: What an index of numbered periods is called, by their days. The name outlives `attrs`, which pandas often drops.
INDEX_NAMES = {7: "week", 14: "fortnight"}
#: The key in `attrs` of what an earlier reading knew and pandas cannot hold. See `series/pandas_form.py`.
AS_READ = "as_read"


def as_frame(data: Any) -> pd.DataFrame:
    """A list, array, Series, dict or DataFrame as a DataFrame, with its `attrs`."""
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "to_pandas"):  # an xarray object, such as one replicate of a simulation
        return _from_xarray(data)
    if isinstance(data, str | bytes | set) or not isinstance(data, Iterable):
        raise DataError(f"Counts must be a list, an array, a Series, a DataFrame or a dict, not {type(data).__name__}.")
    try:
        return _from_mapping(data) if isinstance(data, Mapping) else _from_sequence(data)
    except (ValueError, TypeError) as error:
        raise DataError(
            f"These counts do not form a table ({error}). Give one list of counts, or a dict of equally long lists."
        ) from error


def _from_xarray(data: Any) -> pd.DataFrame:
    data = data.squeeze([name for name, size in data.sizes.items() if size == 1 and name != "time"])
    if len(data.sizes) != 1:
        raise DataError(f"The counts have the dimensions {a_few(list(data.sizes))}. Select one series over time.")
    return as_frame(data.reset_coords(drop=True).to_pandas())


def _from_sequence(data: Any) -> pd.DataFrame:
    """Make a table of a Series, of a list of counts, or of a list of records or of (date, count) pairs."""
    if isinstance(data, pd.Series):
        return data.to_frame("count" if data.name is None else data.name)
    rows = data if isinstance(data, np.ndarray) else list(data)
    if not any(map(pd.api.types.is_list_like, rows)):
        return pd.Series(rows).to_frame("count")
    if not all(map(pd.api.types.is_list_like, rows)):
        raise ValueError("some are numbers, and others are rows")
    frame = pd.DataFrame(rows)
    if all(isinstance(row, Mapping) for row in rows):
        return frame
    if frame.shape[1] == 1:
        return frame.set_axis(["count"], axis=1)
    if frame.shape[1] == 2 and is_date(frame.iat[0, 0]):
        return frame.set_axis(["date", "count"], axis=1)
    raise DataError(f"The counts have {frame.shape[1]:,} columns, but no names. Give a DataFrame or a dict, by name.")


def _from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    """Make a table of a dict of columns, and keep the `attrs` of those that `read_counts` made."""
    if not any(map(pd.api.types.is_list_like, data.values())):
        return _from_sequence(pd.Series(data).rename_axis("time"))  # from dates to counts
    frame = pd.DataFrame(dict(data))
    read = {str(name): column for name, column in data.items() if getattr(column, "attrs", {}).get("period_days")}
    lengths = {column.attrs["period_days"] for column in read.values()}
    if len(lengths) > 1:
        raise DataError(f"The series have periods of different lengths ({a_few(sorted(lengths))} days). Use one.")
    if read:
        spans = {name: column.attrs.get("spans", {}) for name, column in read.items()}
        own = {name: spans[name].get("", spans[name].get(read[name].name, {})) for name in read}
        frame.attrs = {"period_days": lengths.pop(), "spans": own}
        for key in ("dates_mark", AS_READ):
            if recorded := [column.attrs[key] for column in read.values() if key in column.attrs]:
                frame.attrs[key] = recorded[0]
    return frame


def has_row_numbers(frame: pd.DataFrame) -> bool:
    """Whether the index is only the numbering from 0 that pandas gives by default."""
    index = frame.index
    return index.name is None and index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))


def has_left_over_index(table: pd.Series | pd.DataFrame) -> bool:
    """Whether the index is whole numbers with no name, as pandas' row numbers are even after filtering or joining."""
    return table.index.names == [None] and table.index.dtype.kind in "iu"


def is_indexed_by_time(frame: pd.DataFrame) -> bool:
    """Whether the index holds the times. Every column is then data, even `KW`, which may be Kuwait and not a week."""
    has_dates = isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex)
    return has_dates or frame.index.name in ("period", *INDEX_NAMES.values())
