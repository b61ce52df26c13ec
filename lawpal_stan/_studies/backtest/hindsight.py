"""Rebuilding the data as they were known at an earlier time, so that a backtest cannot see the future.

Three things would give the future away:

- Later counts. They are removed.
- Later values of covariates. They are replaced by the last value known, unless the user says that they were known.
- Late reports, which are added to counts that are dated by the event. They are taken out again at random, unless a
  table of vintages says what the counts really were.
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
    """Return the model with no `as_of` on its streams, so that it takes the last day of any data as today."""
    streams = model.to_dict()["observe"]
    if not any("as_of" in stream for stream in streams.values()):
        return model
    without_as_of = {name: {**keys, "as_of": None} for name, keys in streams.items()}
    return Model(**{**model.to_dict(), "observe": without_as_of})


def as_it_stood(
    problem: Problem, model: Model, origin: int, horizon: int, *, hold_covariates: bool, rng: np.random.Generator
) -> Observations:
    """Rebuild from the latest data what was known after the first `origin` periods.

    The result goes on for `horizon` more periods, which have their windows but no counts. `model` must come from
    `in_real_time`.
    """
    timeline = problem.timeline.resized(origin + horizon)
    counts = problem.observations.counts[: origin + horizon].copy()
    counts[origin:] = np.nan
    then = replace(
        timeline,
        model=Specification.of(model).description,
        last_days=tuple(min(day, origin * timeline.period_days - 1) for day in timeline.last_days),
        covariates=_covariates(timeline, origin, hold=hold_covariates),
    )

    # Each report in today's data is kept with the probability that it had already arrived by the origin.
    complete_now, complete_then = completeness(problem.timeline)[:origin], completeness(then)[:origin]
    arrived = np.minimum(complete_then / np.where(complete_now > 0, complete_now, 1), 1)
    past = counts[:origin]  # a view, so this changes `counts`
    thinned = (arrived < 1) & ~np.isnan(past)
    past[thinned] = rng.binomial(past[thinned].astype(np.int64), arrived[thinned])
    return Observations(then, counts)


def as_published(latest: Observations, known: Observations, horizon: int, *, hold_covariates: bool) -> Observations:
    """Extend the vintage `known` by `horizon` periods that have no counts.

    Those periods take their windows from the latest data, and their covariates too unless these are to be held.
    """
    then, origin = known.timeline, known.timeline.n_periods
    now = latest.timeline
    origin_now = offset(now, then) + origin
    spans = np.vstack([then.spans, now.spans[origin_now:][:horizon]])
    # The first day of the forecast, as a position in each timeline's covariates, which begin with the lead-in.
    first_day_then = then.lead_days + origin * then.period_days
    first_day_now = now.lead_days + int(origin_now * then.period_days)
    covariates = {
        name: overlaid(values, first_day_then, now.covariates[name][first_day_now:])
        for name, values in then.covariates.items()
    }
    timeline = replace(then, spans=spans, covariates=covariates)
    timeline = replace(timeline, covariates=_covariates(timeline, origin, hold=hold_covariates))
    counts = np.full((len(spans), *known.counts.shape[1:]), np.nan)
    counts[:origin] = known.counts
    return Observations(timeline, counts)


def offset(latest: Timeline, then: Timeline) -> int:
    """Return the position, in the latest vintage, of the first period of an earlier one.

    It is negative if the latest vintage starts later.
    """
    days = latest.day_of(f"{then.first:%Y-%m-%d}") if latest.dated else (then.first - latest.first) * then.period_days
    if days % latest.period_days or (then.period_days, then.strides) != (latest.period_days, latest.strides):
        raise DataError(f"The vintage that ends with {then.label(-1)} has other periods than the latest one.")
    return int(days // latest.period_days)


def _covariates(timeline: Timeline, origin: int, *, hold: bool) -> dict[str, Floats]:
    """Return the daily covariates up to the timeline's end. With `hold`, each stays at its value at the origin.

    The numbers tested are kept among the covariates too. They are planned in advance, so they are never held.
    """
    last_known_day = timeline.lead_days + origin * timeline.period_days - 1
    n_days = timeline.lead_days + timeline.n_periods * timeline.period_days
    held_days = np.minimum(np.arange(n_days), last_known_day)
    held = timeline.model.covariates if hold else ()
    return {
        name: values[held_days] if name in held else values[:n_days] for name, values in timeline.covariates.items()
    }
