"""Learning a `TransportMap` from draws: a penalised regression of each entry on those before it."""

import math
from typing import NamedTuple

import numpy as np

from lawpal_stan._base.arrays import Floats, Ints
from lawpal_stan._inference.blocks import BlockDiagonal
from lawpal_stan._inference.transport import (
    TransportMap,
    linear_features,
    location_features,
    n_features,
    unskewed,
    width_features,
)

# These are judgements. A map that is too stiff leaves ridges curved, and one that is too flexible fits noise. Either
# shortens the sampler's steps, but neither changes the posterior.
_SKEWS = np.linspace(-0.75, 0.75, 7)  # the values that are tried; at ±1 the map could not be inverted
# Ridge penalties, each worth so many draws. Products are many and mostly not needed, so they are penalised more.
_CURVE_PENALTY, _PRODUCT_PENALTY, _WIDTH_PENALTY = 0.3, 30.0, 100.0
# Cross-validation chooses one of these to multiply the penalties on curves and products. The last leaves a linear map.
_STRENGTHS = (1.0, 10.0, 100.0, 1e5)
# Where many strata are fitted together, it also chooses a penalty on changing the linear weights of the last map.
_LINEAR_PENALTIES = (0.0, 30.0, 300.0, 3e3, 3e4)
_FOLDS = 4  # runs of consecutive draws, so that with four chains each is a chain
_MOST_DRAWS = 2_000  # More are thinned, to limit the time that fitting takes.


class _Regression(NamedTuple):
    """The fitted location and width of some entries, as functions of the leading ones."""

    location: Floats  # (entry, feature)
    log_width: Floats  # (entry, feature)
    residuals: Floats  # (draw, entry), of unit variance


def fit_map(draws: Floats, before: TransportMap) -> TransportMap:
    """Fit a new map to draws on (chain, draw, entry). Return the one from `before` if too few are distinct."""
    thinning = math.ceil(draws[..., 0].size / _MOST_DRAWS)
    points = draws[:, ::thinning].reshape(-1, draws.shape[2])
    size, leading = len(before.order), len(before.skew)
    if len(np.unique(points[:, 0])) < 4 * leading + 20:
        return before
    order = np.concatenate([_least_determined_first(points, before.order[:leading]), before.order[leading:]])
    centre, scale = np.median(points, axis=0)[order], points.std(axis=0)[order]
    x = (points[:, order] - centre) / scale
    for_location, for_width = location_features(x[:, :leading]), width_features(x[:, :leading])

    # Each entry has a regression of its own, except that those of a large model's strata share one.
    skew, fits, has_strata = np.zeros(size), [], len(before.factor.blocks) > 1
    for entry in range(leading if has_strata else size):
        known = min(entry, leading)
        features = for_location[:, : n_features(known)], for_width[:, : 1 + known]
        if entry < leading:
            skew[entry] = _best_skew(x[:, entry], features[0], _penalty(known))
        penalties = [strength * _penalty(known) for strength in _STRENGTHS]
        fits.append(_regress(unskewed(x[:, [entry]], skew[entry]), *features, penalties, _WIDTH_PENALTY))
    if has_strata:
        expected = (before.trailing_mean(points) - centre[leading:]) / scale[leading:]
        fits.append(_regress_strata(x[:, leading:], expected, for_location, for_width))

    location = _stacked([fit.location for fit in fits], for_location.shape[1])
    log_width = _stacked([fit.log_width for fit in fits], for_width.shape[1])
    residuals = np.hstack([fit.residuals for fit in fits])[:, leading:]
    factor = BlockDiagonal(tuple(_block_factor(residuals[:, span], block) for block, span in before.factor.spans()))
    return TransportMap(order, centre, scale, skew[:leading], location, log_width, factor)


def _stacked(weights: list[Floats], n_columns: int) -> Floats:
    """Stack rows of weights, with zeros for the features that an early entry does not have."""
    return np.vstack([np.pad(rows, ((0, 0), (0, n_columns - rows.shape[1]))) for rows in weights])


def _least_determined_first(points: Floats, entries: Ints) -> Ints:
    """Order the entries so that those which the others predict best come last.

    On a ridge, such an entry is nearly a function of the others, and the map can use that only if they precede it.
    """
    x = (points[:, entries] - np.median(points[:, entries], axis=0)) / points[:, entries].std(axis=0)
    curves = np.add.outer(linear_features(len(entries)), range(3))  # each entry's own three features
    covariance = np.cov(location_features(x).T)

    def unexplained(entry: int) -> float:
        """Return the entry's residual variance, after regression on the others that are left."""
        own, others = curves[entry, 0], curves[[other for other in left if other != entry]].ravel()
        weights = _ridge(covariance[np.ix_(others, others)], covariance[others, own], np.zeros(len(others)))
        return float(covariance[own, own] - covariance[own, others] @ weights)

    left, last = list(range(len(entries))), []
    while len(left) > 1:
        last.append(min(left, key=unexplained))
        left.remove(last[-1])
    return entries[[*left, *reversed(last)]]


