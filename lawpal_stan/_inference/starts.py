"""Choosing where the chains start.

A random point usually gives an epidemic that explodes or dies out, from which a sampler is slow to recover. So we
optimise from many prior draws first, and scatter the chains around the modes that are found.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from lawpal_stan._base.arrays import Floats, Ints
from lawpal_stan._filter.faults import why_impossible
from lawpal_stan._filter.filter import Filter
from lawpal_stan._inference.objective import LogPosterior
from lawpal_stan._inference.optimizer import Mode, find_modes
from lawpal_stan.errors import DataError

# Judgements, which trade time against the risk of missing a mode. A draw costs one run of the filter, and a candidate
# costs a whole search.
_PRIOR_DRAWS = 400
_CANDIDATES = 32
# A mode within this of the highest log density gets a chain, so that R-hat can reveal it. It is at least 1/400 as high,
# and may hold real mass if it is broader.
_RIVAL_GAP = 6.0
# The distances from the mode at which a start is tried, in turn, as multiples of that of a posterior draw.
_DISTANCES = np.array([2, 1.4, 1, 0.7, 0.5, 0.25, 0.1, 0])


class Starts(NamedTuple):
    """A starting point for each chain, and a normal approximation at the highest mode, on the unbounded scale."""

    points: Floats  # (chain, entry)
    mode: Mode
    precision: Floats  # an estimate of the posterior's precision at the mode, which is positive definite
    rivals: tuple[tuple[Mode, Floats], ...] = ()  # the other modes that are nearly as high, each with its precision


def promising_draws(filter: Filter, rng: np.random.Generator) -> Floats:
    """Return prior draws to optimise from, best first, on the unbounded scale.

    If the counts are impossible at every draw, raise a `DataError` that says why.
    """
    problem, layout = filter.problem, filter.problem.layout
    theta = layout.quantile(rng.uniform(0.005, 0.995, (_PRIOR_DRAWS, layout.size)))
    for parameter in problem.model.estimated:
        if parameter.scale:  # Deviates are shrunk, since a random path would only add noise to the ranking.
            theta[:, layout.slices[parameter.name]] *= 0.1
    unbounded = np.clip(layout.unconstrain(theta), -1e12, 1e12)
    log_densities = filter.log_posterior(unbounded)
    if not np.isfinite(log_densities).any():
        raise DataError(_why_impossible(filter, theta))
    return unbounded[best_and_others(log_densities, _CANDIDATES)]


def best_and_others(log_densities: Floats, n: int) -> Ints:
    """Choose up to n possible draws: a quarter are the best, and the rest are evenly spread over all other ranks.

    The best draws tend to be alike, and to lie around the broadest mode, which need not be the highest. On the Swiss
    data, they alone led every chain to a mode 24 below the highest for one seed in four.
    """
    n_possible, n_best = int(np.isfinite(log_densities).sum()), math.ceil(n / 4)
    spread_ranks = np.linspace(n_best, n_possible, n - n_best, endpoint=False, dtype=int)
    ranks = np.concatenate([np.arange(n_best), spread_ranks])
    return np.argsort(-log_densities)[np.unique(ranks[ranks < n_possible])]


def find_starts(filter: Filter, chains: int, rng: np.random.Generator, candidates: Floats | None = None) -> Starts:
    """Find the modes, and share the chains among them. Give `promising_draws` as `candidates` if they are at hand."""
    candidates = promising_draws(filter, rng) if candidates is None else candidates
    posterior, everything = LogPosterior(filter), np.ones(candidates.shape[1], dtype=bool)
    modes = find_modes(posterior, posterior.points(candidates), everything, within=_RIVAL_GAP)
    normals = [(Mode(posterior.unbounded(point), value), posterior.precision(point)) for point, value in modes]
    points = np.empty((chains, len(everything)))
    for first, (mode, precision) in enumerate(normals[:chains]):
        its_chains = range(first, chains, len(normals))
        points[its_chains] = _scattered_around(mode, precision, len(its_chains), filter, rng)
    return Starts(points, *normals[0], tuple(normals[1:]))


def _scattered_around(mode: Mode, precision: Floats, n: int, filter: Filter, rng: np.random.Generator) -> list[Floats]:
    """Return n points about twice as far from the mode as posterior draws, or nearer where the density is too low."""
    size = len(mode.point)
    offsets = solve_triangular(np.linalg.cholesky(precision).T, rng.standard_normal((size, n))).T
    # At twice the usual distance, a normal log density has fallen by 2 × size on average. The 5 allows for chance.
    lowest = mode.log_density - 2 * size - 5
    points = []
    for offset in offsets:
        tried = mode.point + _DISTANCES[:, None] * offset
        first_acceptable = np.argmax(filter.log_posterior(tried) > lowest)
        points.append(tried[first_acceptable])
    return points


def _why_impossible(filter: Filter, theta: Floats) -> str:
    """Explain the failure of the draw that fails latest. Earlier failures are ones that other parameters avoid."""
    problem = filter.problem
    failed = np.isinf(filter.pointwise(problem.symbols(problem.layout.unpack(theta)))).reshape(len(theta), -1)
    first_failures = failed.argmax(axis=1)
    furthest = theta[[first_failures.argmax()]]
    reason = why_impossible(filter, problem.symbols(problem.layout.unpack(furthest)))
    return f"{reason or 'parameters: the priors give no density.'} Every draw from the priors fails by then."
