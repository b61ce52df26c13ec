"""The revisions in a reporting triangle: what a count was at one release, and what it became at the next."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from lawpal_stan._base.arrays import Floats, Ints
from lawpal_stan._data import Triangle

# Reporting changes, so a revision's weight halves with this many later periods or releases. Daily counts get two weeks
# at least, so that every weekday is among those that weigh most. Both are judgements, which trade following a change
# for being steady.
_HALF_LIFE_PERIODS, _SHORTEST_HALF_LIFE = 6.5, 14
# Older revisions are left out: by now their weight is 3%. The weekly pattern is steadier, and needs 16 weeks of them.
_REMEMBERED_HALF_LIVES, _SHORTEST_MEMORY = 5, 112
#: Revisions go by reporting site, so a count of thousands tells little more than one of 100. None is worth more than
#: this many independent cases, and a count of this size is worth half of that.
MOST_CASES = 30
#: On the log scale, a surprise beyond this and beyond chance has less weight, so that one outage moves nothing far.
OUTLYING = 0.4
# If this many cases are reported on an average day, a day with none cannot be chance (its probability is e⁻¹⁰).
_BUSY_DAY, _DAYS_COMPARED = 10, 14


def without_idle_releases(triangle: Triangle) -> Triangle:
    """Drop the releases in which nothing changed, if that cannot be chance. The reports were then held back.

    A line list does not say on which days nobody was at work, and an agency may publish yesterday's file again.
    """
    first = int(triangle.releases[0])
    changes = np.abs(np.diff(np.nan_to_num(triangle.values), axis=1, prepend=0)).sum(axis=2)
    published = (first <= triangle.days) & (triangle.days <= triangle.today)
    by_day = np.bincount(triangle.days[published] - first, changes[published], triangle.today - first + 1)
    usual = (np.convolve(by_day, np.ones(_DAYS_COMPARED + 1))[: len(by_day)] - by_day) / _DAYS_COMPARED
    is_idle = np.zeros(len(by_day), bool)
    for day in np.flatnonzero(by_day == 0):  # A long silence stays one, though it lowers the average.
        is_idle[day] = usual[day] >= _BUSY_DAY or (day > 0 and is_idle[day - 1])
    return replace(triangle, releases=triangle.releases[~is_idle[triangle.releases - first]])


def release_gap(triangle: Triangle) -> int:
    """The usual days between the latest releases."""
    gaps = np.diff(triangle.releases[-16:])
    return int(np.median(gaps)) if len(gaps) else triangle.period_days


def half_life(triangle: Triangle) -> float:
    """The days over which a revision loses half of its weight."""
    return max(_SHORTEST_HALF_LIFE, _HALF_LIFE_PERIODS * max(triangle.period_days, release_gap(triangle)))


def remembered_days(half_life: float) -> int:
    return max(_SHORTEST_MEMORY, round(_REMEMBERED_HALF_LIVES * half_life))


def ages_when_last_seen(triangle: Triangle) -> Ints:
    """Each period's age at the last release, which is -1 if it began later. One that has settled has the oldest age."""
    ages = np.clip(triangle.releases[-1] - triangle.starts, -1, triangle.oldest_age)
    return np.where(triangle.today - triangle.starts >= triangle.oldest_age, triangle.oldest_age, ages)


