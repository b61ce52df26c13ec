"""Joining later or revised counts to those of a fit."""

from dataclasses import replace

import numpy as np

from lawpal_stan._base.arrays import Floats
from lawpal_stan._forecast.pattern import in_pattern
from lawpal_stan._problem.observations import Observations
from lawpal_stan._problem.problem import Problem
from lawpal_stan._problem.schedules import Listed
from lawpal_stan._problem.timeline import Completeness, Timeline
from lawpal_stan.errors import DataError

_DATES_DIFFER = "dates_differ"  # the code of every error here


def spliced(old: Observations, new: Observations) -> Observations:
    """Return the `old` counts up to where the `new` ones start, followed by the `new` ones.

    The new counts may overlap the old, which they then revise. They must reach at least as far, and skip no count
    that was due. They are taken to come in the fit's pattern, such as its months or its closed weekends.
    """
    fitted = old.timeline
    new = _on_daily_rows(new) if fitted.patterns and fitted.period_days == 1 else new
    n_kept = _periods_before(fitted, new.timeline)
    joined = in_pattern(_joined(old, new, n_kept), fitted, n_kept)
    closures = {**fitted.closures, **new.timeline.closures}  # The user's latest word holds.
    return replace(joined, timeline=replace(joined.timeline, closures=closures))


def _joined(old: Observations, new: Observations, n_kept: int) -> Observations:
    """Return the first `n_kept` periods of `old`, which may be more than it has, followed by `new`."""
    fitted, later = old.timeline, new.timeline
    if n_kept + later.n_periods < fitted.n_periods:
        raise DataError(
            f"The new counts end with {later.label(-1)}, but the fit has counts up to {fitted.label(-1)}. "
            "Give the whole series, with its dates.",
            code=_DATES_DIFFER,
        )
    if not n_kept:
        return new
    if np.array_equal(new.counts[: len(old.counts)], old.counts, equal_nan=True):
        raise DataError(
            f"The new counts repeat the fit's, but start at {later.label(0)} and not at {fitted.label(0)}. "
            "Read their dates as the fit's were read.",
            code=_DATES_DIFFER,
        )
    earlier = Problem(old).resized(n_kept + later.n_periods).observations
    spans, counts = earlier.timeline.spans.copy(), earlier.counts.copy()
    for stream in range(spans.shape[1]):
        # One stream's new counts may start later than another's, and its old ones hold until they do.
        first = int(np.argmax(later.spans[:, stream] > 0))
        opening = max(first + 1 - later.spans[first, stream], 0)
        spans[n_kept + opening :, stream] = later.spans[opening:, stream]
        counts[n_kept + opening :, stream] = new.counts[opening:, stream]
    days_kept = n_kept * fitted.period_days
    # Each timeline's covariates start with its own lead-in, before its first count.
    first_new_day = days_kept + fitted.lead_days - later.lead_days
    covariates = {
        name: overlaid(known, first_new_day, later.covariates[name]) for name, known in fitted.covariates.items()
    }
    completeness = {
        name: _joined_completeness(earlier.timeline.completeness_of(name), n_kept, later.completeness_of(name))
        for name in {*fitted.completeness, *later.completeness}
    }
    timeline = replace(
        fitted,
        spans=spans,
        last_days=tuple(days_kept + day for day in later.last_days),
        covariates=covariates,
        completeness=completeness,
        vintages=later.vintages,  # Those of the old counts are out of date.
    )
    return Observations(timeline, counts)


def _on_daily_rows(new: Observations) -> Observations:
    """Return the counts on a timeline of days. A few weeks, or one February, are read as rows of so many days."""
    timeline, days = new.timeline, new.timeline.period_days
    if days == 1 or not timeline.dated:
        return new
    spans = np.zeros((timeline.n_periods * days, len(timeline.strides)), dtype=np.int64)
    counts = np.full((len(spans), *new.counts.shape[1:]), np.nan)
    for number, stream in enumerate(timeline.model.streams):
        rows = slice(days - 1 if stream.flows else 0, None, days)
        spans[rows, number] = timeline.spans[:, number] * days if stream.flows else timeline.spans[:, number] > 0
        counts[rows, number] = new.counts[:, number]
    completeness = {
        name: Completeness(*(np.repeat(values, days, axis=0) for values in by_row))
        for name, by_row in timeline.completeness.items()
    }
    strides = (1,) * len(timeline.strides)
    daily = replace(timeline, period_days=1, spans=spans, strides=strides, completeness=completeness, patterns={})
    return Observations(daily, counts)


def _joined_completeness(old: Completeness, n_kept: int, new: Completeness) -> Completeness:
    """Join the first `n_kept` periods of each array in `old` to the same array in `new`."""
    return Completeness(*(np.vstack([first[:n_kept], rest]) for first, rest in zip(old, new, strict=True)))


def _periods_before(fitted: Timeline, later: Timeline) -> int:
    """Count the fit's periods that lie before the first new one, after checking that the two timelines line up."""
    if fitted.dated != later.dated:
        raise DataError(
            f"The fit's counts have {'dates' if fitted.dated else 'no dates'}, unlike these.", code=_DATES_DIFFER
        )
    streams = fitted.model.streams
    plain = [at for at, stream in enumerate(streams) if stream.name not in fitted.patterns]
    if later.period_days != fitted.period_days or any(later.strides[at] != fitted.strides[at] for at in plain):
        windows = [" and ".join(str(n * each.period_days) for n in each.strides) for each in (later, fitted)]
        raise DataError(
            f"The new counts each cover {windows[0]} day(s), and the fit's cover {windows[1]}. Give the whole series.",
            code=_DATES_DIFFER,
        )
    # The days from the start of the fit's counts to the start of the new ones.
    if fitted.dated:
        days = fitted.day_of(f"{later.first:%Y-%m-%d}")
    else:
        days = (later.first - fitted.first) * fitted.period_days
    if days < 0:
        fault = f"before the fit's, which start at {fitted.label(0)}. Leave out the earlier ones, or fit again"
    elif days % fitted.period_days:
        fault = f"within one of the fit's periods, which start at {fitted.label(0)}. Check which day a date marks"
    elif _skips_a_count(fitted, days // fitted.period_days):
        fault = f"but the fit's end with {fitted.label(-1)}. Give the periods between too, with blanks if need be"
    else:
        return int(days // fitted.period_days)
    raise DataError(f"The new counts start at {later.label(0)}, {fault}.", code=_DATES_DIFFER)


def _skips_a_count(fitted: Timeline, first_new: int) -> bool:
    """Whether some count was due between the fit's last period and the first new one. None is at a closed weekend."""
    if first_new <= fitted.n_periods:
        return False
    schedules = [fitted.schedule(at) for at in range(len(fitted.strides))]
    is_predictable = all(stream.name in fitted.patterns for stream in fitted.model.streams)
    return not is_predictable or any(
        isinstance(schedule, Listed) or schedule.ends(fitted.n_periods - 1, first_new).size for schedule in schedules
    )


def overlaid(known: Floats, first_day: int, later: Floats) -> Floats:
    """Write the `later` values of a daily covariate over the `known` ones, from `first_day` on.

    Both are on (day, stratum or 1). The result is as long as they need, and keeps the known value where `later` is NaN.
    """
    n_days = max(first_day + len(later), len(known))
    n_columns = max(known.shape[1], later.shape[1])
    values = np.full((n_days, n_columns), np.nan)
    values[: len(known)] = known
    days = slice(first_day, first_day + len(later))
    values[days] = np.where(np.isnan(later), values[days], later)
    return values
