"""How the calendar changes the reporting of daily counts.

Each day of the week has a *pace*, which multiplies the hazard that a waiting case is reported on it. What a slow day
leaves over is therefore reported on the days after it. A second factor, for the weekday of the event and the age,
scales the growth that the pace does not explain.

Holidays have a pace of their own, and so do the days after them, since many agencies publish a day's work on the next
morning. Until some have been seen, they are taken to be like a Sunday and a Monday.

Each factor is the ratio of observed to expected gains, with some cases added to both to draw it towards its prior.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lawpal_stan._base.arrays import Floats, Ints
from lawpal_stan._data import Triangle
from lawpal_stan._problem.reporting.revisions import MOST_CASES, Comparison, sums_by

_MONDAY, _SUNDAY, _HOLIDAY, _AFTER_HOLIDAY = 0, 6, 7, 8
_LIKE_A_WEEKDAY = np.array([*range(7), _SUNDAY, _MONDAY])  # for each kind of day
# Adding n cases is a prior with a relative sd of 1/√n. These are judgements: weekdays may differ greatly (60%), and
# strata and the cells of weekday and age differ from what is usual by about a fifth.
_CASES_FOR_WEEKDAYS, _CASES_FOR_DEVIATIONS = 3, 25
# The weekly pattern is steadier than the delay, and each weekday has a seventh of the data, so it is forgotten later.
_SLOWER_FORGETTING = 3


def like_weekdays(days: Ints, holidays: Ints) -> Ints:
    """The day of the week that each day is most like, from 0 for Monday."""
    return _LIKE_A_WEEKDAY[_kinds_of_day(days, holidays)]


def _kinds_of_day(days: Ints, holidays: Ints) -> Ints:
    """The day of the week, unless it is a holiday or follows one. A Sunday stays a Sunday."""
    weekdays = _weekdays(days)
    special = [weekdays == _SUNDAY, np.isin(days, holidays), np.isin(days - 1, holidays) & (weekdays != _MONDAY)]
    return np.select(special, [_SUNDAY, _HOLIDAY, _AFTER_HOLIDAY], weekdays)


def _weekdays(days: Ints) -> Ints:
    return (days + 3) % 7  # 1 January 1970 was a Thursday.


@dataclass(frozen=True, eq=False)
class Calendar:
    """The two factors, for the periods of one triangle. The last axis of each is the series, or 1 for all of them."""

    kinds: Ints  # (period, age): the kind of day on which a period reaches an age
    weekdays: Ints  # of the periods themselves
    pace: Floats  # (kind of day, ·)
    by_event: Floats  # (weekday of the event, age, ·)

    @classmethod
    def even(cls, triangle: Triangle, holidays: Ints) -> Calendar:
        """The calendar in which all days are alike."""
        factors = np.ones((len(_LIKE_A_WEEKDAY), 1)), np.ones((7, triangle.oldest_age + 1, 1))
        return cls(_kinds_of_day(triangle.days, holidays), _weekdays(triangle.starts), *factors)

    def log_shares(self, usual: Floats) -> Floats:
        """The log of the share reported, on (period, age, ·), given the `usual` share on (age, ·) at an even pace."""
        arrivals = np.diff(usual, axis=0, prepend=0)
        gains, losses = arrivals.clip(0), (-arrivals).clip(0)
        # Cases are still waiting at the oldest age. They are taken to be as many as came in the last quarter of the
        # ages, for without any the hazard would rise to infinity, and no pace could slow it.
        waiting_at_end = gains[-max(len(gains) // 4, 1) :].sum(axis=0) + 1e-4
        total = gains.sum(axis=0) + waiting_at_end
        hazards = -np.diff(np.log1p(-gains.cumsum(axis=0) / total), axis=0, prepend=0)
        shares = -total * np.expm1(-(hazards * self.pace[self.kinds]).cumsum(axis=1)) - losses.cumsum(axis=0)
        growth = np.diff(np.log(np.maximum(shares, 1e-3 * usual)), axis=1, prepend=0)
        logs = (growth * self.by_event[self.weekdays]).cumsum(axis=1)
        return logs - logs[:, -1:]

    def with_pace_refitted(self, comparison: Comparison, prior: Calendar, *, pooled: bool) -> Calendar:
        """Move the pace to where it explains the revisions, which have been compared with this calendar."""
        observed, expected = _gains_by(self.kinds, len(self.pace), comparison, pooled=pooled)
        at_one = _without_drift(expected, observed) / self.pace
        pace = _shrunk(observed, at_one, prior.pace, _CASES_FOR_WEEKDAYS if pooled else _CASES_FOR_DEVIATIONS)
        if pooled:
            pace[_HOLIDAY:] = _shrunk(observed, at_one, pace[_LIKE_A_WEEKDAY], _CASES_FOR_DEVIATIONS)[_HOLIDAY:]
        return replace(self, pace=pace / pace[:7].mean(axis=0))

    def with_events_refitted(self, comparison: Comparison, *, pooled: bool) -> Calendar:
        """Move the second factor to where it explains how the weekdays of events differ at each age."""
        n_ages = self.kinds.shape[1]
        sums = _gains_by(self.weekdays[:, None] * n_ages + np.arange(n_ages), 7 * n_ages, comparison, pooled=pooled)
        observed, expected = (each.reshape(7, n_ages, -1) for each in sums)
        at_one = _without_drift(expected, observed) / self.by_event
        return replace(self, by_event=_shrunk(observed, at_one, self.by_event, _CASES_FOR_DEVIATIONS))


def _gains_by(keys: Ints, n_keys: int, comparison: Comparison, *, pooled: bool) -> tuple[Floats, Floats]:
    """The observed and the expected gains for each key, in independent cases. `keys` is on (period, age).

    A revision that follows skipped releases is shared equally among its days.
    """
    revisions = comparison.revisions
    n_days = revisions.to_ages - revisions.from_ages
    # However many cases a revision adds, it is worth at most `MOST_CASES` of them. So are pooled ones together.
    gains = np.abs(comparison.expected_gains) * revisions.sizes
    worth = MOST_CASES / (MOST_CASES + (gains.sum(axis=1, keepdims=True) if pooled else gains))
    cases = revisions.sizes * worth * comparison.trust * revisions.recency ** (1 / _SLOWER_FORGETTING) / n_days[:, None]
    which = np.repeat(np.arange(len(n_days)), n_days)
    days_before_the_last = np.repeat(n_days.cumsum(), n_days) - 1 - np.arange(len(which))
    by_day = keys[revisions.periods[which], revisions.to_ages[which] - days_before_the_last]

    def summed(gains: Floats) -> Floats:
        return sums_by(by_day, (cases * gains)[which], n_keys, pooled=pooled).clip(0)

    return summed(revisions.relative_gains), summed(comparison.expected_gains)


def _without_drift(expected: Floats, observed: Floats) -> Floats:
    """Scale away the difference that all weekdays share. The links follow that, by more recent revisions."""
    return expected * (observed.sum(axis=0) + 1) / (expected.sum(axis=0) + 1)


def _shrunk(observed: Floats, expected_at_one: Floats, prior: Floats, cases: float) -> Floats:
    """The factor that turns `expected_at_one` into `observed`, drawn towards `prior` by so many cases."""
    return prior * (observed + cases) / (expected_at_one * prior + cases)