@dataclass(frozen=True, eq=False)
class Revisions:
    """The recent revisions in a triangle, with an entry or a row for each. Some changed nothing."""

    triangle: Triangle
    periods: Ints
    from_ages: Ints
    to_ages: Ints
    before: Floats  # (revision, series); 0 where either value is missing
    after: Floats

    @classmethod
    def of(cls, triangle: Triangle) -> Revisions:
        """Pair each value with the one at the release before. The oldest age counts as a release, for it is the end."""
        days, ages = triangle.days, np.arange(triangle.oldest_age + 1)
        is_seen = (np.isin(days, triangle.releases) | (ages == triangle.oldest_age)) & (days <= triangle.today)
        periods, seen_ages = np.nonzero(is_seen)
        is_recent = days[periods, seen_ages] > triangle.today - remembered_days(half_life(triangle))
        later = 1 + np.flatnonzero((np.diff(periods) == 0) & is_recent[1:])
        periods, from_ages, to_ages = periods[later], seen_ages[later - 1], seen_ages[later]
        pairs = triangle.values[periods, from_ages], triangle.values[periods, to_ages]
        is_known = ~np.isnan(pairs[0] + pairs[1])
        kept = is_known.any(axis=1)
        before, after = (np.where(is_known, values, 0)[kept] for values in pairs)
        return cls(triangle, periods[kept], from_ages[kept], to_ages[kept], before, after)

    @cached_property
    def days(self) -> Ints:
        """The day on which each was published."""
        return self.triangle.starts[self.periods] + self.to_ages

    @cached_property
    def sizes(self) -> Floats:
        return (self.before + self.after) / 2

    @cached_property
    def recency(self) -> Floats:
        """On (revision, 1): 1 for one of today, and less for older ones."""
        return 0.5 ** ((self.triangle.today - self.days) / half_life(self.triangle))[:, None]

    def worth(self, *, pooled: bool) -> Floats:
        """What each is worth for its size, from 0 to 1. Pooled series move together, so their sum is worth one."""
        own = self.sizes / (self.sizes + MOST_CASES)
        if not pooled:
            return own
        total = self.sizes.sum(axis=1, keepdims=True)
        return own * total / (total + MOST_CASES) / np.maximum(own.sum(axis=1, keepdims=True), 1e-12)

    @cached_property
    def relative_gains(self) -> Floats:
        """Each gain over the mean of the counts before and after. That is near the log of their ratio, but finite."""
        return (self.after - self.before) / np.maximum(self.sizes, 0.5)

    def compared_with(self, log_shares: Floats) -> Comparison:
        """Compare them with a curve of the log of the share that has been reported, on (period, age, series or 1)."""
        growth = log_shares[self.periods, self.to_ages] - log_shares[self.periods, self.from_ages]
        return Comparison(self, growth)

    @cached_property
    def spans(self) -> tuple[Floats, Ints]:
        """The distinct stretches of age, as 1 for each day in them on (stretch, age); and that of each revision."""
        n_ages = self.triangle.oldest_age + 1
        distinct, which = np.unique(self.from_ages * n_ages + self.to_ages, return_inverse=True)
        from_ages, to_ages = np.divmod(distinct[:, None], n_ages)
        ages = np.arange(1, n_ages)
        return ((from_ages < ages) & (ages <= to_ages)).astype(float), which


@dataclass(frozen=True, eq=False)
class Comparison:
    """Revisions beside the growth that was expected of them. Arrays are on (revision, series or 1)."""

    revisions: Revisions
    growth: Floats  # the expected log of the later count over the earlier

    @cached_property
    def expected_gains(self) -> Floats:
        """What `Revisions.relative_gains` should be, given the sum of the two counts."""
        return 4 * expit(self.growth) - 2

    @cached_property
    def slope(self) -> Floats:
        """The derivative of `expected_gains` with respect to `growth`."""
        return np.maximum(1 - self.expected_gains**2 / 4, 1e-9)

    @cached_property
    def surprise(self) -> Floats:
        """By how much the growth was greater than expected, to first order."""
        return (self.revisions.relative_gains - self.expected_gains) / self.slope

    @cached_property
    def chance_variance(self) -> Floats:
        """The variance of the growth if each case is reported independently of the others."""
        return np.abs(np.expm1(self.growth)) / (self.revisions.after + 1)

    @cached_property
    def trust(self) -> Floats:
        """Huber's weight: 1, unless the surprise is beyond `OUTLYING`, and beyond three sd of chance plus two cases."""
        limit = np.maximum(OUTLYING, 3 * np.sqrt(self.chance_variance) + 2 / (self.revisions.sizes + 0.5))
        return limit / np.maximum(np.abs(self.surprise), limit)


def sums_by(keys: Ints, values: Floats, n_keys: int, *, pooled: bool) -> Floats:
    """Add up rows on (row, series) that share a key, to (key, series); or over the series too, to (key, 1)."""
    if pooled:
        values = values.sum(axis=1, keepdims=True)
    n_series = values.shape[1]
    cells = keys[:, None] * n_series + np.arange(n_series)
    return np.bincount(cells.ravel(), values.ravel(), n_keys * n_series).astype(float).reshape(n_keys, n_series)
