"""Series as users get them, in pandas, and the way back from there.

A Series has no place for windows or vintages, so they travel in its `attrs`:

    period_days   the days in a period
    spans         for each column, the rows whose count covers several periods, and how many
    dates_mark    "last", if the file's dates were the last days of their periods
    closed_on     the days of the week and the dates that the user said are closed
    as_read       the series as they were read, with their history, limits of detection and covariates' periods

pandas keeps `attrs` through slicing, renaming and arithmetic, after which they may no longer be true. So each is put
back only where the values still bear it out.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from lawpal_stan._data.remarks import Remarks, a_few, quoted
from lawpal_stan._data.series.closures import Closures
from lawpal_stan._data.series.counts import REAL, SUPPRESSED, Counts, History, Vintage
from lawpal_stan._data.series.covariates import Covariates
from lawpal_stan._data.tables.objects import AS_READ, INDEX_NAMES

Spans = dict[str, int]


class AsRead(str):
    """The series as they were read, in a form that can stand in `attrs`.

    It is text, because pandas compares `attrs`, and writes them as JSON into Parquet files. What is read back from such
    a file is plain text, which has no effect.
    """

    series: Counts | Covariates

    def __new__(cls, series: Counts | Covariates) -> Self:
        record = super().__new__(cls, "windows and vintages, kept for fitting")
        record.series = series
        return record

    def __deepcopy__(self, _: Any) -> Self:
        """pandas copies `attrs` at nearly every step, and the series never change."""
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle cannot hold the table that earlier vintages are read from, so they are all read now."""
        series = self.series
        if isinstance(series, Counts) and series.history:
            vintages = series.history.since(np.iinfo(np.int64).min)
            series = replace(series, history=History(series.history.day, partial(_vintages_since, vintages)))
        return AsRead, (series,)


def _vintages_since(vintages: list[Vintage], first_day: int) -> list[Vintage]:
    return [vintage for vintage in vintages if vintage.day >= first_day]


def to_pandas(counts: Counts, as_frame: bool) -> pd.Series | pd.DataFrame:
    """What `read_counts` returns."""
    frame = to_frame(counts)
    if as_frame:
        return frame
    series, spans = frame.iloc[:, 0], frame.attrs["spans"].get(counts.names[0])
    series.attrs = {**frame.attrs, "spans": {"": spans} if spans else {}}
    return series


def to_frame(counts: Counts) -> pd.DataFrame:
    """A column for each series and covariate, and a row for each period."""
    times, days = counts.times, counts.period_days
    if counts.dated:
        first = np.datetime64(int(times[0]), "D")
        index = pd.date_range(first, periods=len(times), freq=f"{days}D", unit="us", name="date")
    else:
        index = pd.RangeIndex(times[0], times[-1] + 1, name=INDEX_NAMES.get(days, "period"))
    # Adding zero turns a negative zero into a plain one.
    cells = np.column_stack([counts.values + 0.0, *counts.covariates.values()])
    frame = pd.DataFrame(cells, index=index, columns=[*counts.names, *counts.covariates])
    frame.attrs = {"period_days": int(days), "spans": _spans_by_name(counts), "notes": [*counts.notes]}
    if counts.closures:
        frame.attrs["closed_on"] = str(counts.closures)
    if counts.dates_mark == "last":  # A census belongs to the day that the file gave, and not to its period's first.
        frame.attrs["dates_mark"] = counts.dates_mark
    if counts.history or counts.limits is not None or (counts.covariates and frame.attrs["spans"]):
        frame.attrs[AS_READ] = AsRead(counts)
    return frame


def _spans_by_name(counts: Counts) -> dict[str, Spans]:
    """Return the spans as `attrs` holds them: for each series, those above one, by the label of their row."""
    if not (counts.spans > 1).any():
        return {}
    return {
        name: dict(zip(counts.labels(spans > 1), spans[spans > 1].tolist(), strict=True))
        for name, spans in zip(counts.names, counts.spans.T, strict=True)
    }


def covariates_to_frame(covariates: Covariates) -> pd.DataFrame:
    """What `read_covariates` returns: a row for each period, labelled by its first day."""
    if covariates.dated:
        index = pd.DatetimeIndex(covariates.firsts.astype("datetime64[D]").astype("datetime64[us]"), name="date")
    else:
        index = pd.Index(covariates.firsts, name=INDEX_NAMES.get(covariates.period_days, "period"))
    frame = pd.DataFrame(dict(covariates.columns), index)
    frame.attrs = {"notes": [*covariates.notes], AS_READ: AsRead(covariates)}
    return frame


