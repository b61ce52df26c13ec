"""Defines what the user means by a period of a forecast: a row of the timeline, or a longer window such as a month.

To keep the two apart, this module calls the timeline's own periods *rows*. An *edge* is a boundary between periods,
given as the number of rows before it. With months on a timeline of days from 1 January, the edges are 0, 31, 59, and so
on.
"""

from __future__ import annotations

import numbers
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from lawpal_stan._base import arguments
from lawpal_stan._base.arrays import Ints
from lawpal_stan._problem.schedules import Even, Listed, Schedule
from lawpal_stan._problem.timeline import MAX_STEPS, Timeline
from lawpal_stan.errors import DataError, option

_EVERY_ROW = Even(1)


@dataclass(frozen=True)
class Periods:
    """The periods in which forecasts and backtests are counted.

    Usually they are the timeline's rows, so they are still days if weekends are closed. But where counts come by
    months, or by other windows of several rows, they are the windows of the stream that is counted most often. Only the
    streams that count events are considered for that, if there are any.
    """

    timeline: Timeline

    @cached_property
    def schedule(self) -> Schedule:
        """The rows in which the periods end."""
        timeline, streams = self.timeline, self.timeline.model.streams
        deciding = [at for at, stream in enumerate(streams) if stream.flows] or range(len(streams))
        if not any(streams[at].name in timeline.patterns for at in deciding):
            return _EVERY_ROW
        shortest = min(map(timeline.schedule, deciding), key=lambda schedule: schedule.usual)
        return shortest if shortest.usual > 1 else _EVERY_ROW

    @property
    def are_rows(self) -> bool:
        """Whether each period is one row of the timeline."""
        return self.schedule is _EVERY_ROW

    @property
    def usual_days(self) -> int:
        """The number of days in a usual period."""
        return self.schedule.usual * self.timeline.period_days

    @property
    def name(self) -> str:
        """What one period is called, such as "week" or "month"."""
        return self.schedule.name(self.timeline.period_days)

    @cached_property
    def hold_every_window(self) -> bool:
        """Whether the periods are longer than rows, and every stream's windows are made of whole periods.

        That holds for months beside quarters. Results then have a row for each period, labelled by its first day.
        Otherwise they keep the timeline's rows.
        """
        timeline, streams = self.timeline, self.timeline.model.streams
        if self.are_rows or isinstance(self.schedule, Listed) or not any(stream.flows for stream in streams):
            return False
        longest = max(timeline.schedule(at).usual for at in range(len(streams)))
        for at, stream in enumerate(streams):
            schedule = timeline.schedule(at)
            if isinstance(schedule, Listed):
                return False
            # A sum must end with a period, and a census must be of a period's first day.
            ends = schedule.ends(-1, timeline.n_periods + 2 * longest) - (0 if stream.flows else 1)
            if not self.schedule.is_due(ends).all():
                return False
        return True

    @cached_property
    def edges(self) -> Ints:
        """The edges of the periods on the timeline, from 0 to its end. The first and last may be parts of periods."""
        n_rows = self.timeline.n_periods
        return np.unique([0, *(self.schedule.ends(-1, n_rows) + 1), n_rows])

    def edges_after(self, edge: int, periods: int) -> Ints:
        """Return the edges that end the next periods, whether they lie on the timeline or after it."""
        reach = (periods + 1) * (self.schedule.usual + 2)  # No run of months is more than two days over the usual.
        if reach > 10 * MAX_STEPS:  # Anything nearer to the limit is refused by the timeline, which counts its steps.
            raise DataError(f"periods: {periods:,} are too many. A model can run for up to {MAX_STEPS:,} steps.")
        return self.schedule.ends(edge - 1, edge + reach)[:periods] + 1

    def numbers_after(self, edge: int, rows: Ints) -> Ints:
        """Return the number of the period that holds each row, where 1 is the first after the edge."""
        return np.searchsorted(self.schedule.ends(edge - 1, int(rows.max())), rows) + 1

    def rows_after(self, edge: int, periods: int) -> int:
        """Return the number of rows that the next periods have on the timeline, which may end before they do."""
        n_rows = self.timeline.n_periods
        return int(min(self.schedule.ends(edge - 1, n_rows)[periods - 1 :] + 1, default=n_rows)) - edge

    def start_of(self, row: int) -> int:
        """Return the first row of the period in which results show this row."""
        return int(self.edges[self.edges <= row][-1]) if self.hold_every_window else row

    def labels(self, rows: Ints) -> pd.Index:
        """Return the labels under which results show these rows."""
        return self.timeline.index[[self.start_of(row) for row in rows.tolist()]]


