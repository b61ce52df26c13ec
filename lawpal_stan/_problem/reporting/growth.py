"""How much of its final value a count has reached at each age, learned from how earlier counts were revised.

This is the actuaries' chain ladder, as a regression. Between two releases a count goes from A to B while its age goes
from a to b days, and log(B / A) is the sum of one *link* for each day in between. Given A + B, that is a logistic
regression, which copes with zeros, with corrections downwards and with skipped releases. What a count has yet to gain
is the sum of the links from its age on. The variances of the links are found in the same way, from what the links and
chance leave unexplained, and so are the losses that are hidden in a count's net growth.

Reporting changes, so recent revisions weigh most. All series are first fitted together. Each then gets a fit of its
own that is drawn towards that one, so small strata borrow from large ones.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from lawpal_stan._base.arrays import Floats, Ints
from lawpal_stan._data import Triangle
from lawpal_stan._problem.reporting.drift import with_drift
from lawpal_stan._problem.reporting.revisions import (
    OUTLYING,
    Comparison,
    Revisions,
    ages_when_last_seen,
    half_life,
    release_gap,
    remembered_days,
    sums_by,
)
from lawpal_stan._problem.reporting.weekdays import Calendar

# Priors, each worth so many revisions of a large count. The first is weak, for a link may be 1 while one revision
# gives it to within 0.1. The others are judgements.
_TOWARDS_NO_GROWTH, _TOWARDS_PRIOR_SD = 0.01, 0.2
# A stratum is drawn towards the others by four weekly revisions. Daily ones get less, since a stratum that is slow at
# one age is slow at the next too, and a prior for each of many ages would hold it back too much.
_TOWARDS_OTHERS_WEEKLY, _TOWARDS_OTHERS_DAILY = 4.0, 1.0
_PRIOR_SD, _PRIOR_HALVING_DAYS = 0.055, 7  # of the log of the newest count, before any revision has been seen
# On the log scale. One outage must not widen other strata much, but it should make its own stratum less trusted.
_MOST_SURPRISE = 1.0
# Newton's steps from links of zero, and then the rounds that also fit the calendar and discount outliers.
_FIRST_STEPS, _ROUNDS = 4, 3
_NO_HOLIDAYS = np.empty(0, np.int64)


@dataclass(frozen=True, eq=False)
class Reporting:
    """What has been learned about the recent periods of a triangle. Older ones have settled."""

    triangle: Triangle  # those periods
    shares: Floats  # (period, age, series): the expected count over its value at the oldest age
    variances: Floats  # (age, series): of the log of that share, beyond chance
    losses: Floats  # (age, series): the share of a count that is expected to be taken back on reaching this age
    learned_ages: tuple[int, int]  # the youngest and the oldest in any revision

    def now(self) -> tuple[Floats, Floats]:
        """The share that each count has reached, and the sd of its log, on (period, series)."""
        ages = ages_when_last_seen(self.triangle).clip(0)
        return self.shares[np.arange(len(ages)), ages], np.sqrt(self.variances[ages])


def learn_reporting(triangle: Triangle, holidays: Ints = _NO_HOLIDAYS) -> Reporting:
    """Fit the model of reporting. `holidays` are days, counted from 1970."""
    first_day = triangle.today - remembered_days(half_life(triangle)) - triangle.oldest_age
    triangle = triangle.since(min(first_day, triangle.starts[-1]))
    revisions = Revisions.of(triangle)
    calendar = Calendar.even(triangle, holidays) if has_weekdays(triangle) else None
    common = curve = _fitted(revisions, _Curve(np.zeros((triangle.oldest_age, 1)), calendar), pooled=True)
    if len(triangle.names) > 1:
        curve = _fitted(revisions, common, pooled=False)
    log_shares = curve.log_shares(len(triangle.starts))
    comparison = revisions.compared_with(log_shares)
    ages = int(revisions.from_ages.min(initial=triangle.oldest_age)), int(revisions.to_ages.max(initial=0))
    shares = np.exp(with_drift(log_shares, comparison))
    return Reporting(triangle, shares, _variances(comparison), _losses(comparison), ages)


def has_weekdays(triangle: Triangle) -> bool:
    """Whether weekdays can be told from ages. With weekly counts or weekly releases, the age gives the weekday."""
    return triangle.period_days == 1 and release_gap(triangle) < 7


@dataclass(frozen=True, eq=False)
class _Curve:
    """How a count is expected to grow with its age, and any effect of the calendar on that."""

    links: Floats  # (age from 1, series or 1): the log of the growth on reaching that age, at an even pace
    calendar: Calendar | None

    def log_shares(self, n_periods: int) -> Floats:
        """On (period, age, series or 1)."""
        usual = -_sums_after(self.links)
        if self.calendar:
            return self.calendar.log_shares(np.exp(usual))
        return np.broadcast_to(usual, (n_periods, *usual.shape))


def _fitted(revisions: Revisions, prior: _Curve, *, pooled: bool) -> _Curve:
    """Fit one curve to all the series, or one to each, by improving the links and the calendar in turn."""
    weights = _weights(revisions, pooled=pooled)
    strength = _TOWARDS_NO_GROWTH if pooled else _towards_others(revisions.triangle)

    def compared(curve: _Curve) -> Comparison:
        return revisions.compared_with(curve.log_shares(len(revisions.triangle.starts)))

    def with_links_improved(curve: _Curve, *, robust: bool) -> _Curve:
        comparison = compared(curve)
        information = weights * comparison.slope * (comparison.trust if robust else 1)
        step = _by_age(revisions, comparison.surprise, information, prior.links - curve.links, strength, pooled=pooled)
        return replace(curve, links=curve.links + step.clip(-2, 2))

    curve = replace(prior, calendar=None) if pooled else prior
    for _ in range(_FIRST_STEPS if pooled else 1):
        curve = with_links_improved(curve, robust=not pooled)
    calendar = prior.calendar
    for _ in range(_ROUNDS):
        if calendar and prior.calendar:
            calendar = calendar.with_pace_refitted(
                compared(_Curve(curve.links, calendar)), prior.calendar, pooled=pooled
            )
        curve = with_links_improved(_Curve(curve.links, calendar), robust=True)
    return _Curve(curve.links, calendar and calendar.with_events_refitted(compared(curve), pooled=pooled))


def _towards_others(triangle: Triangle) -> float:
    return max(_TOWARDS_OTHERS_DAILY, _TOWARDS_OTHERS_WEEKLY * min(triangle.period_days / 7, 1))


def _variances(comparison: Comparison) -> Floats:
    """(age, series). Chance in which cases are reported first is left out, for the filter and nowcasts allow for it."""
    revisions, growth = comparison.revisions, comparison.growth
    triangle = revisions.triangle
    squares = (np.log((revisions.after + 0.5) / (revisions.before + 0.5 * np.exp(-growth))) - growth) ** 2
    youngest = ages_when_last_seen(triangle).clip(0).min()
    prior_sds = _PRIOR_SD * 0.5 ** ((np.arange(triangle.oldest_age + 1) - youngest).clip(0) / _PRIOR_HALVING_DAYS)
    prior = -np.diff(prior_sds**2)[:, None]
    for_all, for_each = (
        np.minimum(squares, most**2) - comparison.chance_variance for most in (OUTLYING, _MOST_SURPRISE)
    )
    common = _by_age(revisions, for_all, _weights(revisions, pooled=True), prior, _TOWARDS_PRIOR_SD, pooled=True)
    weights = _weights(revisions, pooled=False)
    own = _by_age(revisions, for_each, weights, common.clip(0), _TOWARDS_OTHERS_WEEKLY, pooled=False)
    return _sums_after(own).clip(0)


def _losses(comparison: Comparison) -> Floats:
    """(age, series)"""
    revisions = comparison.revisions
    losses, none = (-revisions.relative_gains).clip(0), np.zeros((revisions.triangle.oldest_age, 1))
    for_all, for_each = (_weights(revisions, pooled=pooled) * comparison.trust for pooled in (True, False))
    common = _by_age(revisions, losses, for_all, none, _TOWARDS_NO_GROWTH, pooled=True).clip(0)
    own = _by_age(revisions, losses, for_each, common, _towards_others(revisions.triangle), pooled=False).clip(0)
    return np.pad(own, ((1, 0), (0, 0)))


def _weights(revisions: Revisions, *, pooled: bool) -> Floats:
    return revisions.worth(pooled=pooled) * revisions.recency


def _by_age(
    revisions: Revisions, values: Floats, weights: Floats, centre: Floats, strength: float, *, pooled: bool
) -> Floats:
    """Find a number for each day of age, whose sums over the days of each revision fit its `values` by least squares.

    The result is on (age from 1, series or 1). It is drawn towards `centre` as if by `strength` more revisions.
    """
    design, span = revisions.spans
    totals = sums_by(span, weights, len(design), pooled=pooled)
    pull = design.T @ sums_by(span, weights * values, len(design), pooled=pooled)
    # A usual revision spans several days, so the prior for each day is that many times as precise.
    strength *= release_gap(revisions.triangle)
    precision = (design.T * totals.T[:, None, :]) @ design + strength * np.eye(design.shape[1])
    solution: np.ndarray = np.linalg.solve(precision, (pull + strength * centre).T[:, :, None])
    return solution[:, :, 0].T


def _sums_after(by_age: Floats) -> Floats:
    """From numbers on (age from 1, ·), the sum of those after each age from 0."""
    return np.pad(by_age[::-1].cumsum(axis=0)[::-1], ((0, 1), (0, 0)))
