"""Counts on a regular grid: the form in which every later stage takes them.

A count usually covers its own row. One with a *span* of n covers its row and the n - 1 rows before it, which are NaN:
that is how a daily grid holds the increase after a gap in a running total, or a monthly count.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from lawpal_stan._data.cells.days import time_labels
from lawpal_stan._data.remarks import Remarks, listed, quoted

MOST_PERIODS = 100_000
MOST_VALUES = 50_000_000
INDEX_NAMES = {7: "week", 14: "fortnight"}

# What the source held for a value.
GIVEN, NO_ROW, BLANK, SUPPRESSED = range(4)
# What a series holds. Only counts of events are differenced, filled with zeros or given to a later report.
EVENTS, SAMPLED, REAL = range(3)


@dataclass(frozen=True)
class Counts:
    """Each array has a row for each period."""

    times: np.ndarray  # the period's first day, in days since 1970, or its number in a plain index
    dated: bool
    period_days: int
    names: list[str]
    values: np.ndarray  # a column for each name
    spans: np.ndarray  # shaped as `values`
    origins: np.ndarray  # shaped as `values`
    covariates: dict[str, np.ndarray]
    kinds: np.ndarray  # one for each name
    windows: tuple[np.ndarray, np.ndarray] | None = None  # the first and last days of the file's rows, if uneven
    dates_mark: str | None = None
    notes: tuple[str, ...] = ()

    def labels(self, rows: Any = slice(None)) -> list[str]:
        return time_labels(self.times[rows], self.dated)

    def places(self, cells: np.ndarray, most: int = 5) -> str:
        """Name the cells of a mask, with their values: `2020-04-19 (-713)`."""
        rows, columns = np.nonzero(cells)
        series = [f" in {quoted(name)}" if len(self.names) > 1 else "" for name in self.names]
        found = zip(self.labels(rows), self.values[cells], columns, strict=True)
        prefix = "" if self.dated else "period "
        return listed([f"{prefix}{label} ({value:.12g}{series[column]})" for label, value, column in found], most)

    def rows(self, first: int, stop: int, remarks: Remarks) -> Self:
        """A run of rows. A count that reaches back before the first of them cannot be split, so it goes missing."""
        part = replace(
            self,
            times=self.times[first:stop],
            values=self.values[first:stop],
            spans=self.spans[first:stop],
            origins=self.origins[first:stop],
            covariates={name: column[first:stop] for name, column in self.covariates.items()},
        )
        cut = part.spans > np.arange(1, len(part.times) + 1)[:, None]
        if not cut.any():
            return part
        remarks.warn(f"Taken as missing, because the count also covers days before the start: {part.places(cut)}.")
        return part.without(cut)

    def without(self, cells: np.ndarray) -> Self:
        return replace(self, values=np.where(cells, np.nan, self.values), spans=np.where(cells, 1, self.spans))

    def events(self) -> Self:
        """The series that count events."""
        if (chosen := self.kinds == EVENTS).all():
            return self
        cells = {name: getattr(self, name)[..., chosen] for name in ("values", "spans", "origins", "kinds")}
        return replace(self, names=np.array(self.names)[chosen].tolist(), **cells)

    def with_events(self, change: Callable[[Self], Self]) -> Self:
        """With the series that count events changed, and the others as they are."""
        if not (chosen := self.kinds == EVENTS).any():
            return self
        changed = change(self.events())
        cells = {name: getattr(self, name).copy() for name in ("values", "spans", "origins")}
        for name, array in cells.items():
            array[:, chosen] = getattr(changed, name)
        return replace(self, **cells)

    def to_pandas(self, as_frame: bool) -> pd.Series | pd.DataFrame:
        frame = self.to_frame()
        if as_frame:
            return frame
        series, spans = frame.iloc[:, 0], frame.attrs["spans"].get(self.names[0])
        series.attrs = {**frame.attrs, "spans": {"": spans} if spans else {}}
        return series

    def to_frame(self) -> pd.DataFrame:
        if self.dated:
            first = np.datetime64(int(self.times[0]), "D")
            index = pd.date_range(first, periods=len(self.times), freq=f"{self.period_days}D", unit="us", name="date")
        else:  # The name outlives `attrs`, which pandas drops in combining series.
            index = pd.RangeIndex(self.times[0], self.times[-1] + 1, name=INDEX_NAMES.get(self.period_days, "period"))
        # Adding zero turns a negative zero into a plain one.
        cells = np.column_stack([self.values + 0.0, *self.covariates.values()])
        frame = pd.DataFrame(cells, index=index, columns=[*self.names, *self.covariates])
        frame.attrs = {"period_days": int(self.period_days), "spans": self._spans_by_name(), "notes": [*self.notes]}
        if self.dates_mark == "last":  # A census belongs to the day that the file gave, and not to its period's first.
            frame.attrs["dates_mark"] = self.dates_mark
        return frame

    def _spans_by_name(self) -> dict[str, dict[str, int]]:
        if not (self.spans > 1).any():
            return {}
        return {
            name: dict(zip(self.labels(spans > 1), spans[spans > 1].tolist(), strict=True))
            for name, spans in zip(self.names, self.spans.T, strict=True)
        }


def is_fractional(values: np.ndarray) -> np.ndarray:
    """Whether each value is further from a whole number than rounding error explains."""
    with np.errstate(invalid="ignore"):
        return np.abs(values - np.rint(values)) > 1e-6
