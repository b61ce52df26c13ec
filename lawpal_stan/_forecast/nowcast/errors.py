"""How wrong a nowcast may be, going by how wrong the same method was on earlier days.

Each earlier outlook is compared with the reports that have come since. That shows errors which no fit to one day's
triangle could, such as those from a delay that drifts.

**Each count.** Its gains are negative binomial, and so are its losses. With a mean of m, their variance is

    batch × m + (sd² + the relative variance of the level) × m²

`batch` is above 1 if cases are reported in batches, and `sd` is the relative error of the outlook. Both have a
posterior on a grid, for each series and each band of ages. Every draw takes its own values from that, so a short
history gives wide and heavy-tailed intervals.

**Counts together.** Draws are put in the order of a normal field whose correlations, between periods and between
series, are those of the earlier errors (a Gaussian copula). So sums over days or strata have honest intervals too.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, softmax

from lawpal_stan._base.arrays import Floats, Ints
from lawpal_stan._data import Triangle
from lawpal_stan._forecast.nowcast.outlook import Outlook
from lawpal_stan._problem.reporting.revisions import ages_when_last_seen

_BATCHES, _SDS = (each.ravel() for each in np.meshgrid([1, 1.5, 2.5, 5, 12, 40, 150], np.geomspace(0.015, 3, 12)))
# A judgement, which matters only with a short history: batches are small, and an outlook is off by 30%, give or take a
# factor of four or five.
_LOG_PRIOR = -np.log(_BATCHES) - (np.log(_SDS / 0.3) / 1.5) ** 2 / 2
# Outlooks that are fewer than this many days apart share most of their errors, and count for less. A judgement.
_INDEPENDENT_DAYS = 4
# A series borrows at most this many outlooks' worth of evidence from the other series. A judgement.
_BORROWED = 8
# Before any error has been seen, the periods of a series have this correlation. That is worth so many outlooks.
_PRIOR_CORRELATION, _PRIOR_OUTLOOKS = 0.4, 3
# Reporting has calm and rough spells, so the errors to come may be larger than those seen. Each draw's variance beyond
# chance is therefore scaled as in Student's t with this many degrees of freedom. Without that, the errors of weekly
# sums in simulations with a drifting delay were up to 1.3 times as large as the draws said.
_DEGREES_OF_FREEDOM = 6
_MOST_SDS = 3  # One wild error must not decide the correlations.


class Record(NamedTuple):
    """Earlier outlooks beside what happened, on (gains or losses, outlook, position, series).

    A period's position is the number of periods that came after it. Weights and variances lack the first axis.
    """

    expected: Floats
    observed: Floats
    variances: Floats  # of the levels
    weights: Floats  # the share of what was expected that has since been seen; 0 where there is nothing to compare


def record_of(earlier: list[Outlook], triangle: Triangle, n_positions: int) -> Record:
    """Compare each outlook with what its counts have since gained and lost, up to the ages that they have reached."""
    shape = len(earlier), n_positions, len(triangle.names)
    record = Record(np.zeros((2, *shape)), np.zeros((2, *shape)), np.zeros(shape), np.zeros(shape))
    triangle = triangle.since(min((outlook.starts[0] for outlook in earlier), default=triangle.today))
    changes = np.nan_to_num(np.diff(triangle.values, axis=1, prepend=0))
    moved = np.stack([changes.clip(0), (-changes).clip(0)]).cumsum(axis=2)
    ages_now = ages_when_last_seen(triangle)
    for number, outlook in enumerate(earlier):
        periods = np.searchsorted(triangle.starts, outlook.starts)
        ages = np.minimum(ages_now[periods], outlook.oldest_learned)
        expected, in_all = np.stack(outlook.until(ages)), np.stack(outlook.until_settled())
        observed = moved[:, periods, ages] - np.where(outlook.ages[:, None] < 0, 0, moved[:, periods, outlook.ages])
        is_known = ~np.isnan(outlook.counts + triangle.values[periods, ages]) & (ages > outlook.ages)[:, None]
        weights = is_known * (expected.sum(axis=0) / in_all.sum(axis=0)).clip(max=1)
        for whole, part in zip(record, (expected, observed.clip(0), outlook.variances, weights), strict=True):
            newest_first = part[..., ::-1, :][..., :n_positions, :]
            whole[..., number, : newest_first.shape[-2], :] = newest_first
    return record


def draw_changes(outlook: Outlook, record: Record, days_apart: int, samples: int, rng: np.random.Generator) -> Floats:
    """Draw the net change that is still to come in each open count, on (sample, period, series)."""
    expected, variances = np.stack(outlook.until_settled())[:, ::-1], outlook.variances[::-1]
    bands = np.ceil(np.log2(np.arange(len(outlook.starts)) + 1)).astype(int)  # positions 0; 1; 2 and 3; 4 to 7; …
    posteriors = _posteriors(record, bands, worth=min(days_apart / _INDEPENDENT_DAYS, 1))
    mixture = rng.standard_normal((samples, len(record.weights)))
    roughness = _DEGREES_OF_FREEDOM / rng.chisquare(_DEGREES_OF_FREEDOM, (samples, 1))
    changes = np.empty((samples, *variances.shape))
    for series in range(changes.shape[2]):
        posterior = posteriors[:, :, series]
        chosen = np.stack([rng.choice(len(_SDS), samples, p=chances) for chances in posterior], axis=1)[:, bands]
        batches, sds = 1 + roughness * (_BATCHES[chosen] - 1), np.sqrt(roughness) * _SDS[chosen]
        gains, losses = (
            _negative_binomial(means, _excess(means, variances[:, series], batches, sds), rng)
            for means in expected[:, :, series]
        )
        own_record = Record(*(each[..., series] for each in record))
        field = mixture @ _standardised(own_record, posterior[bands]) + _prior_field(gains.shape, rng)
        np.put_along_axis(changes[:, :, series], field.argsort(axis=0), np.sort(gains - losses, axis=0), axis=0)
    return changes[:, ::-1]


def _excess(means: Floats, level_variances: Floats, batches: Floats, sds: Floats) -> Floats:
    """The variance over the mean, less the 1 that a Poisson count has."""
    return batches - 1 + (sds**2 + level_variances) * means + 1e-9


def _negative_binomial(means: Floats, excess: Floats, rng: np.random.Generator) -> Ints:
    return rng.poisson(rng.gamma(means / excess, excess).clip(max=1e15))


def _posteriors(record: Record, bands: Ints, worth: float) -> Floats:
    """The chance of each point of the grid, on (band, point, series). Each earlier outlook has this `worth`."""
    n_series = record.weights.shape[2]
    # The errors within a band are correlated, so n of them are taken to tell as much as √n independent ones.
    weights = record.weights * worth / np.sqrt(np.bincount(bands))[bands, None]
    log_likelihoods = np.zeros((bands[-1] + 1, len(_SDS), n_series))
    for series in range(n_series):
        kinds, outlooks, positions = np.nonzero((record.expected[..., series] > 0) & (weights[..., series] > 0))
        means, counts = (each[kinds, outlooks, positions, series, None] for each in (record.expected, record.observed))
        excess = _excess(means, record.variances[outlooks, positions, series, None], _BATCHES, _SDS)
        size = means / excess
        terms = gammaln(counts + size) - gammaln(size) + counts * np.log(excess) - (counts + size) * np.log1p(excess)
        in_band = bands[positions] == np.arange(len(log_likelihoods))[:, None]
        log_likelihoods[:, :, series] = (in_band * weights[outlooks, positions, series]) @ terms

    evidence = np.bincount(bands, weights.sum(axis=(0, 2)))[:, None, None] * (n_series - 1) / n_series
    others = log_likelihoods.sum(axis=2, keepdims=True) - log_likelihoods
    borrowed = others * _BORROWED / (evidence + _BORROWED)
    return softmax(_LOG_PRIOR[:, None] + log_likelihoods + borrowed, axis=1)


def _standardised(record: Record, posterior: Floats) -> Floats:
    """The net errors of one series in sds, on (outlook, position). `posterior` is on (position, point)."""
    batches, sds = np.exp(posterior @ np.log(_BATCHES)), np.exp(posterior @ np.log(_SDS))
    variances = (record.expected * (1 + _excess(record.expected, record.variances, batches, sds))).sum(axis=0)
    in_gains, in_losses = record.observed - record.expected
    return ((in_gains - in_losses) / np.sqrt(variances + 1e-12)).clip(-_MOST_SDS, _MOST_SDS) * np.sqrt(record.weights)


def _prior_field(shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    shared, own = rng.standard_normal((shape[0], 1)), rng.standard_normal(shape)
    return np.sqrt(_PRIOR_OUTLOOKS) * (np.sqrt(_PRIOR_CORRELATION) * shared + np.sqrt(1 - _PRIOR_CORRELATION) * own)
