"""Joining later or revised counts to those of a fit."""

from dataclasses import replace

import numpy as np

from lawpal_stan._base.arrays import Floats
from lawpal_stan._problem.observations import Observations
from lawpal_stan._problem.timeline import Completeness, Timeline
from lawpal_stan.errors import DataError

_DATES_DIFFER = "dates_differ"  # the code of every error here


def spliced(old: Observations, new: Observations) -> Observations:
    """Return the `old` counts up to where the `new` ones start, followed by the `new` ones.

    The new counts may overlap the old, which they then revise. They must reach at least as far, and leave no gap.
    """
    fitted, later = old.timeline, new.timeline
    n_kept = _periods_before(fitted, later)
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
    days_kept = n_kept * fitted.period_days
    # Each timeline's covariates start with its own lead-in, before its first count.
    first_new_day = days_kept + fitted.lead_days - later.lead_days
    covariates = {
        name: overlaid(known, first_new_day, later.covariates[name]) for name, known in fitted.covariates.items()
    }
    completeness = {
        name: _joined_completeness(fitted.completeness_of(name), n_kept, later.completeness_of(name))
        for name in {*fitted.completeness, *later.completeness}
    }
    timeline = replace(
        fitted,
        spans=np.vstack([fitted.spans[:n_kept], later.spans]),
        last_days=tuple(days_kept + day for day in later.last_days),
        covariates=covariates,
        completeness=completeness,
    )
    return Observations(timeline, np.concatenate([old.counts[:n_kept], new.counts]))


def _joined_completeness(old: Completeness, n_kept: int, new: Completeness) -> Completeness:
    """Join the first `n_kept` periods of each array in `old` to the same array in `new`."""
    return Completeness(*(np.vstack([first[:n_kept], rest]) for first, rest in zip(old, new, strict=True)))


def _periods_before(fitted: Timeline, later: Timeline) -> int:
    """Count the fit's periods that lie before the first new one, after checking that the two timelines line up."""
    if fitted.dated != later.dated:
        raise DataError(
            f"The fit's counts have {'dates' if fitted.dated else 'no dates'}, unlike these.", code=_DATES_DIFFER
        )
    if (later.period_days, later.strides) != (fitted.period_days, fitted.strides):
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
    elif days > fitted.n_periods * fitted.period_days:
        fault = f"but the fit's end with {fitted.label(-1)}. Give the periods between too, with blanks if need be"
    else:
        return int(days // fitted.period_days)
    raise DataError(f"The new counts start at {later.label(0)}, {fault}.", code=_DATES_DIFFER)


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