def continued(timeline: Timeline, periods: int | None, window_ends: Any = None) -> tuple[Timeline, Ints]:
    """Return the timeline with more periods, and their edges, of which the first is the end of the data.

    `window_ends` is the user's list of the last days of the coming windows. If `periods` is given too, only that many
    of them are used.
    """
    if window_ends is not None:
        return _with_listed_windows(timeline, _checked_ends(timeline, window_ends, periods))
    if periods and (uneven := _uneven_streams(timeline)):
        raise _no_pattern(timeline, uneven[0])
    edges = np.append(timeline.n_periods, Periods(timeline).edges_after(timeline.n_periods, periods or 0))
    return timeline.resized(int(edges[-1])), edges


def _uneven_streams(timeline: Timeline) -> list[int]:
    """Return the numbers of the streams whose windows follow no rule."""
    return [at for at in range(len(timeline.strides)) if isinstance(timeline.schedule(at), Listed)]


def _no_pattern(timeline: Timeline, stream: int) -> DataError:
    """Return the error for a stream whose windows cannot be continued, with an example of how to list them."""
    spans = timeline.spans[: timeline.last_window(stream) + 1, stream]
    lengths = ", ".join(map(str, spans[spans > 0][-5:] * timeline.period_days))
    last_rows = timeline.n_periods - 1 + timeline.schedule(stream).usual * np.array([1, 2])
    example = [_as_typed(timeline, row) for row in last_rows.tolist()]
    return DataError(
        f'The last counts of "{timeline.model.streams[stream].name}" cover {lengths} days, which is no pattern that a '
        f"forecast can continue. Give the last {'day' if timeline.dated else 'period'} of each coming window, as in "
        f"{option('window_ends', example, flag='--window-end')}.",
        code="no_pattern",
    )


def _as_typed(timeline: Timeline, row: int) -> str | int:
    """Return the last day of a row as the user would give it or, without dates, the row's number."""
    return timeline.day_label((row + 1) * timeline.period_days - 1) if timeline.dated else timeline.first + row


def _checked_ends(timeline: Timeline, window_ends: Any, periods: int | None) -> Ints:
    """Return the rows in which the user's windows end."""
    place = option("window_ends", flag="--window-end")
    given = list(window_ends) if np.iterable(window_ends) and not isinstance(window_ends, str) else [window_ends]
    rows = np.array([_row_that_ends(timeline, when, place) for when in given], dtype=np.int64)
    if not rows.size or (np.diff(rows, prepend=timeline.n_periods - 1) <= 0).any():
        raise DataError(
            f"{place}: give at least one, in order and with no repeats, and all after the data, which end with "
            f"{_as_typed(timeline, timeline.n_periods - 1)}."
        )
    if periods and periods > len(rows):
        raise DataError(f"{place}: it has {len(rows)} window(s), not {periods}. Leave out {option('periods')}.")
    return rows[:periods]


def _row_that_ends(timeline: Timeline, when: Any, place: str) -> int:
    """Return the row that ends on one of the user's dates or, without dates, the row that has their number."""
    if not timeline.dated:
        if not isinstance(when, numbers.Real):
            raise DataError(
                f"{place}: the counts have no dates, so give periods' numbers, not {arguments.shown(when)}."
            )
        return arguments.whole(when, place, -(10**6), 10**6) - int(timeline.first)
    date = arguments.date(arguments.plain(when, place), place)
    row, days_into_row = divmod(timeline.day_of(date), timeline.period_days)
    if days_into_row != timeline.period_days - 1:
        raise DataError(
            f"{place}: {date} is not the last of a period's {timeline.period_days} days, as "
            f"{_as_typed(timeline, row)} is."
        )
    return row


def _with_listed_windows(timeline: Timeline, ends: Ints) -> tuple[Timeline, Ints]:
    """Continue the timeline with windows that end in these rows, and return it with their edges.

    The windows go to the streams that have no pattern. If all have one, they go to the streams that count events, or to
    every stream if none does.
    """
    streams = timeline.model.streams
    sums = [at for at, stream in enumerate(streams) if stream.flows]
    longer = timeline.resized(int(ends[-1]) + 1)
    spans, patterns = longer.spans.copy(), dict(timeline.patterns)
    for at in _uneven_streams(timeline) or sums or range(len(streams)):
        last = int(max(np.flatnonzero(spans[: timeline.n_periods, at]), default=timeline.n_periods - 1))
        spans[last + 1 :, at] = 0
        spans[ends, at] = np.diff(ends, prepend=last) if streams[at].flows else timeline.strides[at]
        patterns[streams[at].name] = Listed((last, *ends.tolist()))
    return replace(longer, spans=spans, patterns=patterns), np.append(timeline.n_periods, ends + 1)
