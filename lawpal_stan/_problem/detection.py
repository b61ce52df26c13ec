"""Handles signals that have a limit of detection. A value at or below it is censored, and is stored as the limit."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lawpal_stan._base.arrays import Floats
from lawpal_stan._data import Inputs
from lawpal_stan._description.expressions import evaluate
from lawpal_stan._description.parts import Description
from lawpal_stan._problem.columns import series_of
from lawpal_stan._problem.observations import Observations
from lawpal_stan._problem.timeline import Timeline
from lawpal_stan.errors import DataError


def limits_of(timeline: Timeline, number: int) -> Floats:
    """Return a stream's limit of detection on (period, stratum), with NaN where none of its windows ends."""
    model = timeline.model
    fixed = {name: np.array(parameter.value) for name, parameter in model.parameters.items() if not parameter.prior}
    tree = model.streams[number].arguments["limit"]
    # A limit is needed to check the counts, before the timeline knows where they end. It does not depend on that.
    ended = replace(timeline, last_days=timeline.last_days or (timeline.n_days,) * len(model.streams))
    by_step = np.broadcast_to(evaluate(tree, ended.series | fixed), (timeline.n_steps, model.n_strata))
    limits = np.full((timeline.n_periods, model.n_strata), np.nan)
    _, last_steps = timeline.windows(number)
    limits[timeline.spans[:, number] > 0] = by_step[last_steps]
    return limits


def with_censored_cells(model: Description, given: Inputs, align: Callable[[Inputs], Observations]) -> Observations:
    """Align the data, taking each cell such as `<50` as a censored value in the streams that have a limit.

    A cell must not state a higher limit than the model's: `<50` does not show that a value is below 20. To check that,
    the data are aligned twice, with those cells as 0 and as the limits that they state. Aligning raises a low value to
    the model's limit, so the two results differ only where a stated limit is too high.
    """
    if all(counts.limits is None for counts in given.counts):
        return align(given)
    observations = align(_filled(model, given, share=0))
    as_stated = align(_filled(model, given, share=1))
    too_high = as_stated.counts - observations.counts > 1e-9 * np.abs(observations.counts)
    if too_high.any():
        period, number, stratum = np.argwhere(too_high)[0]
        stream, timeline = model.streams[number], observations.timeline
        highest = as_stated.counts[:, number][too_high[:, number]].max()
        raise DataError(
            f'observe.{stream.name}.limit: on {timeline.label(period)}, "{stream.column}" is only known to be below '
            f"{as_stated.counts[period, number, stratum]:.12g}, but the limit is "
            f"{observations.counts[period, number, stratum]:.12g}. Set limit = {highest:.12g}, which is the highest in "
            "the data; or give a limit that changes with time or by stratum.",
            code="above_limit",
            column=stream.column,
            date=timeline.label(period).removeprefix("period "),
        )
    return observations


def _filled(model: Description, given: Inputs, share: float) -> Inputs:
    """Return the data with each censored cell set to this share of its stated limit, in the streams with a limit."""
    limited = [series_of(model, stream, given) for stream in model.streams if "limit" in stream.arguments]
    tables = []
    for counts in given.counts:
        if counts.limits is not None:
            wanted = np.isin(counts.names, [name for held, names in limited if held is counts for name in names])
            is_censored = wanted & ~np.isnan(counts.limits)
            counts = replace(counts, values=np.where(is_censored, share * counts.limits, counts.values))
        tables.append(counts)
    return replace(given, counts=tables)
