"""From the earlier vintages of a stream that is `revised` to how complete its counts are.

`revisions.py` has the statistics. This module only gathers the vintages for it.
"""

import warnings
from contextlib import suppress
from dataclasses import replace

import numpy as np

from lawpal_stan._data import Counts, Inputs, refuse_impossible
from lawpal_stan._description.parts import Description, Stream
from lawpal_stan._problem.columns import ORDINAL_OF_1970, series_of, stream_column
from lawpal_stan._problem.observations import Observations
from lawpal_stan._problem.revisions import Vintage, learn_completeness, remembered_days
from lawpal_stan.errors import DataError, LawpalWarning, option


def with_completeness(observations: Observations, given: Inputs) -> Observations:
    """The observations, with what their history teaches of each revised stream. One with none gets a warning."""
    timeline, learned = observations.timeline, {}
    for number, stream in enumerate(timeline.model.streams):
        if not stream.revised:
            continue
        counts, wanted = series_of(timeline.model, stream, given)
        if counts.history and not timeline.dated:
            raise DataError(
                "To learn from revisions, the counts need dates, which tell how old each was when published."
            )
        earlier = _earlier_vintages(timeline.model, stream, counts, wanted)
        if not earlier:
            _warn_of_no_history(stream, counts)
        if counts.history:
            starts = timeline.index.to_numpy().astype("datetime64[D]").astype(np.int64)
            now = _vintage(stream, counts.history.day, starts, timeline.period_days, observations.counts[:, number])
            period_days = timeline.strides[number] * timeline.period_days
            learned[stream.name] = learn_completeness([*earlier, now], period_days, stream.revised)
    return replace(observations, timeline=replace(timeline, completeness=learned)) if learned else observations


def _earlier_vintages(model: Description, stream: Stream, counts: Counts, wanted: list[str]) -> list[Vintage]:
    """Those that are recent enough to matter. One that lacks a stratum, or cannot be fitted, is passed over."""
    if not counts.history:
        return []
    vintages = []
    for day, known in counts.history.since(counts.history.day - remembered_days(counts.period_days)):
        if known.dated and set(wanted) <= set(known.names):
            with suppress(DataError), warnings.catch_warnings(action="ignore"):
                refuse_impossible(known)
                column = stream_column(model, stream, known, wanted)
                starts = column.first_day - ORDINAL_OF_1970 + column.period_days * np.arange(len(column.values))
                vintages.append(_vintage(stream, day, starts, column.period_days, column.values))
    return vintages


def _vintage(stream: Stream, day: int, starts: np.ndarray, period_days: int, values: np.ndarray) -> Vintage:
    """A sum over a period ends with its last day, and a census is of its first."""
    ends = starts + (period_days - 1 if stream.flows else 0)
    return Vintage(day, ends, values[:, :1] if stream.total else values)


def _warn_of_no_history(stream: Stream, counts: Counts) -> None:
    if counts.history:
        cause = "no earlier vintage of its counts can be used"
    elif counts.attrs and "as_read" in counts.attrs:
        cause = "its counts have been changed since they were read, so their earlier vintages no longer apply"
    else:
        cause = "its counts come without their earlier vintages"
    warnings.warn(
        f"observe.{stream.name}.revised: {cause}. So nothing is learned of late reports, and the newest counts are "
        f'taken as complete. Give a table with a column "as_of" of publication dates, or name that column with '
        f"{option('as_of_column')}. If the counts are final, remove the key revised.",
        LawpalWarning,
        stacklevel=2,
    )