def _penalty(known: int) -> Floats:
    """Return the ridge penalty for each of the `location_features`. The constant and linear ones have none."""
    penalty = np.full(n_features(known), _PRODUCT_PENALTY)
    for first in linear_features(known):
        penalty[first : first + 3] = 0, _CURVE_PENALTY, _CURVE_PENALTY
    penalty[0] = 0
    return penalty


def _ridge(gram: Floats, moments: Floats, penalty: Floats) -> Floats:
    """Solve a ridge regression, given XᵀX, Xᵀy and the penalty on each weight."""
    return np.asarray(np.linalg.solve(gram + np.diag(penalty + 1e-8), moments), dtype=float)


def _best_skew(x: Floats, features: Floats, penalty: Floats) -> float:
    """Return the skew under which x is most probable, if its unskewed values are normal about their regression."""
    y = unskewed(x[:, None], _SKEWS)
    residuals = y - features @ _ridge(features.T @ features, features.T @ y, penalty)
    log_slope = np.log1p(_SKEWS * y / np.sqrt(4 + y**2)).mean(axis=0)
    return float(_SKEWS[np.argmin(np.log(residuals.std(axis=0)) + log_slope)])


def _regress_strata(y: Floats, expected: Floats, for_location: Floats, for_width: Floats) -> _Regression:
    """Regress the entries of many strata at once, shrinking towards what the last map `expected` of them.

    Separate regressions would each have some error. Over many strata those errors add up to a false curvature along the
    leading entries, which shortens the sampler's steps. The true weights are small, since each stratum says little
    about a shared entry, so shrinking them loses little.
    """
    leading = for_width.shape[1] - 1
    linear = np.isin(np.arange(for_location.shape[1]), linear_features(leading))
    last = _ridge(for_location.T @ for_location, for_location.T @ expected, _penalty(leading))
    penalties = [
        strength * _penalty(leading) + linear_penalty * linear
        for strength in _STRENGTHS
        for linear_penalty in _LINEAR_PENALTIES
    ]
    change = _regress(y - for_location @ last, for_location, for_width, penalties, _WIDTH_PENALTY + 10 * y.shape[1])
    return change._replace(location=change.location + last.T)


def _regress(
    y: Floats, for_location: Floats, for_width: Floats, penalties: list[Floats], width_penalty: float
) -> _Regression:
    """Fit the location by weighted least squares and the log width by Fisher scoring, in four alternating rounds.

    The columns of y share one of the `penalties` and one weight for each draw, so that they share a system to solve.
    """
    penalty, held_out_error = _cross_validate(y, for_location, penalties)
    log_width, weights = np.zeros((for_width.shape[1], y.shape[1])), np.ones(y.shape)
    for _ in range(4):
        weighted = for_location.T * (weights.mean(axis=1) / weights.mean())
        location = _ridge(weighted @ for_location, weighted @ y, penalty)
        residuals = y - for_location @ location
        squares = residuals**2 * weights
        excess = np.minimum(squares / squares.mean(axis=0) - 1, 25)  # capped, so that one far draw cannot decide
        score = for_width.T @ excess - width_penalty * log_width
        log_width += _ridge(2 * for_width.T @ for_width, score, np.full(len(log_width), width_penalty))
        weights = np.exp(-2 * for_width @ log_width)
    spread = np.sqrt(np.mean(residuals**2 * weights, axis=0))
    # New draws will miss the fitted curve by more than these do, so the width is enlarged, by up to a half.
    log_width[0] += np.log(spread * np.clip(held_out_error / residuals.std(axis=0), 1, 1.5))
    return _Regression(location.T, log_width.T, residuals * np.sqrt(weights) / spread)


def _cross_validate(y: Floats, features: Floats, penalties: list[Floats]) -> tuple[Floats, Floats]:
    """Return the best penalty, and each column's root mean square error under it on held-out draws."""
    gram, moments, errors = features.T @ features, features.T @ y, np.zeros((len(penalties), y.shape[1]))
    for rows, values in zip(np.array_split(features, _FOLDS), np.array_split(y, _FOLDS), strict=True):
        kept = gram - rows.T @ rows, moments - rows.T @ values
        errors += [np.sum((values - rows @ _ridge(*kept, penalty)) ** 2, axis=0) for penalty in penalties]
    best = int(np.log(errors).sum(axis=1).argmin())
    return penalties[best], np.sqrt(errors[best] / len(y))


def _block_factor(residuals: Floats, before: Floats) -> Floats:
    """Return a square root of the residuals' covariance, shrunk towards the shape of the block from `before`.

    The more the folds disagree about the covariance, the more it is shrunk.
    """
    before = before / np.linalg.norm(before, axis=1, keepdims=True)
    whitened = np.linalg.solve(before, residuals.T).T
    folds = np.array([part.T @ part / len(part) for part in np.array_split(whitened, _FOLDS)])
    estimate = folds.mean(axis=0)
    target = np.eye(len(before)) * np.trace(estimate) / len(before)
    noise = folds.var(axis=0, ddof=1).sum() / _FOLDS
    shrink = np.clip(noise / max(np.sum((estimate - target) ** 2), 1e-12), 0.01, 1)
    return before @ np.linalg.cholesky(shrink * target + (1 - shrink) * estimate)
