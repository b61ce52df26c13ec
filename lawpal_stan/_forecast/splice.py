"""Joining later or revised counts to those of a fit."""

from dataclasses import replace

import numpy as np

from lawpal_stan._base.arrays import Floats
from lawpal_stan._problem.observations import Observations
from lawpal_stan._problem.timeline import Completeness, Timeline
from lawpal_stan.errors import DataError

_CODE = "dates_differ"


def spliced(old: Observations, new: Observations) -> Observations:
    """`old` up to where `new` starts, and then `new`, which must reach at least as far."""
    then, now = old.timeline, new.timeline
    kept = _periods_before(then, now)
    if kept + now.n_periods < then.n_periods:
        raise DataError(
            f"The new counts end with {now.label(-1)}, but the fit has counts up to {then.label(-1)}. "
            "Give the whole series, with its dates.",
            code=_CODE,
        )
    if not kept:
        return new
    if np.array_equal(new.counts[: len(old.counts)], old.counts, equal_nan=True):
        raise DataError(
            f"The new counts repeat the fit's, but start at {now.label(0)} and not at {then.label(0)}. "
            "Read their dates as the fit's were read.",
            code=_CODE,
        )
    days = kept * then.period_days
    start = days + then.lead_days - now.lead_days
    timeline = replace(
        then,
        spans=np.vstack([then.spans[:kept], now.spans]),
        last_days=tuple(days + day for day in now.last_days),
        covariates={name: overlaid(known, start, now.covariates[name]) for name, known in then.covariates.items()},
        completeness={
            name: Completeness(
                *(
                    np.vstack([a[:kept], b])
                    for a, b in zip(then.completeness_of(name), now.completeness_of(name), strict=True)
                )
            )
            for name in {*then.completeness, *now.completeness}
        },
    )
    return Observations(timeline, np.concatenate([old.counts[:kept], new.counts]))


def _periods_before(then: Timeline, now: Timeline) -> int:
    """How many of the fit's periods lie before the first new one."""
    if then.dated != now.dated:
        raise DataError(f"The fit's counts have {'dates' if then.dated else 'no dates'}, unlike these.", code=_CODE)
    if (now.period_days, now.strides) != (then.period_days, then.strides):
        windows = [" and ".join(str(s * each.period_days) for s in each.strides) for each in (now, then)]
        raise DataError(
            f"The new counts each cover {windows[0]} day(s), and the fit's cover {windows[1]}. Give the whole series.",
            code=_CODE,
        )
    days = then.day_of(f"{now.first:%Y-%m-%d}") if then.dated else (now.first - then.first) * then.period_days
    if days < 0:
        fault = f"before the fit's, which start at {then.label(0)}. Leave out the earlier ones, or fit again"
    elif days % then.period_days:
        fault = f"within one of the fit's periods, which start at {then.label(0)}. Check which day a date marks"
    elif days > then.n_periods * then.period_days:
        fault = f"but the fit's end with {then.label(-1)}. Give the periods between too, with blanks if need be"
    else:
        return int(days // then.period_days)
    raise DataError(f"The new counts start at {now.label(0)}, {fault}.", code=_CODE)


def overlaid(known: Floats, first_day: int, later: Floats) -> Floats:
    """A daily covariate, with the values that `later` has from `first_day` on."""
    values = np.full((max(first_day + len(later), len(known)), max(known.shape[1], later.shape[1])), np.nan)
    values[: len(known)] = known
    days = slice(first_day, first_day + len(later))
    values[days] = np.where(np.isnan(later), values[days], later)
    return values
