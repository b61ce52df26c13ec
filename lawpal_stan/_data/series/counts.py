"""Counts on a regular grid: the form in which every later stage takes them.

A count usually covers its own row. One with a *span* of n covers its row and the n - 1 rows before it, which are NaN:
that is how a daily grid holds the increase after a gap in a running total, or a monthly count.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from lawpal_stan._data.cells.days import time_labels
from lawpal_stan._data.options import Bound
from lawpal_stan._data.remarks import Remarks, a_few, quoted
from lawpal_stan._data.rows.reports import Reports
from lawpal_stan._data.series.closures import Closures

MOST_PERIODS = 100_000
MOST_VALUES = 50_000_000

# What the source held for a value.
GIVEN, NO_ROW, BLANK, SUPPRESSED = range(4)
# What a series holds. Only counts of events are differenced, filled with zeros or given to a later report.
EVENTS, SAMPLED, REAL = range(3)


class Vintage(NamedTuple):
    """Counts as they stood at the end of one day."""

    day: int  # since 1970
    counts: "Counts"


@dataclass(frozen=True)
class History:
    """When some counts were published, and what they had been before. Earlier vintages are read only if asked for."""

    day: int  # since 1970
    since: Callable[[int], list[Vintage]]  # the earlier vintages from a given day on, in order
    #: The same history as changes to the counts, which are far quicker to add up. None where the counts are not sums of
    #: the table's rows, as with running totals.
    reports: Callable[[], Reports] | None = None

    def renamed(self, old_names: Mapping[str, str]) -> "History":
        """The history of series that have been chosen or renamed. `old_names` gives what each new name was."""

        def since(first_day: int) -> list[Vintage]:
            return [Vintage(day, counts.chosen(old_names)) for day, counts in self.since(first_day)]

        reports = self.reports
        return History(self.day, since, reports and (lambda: reports().renamed(old_names)))


@dataclass(frozen=True)
class Counts:
    """Series of counts with all that is known of them: their windows, the covariates beside them, and their history.

    Each array has a row for each period.
    """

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
    dates_mark: str | None = None  # which day of its period a date in the file was, if that is known
    notes: tuple[str, ...] = ()
    history: History | None = None  # None unless the table says when its rows were published
    attrs: Mapping[Any, Any] | None = None  # those of the DataFrame that they came in, and None for a file
    closures: Closures = field(default_factory=Closures)  # the days that the user said are closed
    #: Shaped as `values`, if any signal has cells such as `<50`. Their values are NaN, and this has their limits of
    #: detection: 0 where the cell does not say it, and NaN for every other cell.
    limits: np.ndarray | None = None
    as_of: Bound = None  # the day as of which they were read, if one was asked for

    def labels(self, rows: Any = slice(None)) -> list[str]:
        """The first day of each period, or its number."""
        return time_labels(self.times[rows], self.dated)

    def as_in_file(self, rows: Any) -> list[str]:
        """As `labels`, but by the dates that the file uses, so that the user can find the rows of a message."""
        by_last_day = self.dated and self.dates_mark == "last" and "dates_mark" not in (self.attrs or {})
        return time_labels(self.times[rows] + (self.period_days - 1 if by_last_day else 0), self.dated)

    def chosen(self, old_names: Mapping[str, str]) -> Self:
        """Some of the series under new names. `old_names` gives what each was called. Absent ones are left out."""
        position = {name: at for at, name in enumerate(self.names)}
        columns = {new: position[old] for new, old in old_names.items() if old in position}
        history = self.history and self.history.renamed(old_names)
        return replace(self._of_columns(list(columns.values())), names=list(columns), history=history)

    def _of_columns(self, columns: Any) -> Self:
        """Return the series at some positions, or in a mask."""
        cells = {name: getattr(self, name)[..., columns] for name in ("values", "spans", "origins", "kinds")}
        limits = None if self.limits is None else self.limits[:, columns]
        return replace(self, names=np.array(self.names, object)[columns].tolist(), limits=limits, **cells)

    def places(self, cells: np.ndarray, most: int = 5) -> str:
        """Name the cells of a mask, with their values: `2020-04-19 (-713)`."""
        rows, columns = np.nonzero(cells)
        series = [f" in {quoted(name)}" if len(self.names) > 1 else "" for name in self.names]
        found = zip(self.as_in_file(rows), self.values[cells], columns, strict=True)
        prefix = "" if self.dated else "period "
        return a_few([f"{prefix}{label} ({value:.12g}{series[column]})" for label, value, column in found], most)

    def rows(self, first: int, stop: int, remarks: Remarks) -> Self:
        """A run of rows. A count that reaches back before the first of them cannot be split, so it goes missing."""
        part = replace(
            self,
            times=self.times[first:stop],
            values=self.values[first:stop],
            spans=self.spans[first:stop],
            origins=self.origins[first:stop],
            limits=None if self.limits is None else self.limits[first:stop],
            covariates={name: column[first:stop] for name, column in self.covariates.items()},
        )
        cut = part.spans > np.arange(1, len(part.times) + 1)[:, None]
        if not cut.any():
            return part
        remarks.warn(f"Taken as missing, because the count also covers days before the start: {part.places(cut)}.")
        return part.without(cut)

    def without(self, cells: np.ndarray) -> Self:
        """Return the counts with the cells of a mask made missing."""
        return replace(self, values=np.where(cells, np.nan, self.values), spans=np.where(cells, 1, self.spans))

    def events(self) -> Self:
        """The series that count events."""
        is_events = self.kinds == EVENTS
        return self if is_events.all() else self._of_columns(is_events)

    def with_events(self, change: Callable[[Self], Self]) -> Self:
        """With the series that count events changed, and the others as they are."""
        if not (chosen := self.kinds == EVENTS).any():
            return self
        changed = change(self.events())
        cells = {name: getattr(self, name).copy() for name in ("values", "spans", "origins")}
        for name, array in cells.items():
            array[:, chosen] = getattr(changed, name)
        return replace(self, **cells)


def is_fractional(values: np.ndarray) -> np.ndarray:
    """Whether each value is further from a whole number than rounding error explains."""
    with np.errstate(invalid="ignore"):
        return np.abs(values - np.rint(values)) > 1e-6
