"""How incomplete the newest counts are, learned from how earlier ones were revised.

This is the actuaries' chain ladder, as a regression. Between two vintages a count grows from A to B while its age goes
from a to b periods, and log(B / A) is the sum of one *link* for each age in between. Given A + B, that is a logistic
regression, which copes with zeros. What a count has yet to gain is the sum of the links from its age on. The variances
of the links are found in the same way, from what the links and Poisson chance leave unexplained.

Reporting changes, so recent revisions weigh most. Each stratum has its own links, drawn towards those of all strata.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from lawpal_stan._base.arrays import Floats, Ints
from lawpal_stan._problem.timeline import Completeness

_HALF_LIFE_WEEKS = 6.5
_HALF_WEIGHT_COUNT = 30  # Revisions go by reporting site, so a count of thousands tells little more than one of 100.
# Priors, each worth so many revisions of a large count.
_TOWARDS_NONE, _TOWARDS_OTHERS = 0.2, 4.0
_PRIOR_SD, _PRIOR_HALVING_DAYS = 0.055, 7  # of the log of the newest count, before any revision has been seen
# On the log scale. One outage must not move a link far, but it should make its own stratum's counts less trusted.
_OUTLYING, _MOST_SURPRISE = 0.4, 1.0
_NEWTON_STEPS = 30


class Vintage(NamedTuple):
    """The counts of one stream as they were known on one day."""

    day: int
    ends: Ints  # the last day of each count, on the same scale as `day`
    counts: Floats  # (count, stratum); NaN where there is none


class _Revisions(NamedTuple):
    links: Floats  # (revision, age): 1 for each link that it spans
    before: Floats  # (revision, stratum)
    after: Floats
    weight: Floats


def remembered_days(period_days: int) -> int:
    """Older revisions would have next to no weight."""
    return round(5 * _HALF_LIFE_WEEKS * max(7, period_days))


def learn_completeness(vintages: Sequence[Vintage], period_days: int, open_days: int) -> Completeness:
    """For the last of the vintages, which are in order. A count is taken as final `open_days` after it ends."""
    n_links, now = -(-open_days // period_days), vintages[-1]
    revisions = _revisions(vintages, period_days, n_links)
    links = _links(revisions)
    lags = np.arange(n_links + 1) * period_days / _PRIOR_HALVING_DAYS
    variances = _variances(revisions, links, prior=-np.diff((_PRIOR_SD * 0.5**lags) ** 2))
    ahead = np.arange(n_links) >= _ages(now, now.ends, period_days)[:, None]
    return Completeness(np.exp(-(ahead @ links.T)), np.sqrt(ahead @ variances.T))


def _ages(vintage: Vintage, ends: Ints, period_days: int) -> Ints:
    """In whole periods. A day's count is published no sooner than that day, and a week's mostly a few days later."""
    return np.maximum(vintage.day - ends, 0) // period_days


def _revisions(vintages: Sequence[Vintage], period_days: int, n_links: int) -> _Revisions:
    ages, n_strata = np.arange(n_links), vintages[-1].counts.shape[1]
    half_life = _HALF_LIFE_WEEKS * max(7, period_days)
    parts = [(np.empty((0, n_links)), *np.empty((3, 0, n_strata)))]
    # Of several vintages in one period the last stands for all, or the revisions between them would span no link.
    latest = {(vintage.day - vintages[-1].ends[-1]) // period_days: vintage for vintage in vintages}
    for earlier, later in itertools.pairwise(latest.values()):
        ends, then, now = np.intersect1d(earlier.ends, later.ends, return_indices=True)
        first, last = (_ages(vintage, ends, period_days)[:, None] for vintage in (earlier, later))
        links = (first <= ages) & (ages < last)
        young = links.any(axis=1)
        before, after = earlier.counts[then[young]], later.counts[now[young]]
        size = np.nan_to_num((before + after) / 2)
        weight = size / (size + _HALF_WEIGHT_COUNT) * 0.5 ** ((vintages[-1].day - later.day) / half_life)
        parts.append((links[young], np.nan_to_num(before), np.nan_to_num(after), weight))
    return _Revisions(*map(np.concatenate, zip(*parts, strict=True)))


def _links(revisions: _Revisions) -> Floats:
    """(stratum, age)"""
    design, before, after, weight = revisions
    share_after = after / np.maximum(before + after, 1)

    def regression(centre: Floats, strength: float, *, pooled: bool) -> Floats:
        links = centre
        for _ in range(_NEWTON_STEPS):
            expected = expit(design @ links.T)
            residuals = (share_after - expected) / (expected * (1 - expected))
            robust = weight * _OUTLYING / np.maximum(np.abs(residuals), _OUTLYING)
            step = _ridge(design, residuals, robust, centre - links, strength, pooled=pooled)
            links = (links + step.clip(-1, 1)).clip(-10, 10)
            if np.abs(step).max() < 1e-6:
                break
        return links

    common = regression(np.zeros((1, design.shape[1])), _TOWARDS_NONE, pooled=True)
    return regression(common, _TOWARDS_OTHERS, pooled=False) if weight.shape[1] > 1 else common


def _variances(revisions: _Revisions, links: Floats, prior: Floats) -> Floats:
    """(stratum, age). The filter already allows for chance in which cases are reported first, so that is left out."""
    design, before, after, weight = revisions
    growth = design @ links.T
    surprise = (np.log((after + 0.5) / (before + 0.5 * np.exp(-growth))) - growth) ** 2
    chance = np.abs(np.expm1(growth)) / (after + 1)
    excess = np.minimum(surprise, _OUTLYING**2) - chance
    common = _ridge(design, excess, weight, prior[None], _TOWARDS_NONE, pooled=True).clip(0)
    own = _ridge(
        design, np.minimum(surprise, _MOST_SURPRISE**2) - chance, weight, common, _TOWARDS_OTHERS, pooled=False
    )
    return own.clip(0)


def _ridge(design: Floats, values: Floats, weight: Floats, centre: Floats, strength: float, *, pooled: bool) -> Floats:
    """Least squares on (stratum or 1, age), drawn towards `centre`. Pooled strata count as one: they move together."""
    precision = np.einsum("rs,ra,rb->sab", weight, design, design, optimize=True)
    pull = (weight * values).T @ design
    if pooled:
        precision, pull = precision.mean(axis=0, keepdims=True), pull.mean(axis=0, keepdims=True)
    prior = strength * np.eye(design.shape[1])
    return np.linalg.solve(precision + prior, (pull + strength * centre)[..., None])[..., 0]
