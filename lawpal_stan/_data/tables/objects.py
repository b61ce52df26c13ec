"""Counts that come from Python, and the spans that an earlier reading left in their `attrs`."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lawpal_stan._data.cells.date_forms import is_date
from lawpal_stan._data.remarks import Remarks, listed, quoted
from lawpal_stan._data.series.counts import INDEX_NAMES, Counts
from lawpal_stan.errors import DataError

Spans = dict[str, int]


def as_frame(data: Any) -> pd.DataFrame:
    """A list, array, Series, dict or DataFrame as a DataFrame, with its `attrs`."""
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "to_pandas"):  # an xarray object, such as one replicate of a simulation
        return _from_xarray(data)
    if isinstance(data, str | bytes | set) or not isinstance(data, Iterable):
        raise DataError(
            f"Counts must be a list, an array, a Series, a DataFrame or a dict, not {type(data).__name__}. "
            "To read a file, use lp.read_counts(path)."
        )
    try:
        return _from_mapping(data) if isinstance(data, Mapping) else _from_sequence(data)
    except (ValueError, TypeError) as error:
        raise DataError(
            f"These counts do not form a table ({error}). Give one list of counts, or a dict of equally long lists."
        ) from error


def _from_xarray(data: Any) -> pd.DataFrame:
    data = data.squeeze([name for name, size in data.sizes.items() if size == 1 and name != "time"])
    if len(data.sizes) != 1:
        raise DataError(f"The counts have the dimensions {listed(list(data.sizes))}. Select one series over time.")
    return as_frame(data.reset_coords(drop=True).to_pandas())


def _from_sequence(data: Any) -> pd.DataFrame:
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
    if not any(map(pd.api.types.is_list_like, data.values())):
        return _from_sequence(pd.Series(data).rename_axis("time"))  # from dates to counts
    frame = pd.DataFrame(dict(data))
    read = {str(name): column for name, column in data.items() if getattr(column, "attrs", {}).get("period_days")}
    lengths = {column.attrs["period_days"] for column in read.values()}
    if len(lengths) > 1:
        raise DataError(f"The series have periods of different lengths ({listed(sorted(lengths))} days). Use one.")
    if read:
        spans = {name: column.attrs.get("spans", {}) for name, column in read.items()}
        own = {name: spans[name].get("", spans[name].get(read[name].name, {})) for name in read}
        frame.attrs = {"period_days": lengths.pop(), "spans": own}
    return frame


def has_row_numbers(frame: pd.DataFrame) -> bool:
    """Whether the index is only the numbering from 0 that pandas gives by default."""
    index = frame.index
    return index.name is None and index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))


def is_indexed_by_time(frame: pd.DataFrame) -> bool:
    """If so, every column is data, even one such as `KW`, which may be Kuwait as well as a calendar week."""
    return isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex) or frame.index.name in (
        "period",
        *INDEX_NAMES.values(),
    )


def with_spans(counts: Counts, attrs: Mapping[Any, Any], remarks: Remarks) -> Counts:
    """Put back recorded spans. pandas keeps `attrs` through renaming, slicing and filling, so each is checked."""
    recorded: dict[str, Spans] = attrs.get("spans") or {}
    if not any(recorded.values()):
        return counts
    row_of = {label: row for row, label in enumerate(counts.labels())}
    same_period = attrs.get("period_days", counts.period_days) == counts.period_days
    unclaimed = [spans for name, spans in recorded.items() if name not in counts.names]
    restored = np.ones_like(counts.spans)
    for column, name in enumerate(counts.names):
        series = counts.values[:, column]
        spans = recorded[name] if name in recorded else _adopted(unclaimed, series, row_of)
        stale = []
        for label in spans.keys() & row_of.keys():
            if same_period and _fits(series, row_of[label], spans[label]):
                restored[row_of[label], column] = spans[label]
            elif not np.isnan(series[row_of[label]]):
                stale.append(label)
        if stale:
            remarks.warn(
                f"In {quoted(name)}, counts that covered several periods when they were read ({listed(sorted(stale))}) "
                "are now taken to cover one, because the periods before them have changed."
            )
    return replace(counts, spans=restored)


def _fits(series: np.ndarray, row: int, span: int) -> bool:
    return not np.isnan(series[row]) and bool(np.isnan(series[max(row - span + 1, 0) : row]).all())


def _adopted(unclaimed: list[Spans], series: np.ndarray, row_of: dict[str, int]) -> Spans:
    """The spans of a renamed column: the only ones on record, or else those that best match its gaps."""

    def matches(spans: Spans) -> int:
        return sum(1 if _fits(series, row_of[label], spans[label]) else -1 for label in spans.keys() & row_of.keys())

    return max(unclaimed, key=matches, default={})
