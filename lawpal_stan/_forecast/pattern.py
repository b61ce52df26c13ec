"""Giving new counts the windows that the fit's pattern says they have.

A few new rows cannot show their own windows. Read alone, a Monday's count seems to cover one day, and so does a single
row for a month. Only the fit knows that the first holds the weekend, and the second all its month.
"""

from dataclasses import replace

import numpy as np

from lawpal_stan._base.arrays import Floats, Ints
from lawpal_stan._problem.observations import Observations
from lawpal_stan._problem.problem import Problem
from lawpal_stan._problem.schedules import Even, Months, OpenDays
from lawpal_stan._problem.timeline import Timeline


def in_pattern(joined: Observations, fitted: Timeline, first_new: int) -> Observations:
    """Return the joined counts, with those from the period `first_new` on in the windows that the fit expects."""
    if not fitted.patterns:
        return joined
    joined = _with_lone_count_moved(joined, fitted, first_new)
    timeline, counts = joined.timeline, joined.counts.copy()
    spans, expected = timeline.spans.copy(), fitted.resized(timeline.n_periods).spans
    for number, stream in enumerate(timeline.model.streams):
        if schedule := fitted.patterns.get(stream.name) if stream.flows else None:
            has_closed_days = isinstance(schedule, OpenDays)
            _widen(spans[:, number], counts[:, number], expected[:, number], first_new, has_closed_days)
    return Observations(replace(timeline, spans=spans), counts)


def _widen(spans: Ints, counts: Floats, expected: Ints, first_new: int, has_closed_days: bool) -> None:
    """Lengthen each of a stream's new windows to the one expected, in place, unless the days added have counts.

    As when a file is read with `closed_on`, a zero on a closed day is no count.
    """
    is_counted = np.asarray(~np.isnan(counts).all(axis=1))
    is_report = np.nansum(counts, axis=1) > 0 if has_closed_days else is_counted
    for end in np.flatnonzero(is_counted & (spans < expected)).tolist():
        start = end + 1 - expected[end]
        has_turned_daily = not has_closed_days and is_counted[end + 1 : end + 2].any()
        if end >= first_new and not is_report[start:end].any() and not has_turned_daily:
            spans[start:end], counts[start:end], spans[end] = 0, np.nan, expected[end]


def _with_lone_count_moved(joined: Observations, fitted: Timeline, first_new: int) -> Observations:
    """If the only new row is dated by the first day of a month or week, move its counts to that window's last day."""
    if joined.timeline.n_periods != first_new + 1:
        return joined
    ends = {}
    for number, stream in enumerate(fitted.model.streams):
        schedule = fitted.patterns.get(stream.name)
        is_long = bool(stream.flows) and isinstance(schedule, Even | Months)
        if schedule and is_long and joined.counted[-1, number] and schedule.is_due(np.array(first_new - 1)):
            ends[number] = int(schedule.ends(first_new - 1, first_new + 2 * schedule.usual)[0])
    if not ends:
        return joined
    longer = Problem(joined).resized(max(ends.values()) + 1).observations
    spans, counts, last_days = longer.timeline.spans.copy(), longer.counts, list(longer.timeline.last_days)
    for number, end in ends.items():
        counts[[end, first_new], number] = counts[[first_new, end], number]
        spans[first_new:end, number], spans[end, number] = 0, end + 1 - first_new
        last_days[number] = (end + 1) * fitted.period_days - 1
    return Observations(replace(longer.timeline, spans=spans, last_days=tuple(last_days)), counts)
