"""Gives single counts names, by which results refer to them and the user can leave them out of a fit.

A count's name is a date or a period's number, as in `2020-03-01`. A colon may follow, with a stream, a stratum in
brackets, or both: `2020-03-01:deaths[65+]`.
"""

import numbers
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lawpal_stan._base import arguments
from lawpal_stan._problem.observations import Observations
from lawpal_stan._problem.timeline import Timeline
from lawpal_stan.errors import DataError, suggest

_NAME = re.compile(r"\s*(?P<when>[^:]*?)\s*(?::\s*(?P<stream>[^\[]*?)\s*(?:\[(?P<stratum>.*)\])?)?\s*", re.DOTALL)


def place_table(timeline: Timeline, chosen: np.ndarray) -> pd.DataFrame:
    """Return a table with a row for each count that `chosen` marks on (period, stream, stratum), under its name.

    `start` and `end` are the first and last day that the count covers or, without dates, the first and last period.
    """
    model = timeline.model
    periods, streams, strata = np.nonzero(chosen)
    start, end = timeline.index[periods + 1 - timeline.spans[periods, streams]], timeline.index[periods]
    if timeline.dated:
        is_sum = np.array([bool(stream.flows) for stream in model.streams])[streams]
        start = start.where(is_sum, end)
        end = end + pd.to_timedelta(is_sum * (timeline.period_days - 1), unit="D")
    table = pd.DataFrame({"start": start, "end": end, "stream": [model.streams[at].name for at in streams]})
    names = [written(when) for when in end]
    if len(model.streams) > 1 or model.strata:
        names = [f"{name}:{stream}" for name, stream in zip(names, table["stream"], strict=True)]
    if model.strata:
        labels = [
            None if model.streams[k].total else model.strata.names[at] for k, at in zip(streams, strata, strict=True)
        ]
        names = [name if label is None else f"{name}[{label}]" for name, label in zip(names, labels, strict=True)]
        table["stratum"] = labels
    return table.set_index(pd.Index(names, name="count", dtype=object))


def written(when: Any) -> str:
    """Write a date, or a period's number, as it appears in a count's name."""
    return f"{when:%Y-%m-%d}" if isinstance(when, pd.Timestamp) else str(when)


def left_out(observations: Observations, names: Any) -> Observations:
    """Return the observations with the named counts made missing. `names` is one name, several, or a `place_table`."""
    if isinstance(names, pd.DataFrame):
        names = names.index
    if isinstance(names, str) or not np.iterable(names):
        names = [names]
    counts = observations.counts.copy()
    for name in names:
        chosen = _named(observations.timeline, name)
        if np.isnan(observations.counts[chosen]).all():
            raise DataError(f"leave_out: there is no count for {written(name)}. {_extent(observations.timeline)}")
        counts[chosen] = np.nan
    return replace(observations, counts=counts)


def _named(timeline: Timeline, name: Any) -> np.ndarray:
    """Mark the counts that a name stands for, on (period, stream, stratum). A date matches any window that holds it."""
    model, when, stream, stratum = timeline.model, name, None, None
    if isinstance(name, str) and (parts := _NAME.fullmatch(name)):
        when, stream, stratum = parts.groups()
    period = _period(timeline, when)
    window_ends = np.arange(timeline.n_periods)[:, None]
    window_starts = window_ends + 1 - timeline.spans
    holds = (window_starts <= period) & (period <= window_ends)  # (period, stream)
    streams = _picked(stream, [each.name for each in model.streams], "stream")
    strata = _picked(stratum, model.strata.names if model.strata else (), "stratum")
    return (holds & streams)[:, :, None] & np.broadcast_to(strata, model.n_strata)


def _period(timeline: Timeline, when: Any) -> int:
    """Return the position on the timeline of a date or of a period's number. It may lie outside the timeline."""
    if timeline.dated:
        return timeline.day_of(arguments.date(arguments.plain(when, "leave_out"), "leave_out")) // timeline.period_days
    if not (isinstance(when, numbers.Integral) or re.fullmatch(r"-?\d{1,9}", str(when))):
        raise DataError(f"leave_out: the counts have no dates, so give a period's number, not {arguments.shown(when)}.")
    return int(when) - int(timeline.first)


def _picked(name: str | None, choices: Sequence[str], kind: str) -> np.ndarray:
    """Mark the stream or the stratum that has this name. With no name, return a single True, which marks them all."""
    if name and name not in choices:
        raise DataError(f'leave_out: there is no {kind} "{name}"{suggest(name, choices)}')
    return np.array([choice == name for choice in choices] if name else True)


def _extent(timeline: Timeline) -> str:
    return f"The data run from {timeline.label(0)} to {timeline.label(-1)}."