def with_spans(counts: Counts, attrs: Mapping[Any, Any], remarks: Remarks) -> Counts:
    """Put back closed days and spans. pandas keeps `attrs` through slicing and filling, so each span is checked."""
    if counts.dated and "closed_on" in attrs:
        counts = replace(counts, closures=Closures.named(str(attrs["closed_on"])))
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
                f"In {quoted(name)}, counts that covered several periods when they were read ({a_few(sorted(stale))}) "
                "are now taken to cover one, because the periods before them have changed."
            )
    return replace(counts, spans=restored)


def _fits(series: np.ndarray, row: int, span: int) -> bool:
    """Whether a row has a count, and the earlier rows that its span would cover are still blank."""
    return not np.isnan(series[row]) and bool(np.isnan(series[max(row - span + 1, 0) : row]).all())


def _adopted(unclaimed: list[Spans], series: np.ndarray, row_of: dict[str, int]) -> Spans:
    """The spans of a renamed column: the only ones on record, or else those that best match its gaps."""

    def matches(spans: Spans) -> int:
        return sum(1 if _fits(series, row_of[label], spans[label]) else -1 for label in spans.keys() & row_of.keys())

    return max(unclaimed, key=matches, default={})


def with_what_was_read(counts: Counts, remarks: Remarks) -> Counts:
    """Put back the history and the limits of detection of each series that is still as it was read, under any name."""
    read = _as_read(counts.attrs)
    if not isinstance(read, Counts) or (read.history is None and read.limits is None):
        return counts
    if (read.dated, read.period_days) != (counts.dated, counts.period_days):
        return counts

    def on_these_times(cells: np.ndarray) -> np.ndarray:
        return pd.DataFrame(cells, read.times).reindex(counts.times).to_numpy()

    then, old_columns = on_these_times(read.values), {}
    for column, (name, series) in enumerate(zip(counts.names, counts.values.T, strict=True)):
        given = ~np.isnan(series)
        if same := np.flatnonzero((then[given] == series[given, None]).all(axis=0)).tolist():
            old_columns[column] = next((at for at in same if read.names[at] == name), same[0])
    if old_columns and read.history and not counts.history:
        old_names = {counts.names[new]: read.names[old] for new, old in old_columns.items()}
        counts = replace(counts, history=read.history.renamed(old_names))
    if read.limits is None or counts.limits is not None:
        return counts

    limits_then, limits = on_these_times(read.limits), np.full(counts.values.shape, np.nan)
    limits[:, list(old_columns)] = limits_then[:, list(old_columns.values())]
    changed = [at for at in np.flatnonzero(counts.kinds == REAL) if at not in old_columns]
    if np.isnan(counts.values[~np.isnan(limits_then).all(axis=1)][:, changed]).any():
        remarks.warn(
            "The values have been changed since they were read, so those that were below a limit of detection are now "
            "merely missing. Put a 0 in their place, or change the units in the model instead."
        )
    return replace(counts, limits=limits, origins=np.where(np.isnan(limits), counts.origins, SUPPRESSED))


def covariates_beside(counts: Counts) -> list[Covariates]:
    """The covariates in a table of counts, each with its own periods."""
    return with_windows(Covariates.beside(counts), counts.attrs)


def with_windows(given: Covariates, attrs: Mapping[Any, Any] | None) -> list[Covariates]:
    """Put back the periods of covariates that have been through pandas, which keeps only a date for each row.

    Beside monthly counts, a month's value stands on each of its days. Those columns that are still as they were read
    get their months back, and come first. The rest stay by day, with spans that show where the months were.
    """
    original = _as_read(attrs)
    read = Covariates.beside(original) if isinstance(original, Counts) else original
    if read is None or not (read.dated and given.dated and given.columns):
        return [given]
    rows = np.searchsorted(read.lasts, given.firsts).clip(max=len(read.lasts) - 1)
    inside = (read.firsts[rows] <= given.firsts) & (given.firsts <= read.lasts[rows])
    if original is read and (read.firsts[rows] == given.firsts).all():  # Its rows are the same, whatever their values.
        return [replace(given, lasts=read.lasts[rows], centres=read.centres[rows])]
    if original is read or not inside.any():
        return [given]

    periods, first_rows = np.unique(rows[inside], return_index=True)
    as_read = [np.where(inside, column[rows], np.nan) for column in read.columns.values()]
    unchanged = {
        name: column[inside][first_rows]
        for name, column in given.columns.items()
        if any(np.array_equal(column, each, equal_nan=True) for each in as_read)
    }
    changed = {name: column for name, column in given.columns.items() if name not in unchanged}
    is_last_row = np.append(np.diff(rows) > 0, True) & inside
    spans = np.where(is_last_row, np.bincount(rows[inside], minlength=len(read.lasts))[rows], 1)
    return [replace(read.rows(periods), columns=unchanged, spans=None), replace(given, columns=changed, spans=spans)]


def _as_read(attrs: Mapping[Any, Any] | None) -> Counts | Covariates | None:
    record = (attrs or {}).get(AS_READ)
    return record.series if isinstance(record, AsRead) else None
