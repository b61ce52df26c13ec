"""The data as they stood at an earlier time. Three things would let a backtest see ahead, and each is taken away.

Later counts go. Later covariates are replaced by the last one known. And counts by date of event, which grow as late
reports come in, lose those reports again, unless a table of vintages tells what they were.
"""

from dataclasses import replace

import numpy as np

from lawpal_stan._base.arrays import Floats
from lawpal_stan._forecast.splice import overlaid
from lawpal_stan._model import Model
from lawpal_stan._problem.completeness import completeness
from lawpal_stan._problem.observations import Observations
from lawpal_stan._problem.problem import Problem
from lawpal_stan._problem.specification import Specification
from lawpal_stan._problem.timeline import Timeline
from lawpal_stan.errors import DataError


def in_real_time(model: Model) -> Model:
    """The model without any `as_of`, so that its counts are taken to be as they stood on their last day."""
    streams = model.to_dict()["observe"]
    if not any("as_of" in stream for stream in streams.values()):
        return model
    return Model(**model.to_dict() | {"observe": {name: {**keys, "as_of": None} for name, keys in streams.items()}})


def as_it_stood(
    problem: Problem, model: Model, origin: int, horizon: int, *, hold_covariates: bool, rng: np.random.Generator
) -> Observations:
    """The first `origin` periods, then `horizon` more with their windows but no counts. `model` is `in_real_time`."""
    timeline = problem.timeline.resized(origin + horizon)
    counts = problem.observations.counts[: origin + horizon].copy()
    counts[origin:] = np.nan
    then = replace(
        timeline,
        model=Specification.of(model).description,
        last_days=tuple(min(day, origin * timeline.period_days - 1) for day in timeline.last_days),
        covariates=_covariates(timeline, origin, hold=hold_covariates),
    )

    now = completeness(problem.timeline)[:origin]
    kept = np.minimum(completeness(then)[:origin] / np.where(now > 0, now, 1), 1)
    late = (kept < 1) & ~np.isnan(counts[:origin])
    counts[:origin][late] = rng.binomial(counts[:origin][late].astype(np.int64), kept[late])
    return Observations(then, counts)


def as_published(latest: Observations, known: Observations, horizon: int, *, hold_covariates: bool) -> Observations:
    """A vintage, then `horizon` periods with no counts, but with the windows and covariates that they came to have."""
    then, origin = known.timeline, known.timeline.n_periods
    later = slice(offset(latest.timeline, then) + origin, None)
    spans = np.vstack([then.spans, latest.timeline.spans[later][:horizon]])
    first_day, later_day = then.lead_days + origin * then.period_days, int(later.start * then.period_days)
    covariates = {
        name: overlaid(values, first_day, latest.timeline.covariates[name][latest.timeline.lead_days + later_day :])
        for name, values in then.covariates.items()
    }
    timeline = replace(then, spans=spans, covariates=covariates)
    timeline = replace(timeline, covariates=_covariates(timeline, origin, hold=hold_covariates))
    counts = np.full((len(spans), *known.counts.shape[1:]), np.nan)
    counts[:origin] = known.counts
    return Observations(timeline, counts)


def offset(latest: Timeline, then: Timeline) -> int:
    """Which period of the latest vintage is the first of an earlier one. It is negative if some have been dropped."""
    days = latest.day_of(f"{then.first:%Y-%m-%d}") if latest.dated else (then.first - latest.first) * then.period_days
    if days % latest.period_days or (then.period_days, then.strides) != (latest.period_days, latest.strides):
        raise DataError(f"The vintage that ends with {then.label(-1)} has other periods than the latest one.")
    return int(days // latest.period_days)


def _covariates(timeline: Timeline, origin: int, *, hold: bool) -> dict[str, Floats]:
    """Up to the timeline's end. How many will be tested is a matter of design, so that is never held."""
    known = timeline.lead_days + origin * timeline.period_days
    days = np.arange(timeline.lead_days + timeline.n_periods * timeline.period_days)
    return {
        name: values[np.minimum(days, known - 1)] if hold and name in timeline.model.covariates else values[: len(days)]
        for name, values in timeline.covariates.items()
    }
