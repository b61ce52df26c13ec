"""Where chains start. A random point usually gives an epidemic that explodes or dies, so we optimise from it first."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from lawpal_stan._base.arrays import Floats, Ints
from lawpal_stan._filter.faults import why_impossible
from lawpal_stan._filter.filter import Filter
from lawpal_stan._inference.objective import LogPosterior
from lawpal_stan._inference.optimizer import Mode, find_modes
from lawpal_stan.errors import DataError

_PRIOR_DRAWS = 400
_CANDIDATES = 32
# A mode this little below the highest may hold real mass. It gets a chain, so that R-hat can reveal it.
_RIVAL = 6.0


class Starts(NamedTuple):
    """On the unbounded scale."""

    points: Floats  # (chain, entry)
    mode: Mode
    precision: Floats  # about that of the posterior at the mode, and positive definite


def promising_draws(filter: Filter, rng: np.random.Generator) -> Floats:
    """Prior draws to optimise from, best first, on the unbounded scale. Raises if none explains them at all."""
    problem, layout = filter.problem, filter.problem.layout
    theta = layout.quantile(rng.uniform(0.005, 0.995, (_PRIOR_DRAWS, layout.size)))
    for parameter in problem.model.estimated:
        if parameter.scale:  # A rough path would only add noise to the ranking.
            theta[:, layout.slices[parameter.name]] *= 0.1
    unbounded = np.clip(layout.unconstrain(theta), -1e12, 1e12)
    log_densities = filter.log_posterior(unbounded)
    if not np.isfinite(log_densities).any():
        raise DataError(_why_impossible(filter, theta))
    return unbounded[best_and_others(log_densities, _CANDIDATES)]


def best_and_others(log_densities: Floats, n: int) -> Ints:
    """The best quarter of n draws, and the rest from all ranks.

    The best draws tend to be alike, and to lie around the broadest mode, which need not be the highest.
    """
    order, n_best = np.argsort(-log_densities)[: np.isfinite(log_densities).sum()], -(-n // 4)
    ranks = np.r_[:n_best, np.linspace(n_best, len(order), n - n_best, endpoint=False, dtype=int)]
    return order[np.unique(ranks[ranks < len(order)])]


def find_starts(filter: Filter, chains: int, rng: np.random.Generator, candidates: Floats | None = None) -> Starts:
    """`candidates` are `promising_draws`, if the caller has them already."""
    candidates = promising_draws(filter, rng) if candidates is None else candidates
    posterior, everything = LogPosterior(filter), np.ones(candidates.shape[1], dtype=bool)
    rivals = find_modes(posterior, posterior.points(candidates), everything, within=_RIVAL)[:chains]
    normals = [(Mode(posterior.unbounded(point), value), posterior.precision(point)) for point, value in rivals]
    points = np.empty((chains, len(everything)))
    for first, (mode, precision) in enumerate(normals):
        its_chains = range(first, chains, len(normals))
        points[its_chains] = _away_from(mode, precision, len(its_chains), filter, rng)
    return Starts(points, *normals[0])


def _away_from(mode: Mode, precision: Floats, n: int, filter: Filter, rng: np.random.Generator) -> list[Floats]:
    """Points about twice as far from the mode as a posterior draw, or nearer if that is off the ridge."""
    size = len(mode.point)
    offsets = solve_triangular(np.linalg.cholesky(precision).T, rng.standard_normal((size, n))).T
    rays = mode.point + np.array([2, 1.4, 1, 0.7, 0.5, 0.25, 0.1, 0])[:, None] * offsets[:, None]
    return [ray[np.argmax(filter.log_posterior(ray) > mode.log_density - 2 * size - 5)] for ray in rays]


def _why_impossible(filter: Filter, theta: Floats) -> str:
    """The fault of the draw that got furthest, which is the one that no value of the parameters mends."""
    problem = filter.problem
    failed = np.isinf(filter.pointwise(problem.symbols(problem.layout.unpack(theta)))).reshape(len(theta), -1)
    furthest = theta[[failed.argmax(axis=1).argmax()]]
    reason = why_impossible(filter, problem.symbols(problem.layout.unpack(furthest)))
    return f"{reason or 'parameters: the priors give no density.'} No draw from the priors gets further."
