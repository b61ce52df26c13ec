"""A normal approximation at the posterior's mode, on the unbounded scale, which importance sampling then tests.

Where the weights are good they also correct it, and the draws are those of the posterior. Where they are not, the draws
stay the normal ones, and the fit says that it could not confirm them.

The joint mode of an effect's deviates and their standard deviation σ is of no use: a larger σ always lets the deviates
be smaller. So the deviates are integrated out, also by Laplace's method. That adds −½ log(1 + σ²λ) to the log density
for each direction in which the counts give the effect the precision λ, and the mode is sought with those terms.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from lawpal_stan._base.arrays import Floats
from lawpal_stan._base.progress import progress
from lawpal_stan._base.seeds import generator
from lawpal_stan._filter.filter import Filter
from lawpal_stan._inference.draws import Draws
from lawpal_stan._inference.importance import FOR_LAPLACE, resample
from lawpal_stan._inference.objective import LogPosterior
from lawpal_stan._inference.settings import Settings
from lawpal_stan._inference.starts import find_starts, promising_draws
from lawpal_stan._problem.layout import Layout
from lawpal_stan._problem.problem import Problem
from lawpal_stan.errors import option

_DRAWS = 250  # for each chain
_ENTRIES_CLIMBED = 400  # over all the starts, since the cost of each grows with the square of its entries
_ROUNDS, _ITERATIONS = 8, 200
_NUDGE = 0.02  # standard deviations, for the differences of the gradient
_SETTLED = 0.25  # standard deviations, in the Newton step that is left
_LEAST_PRECISION = 0.25  # as a share of the prior's, along a direction in which the density is not concave


class Normal(NamedTuple):
    mean: Floats
    axes: Floats  # (axis, entry). A draw is the mean, plus a standard normal number times each axis

    @classmethod
    def of_precision(cls, mean: Floats, precision: Floats, filter: Filter) -> "Normal":
        scale = LogPosterior(filter).prior_sd
        curvatures, directions = np.linalg.eigh(scale[:, None] * (precision + precision.T) / 2 * scale)
        return cls(mean, (directions / np.sqrt(np.maximum(np.abs(curvatures), _LEAST_PRECISION))).T * scale)

    @classmethod
    def of_draws(cls, draws: Floats) -> "Normal":
        """The covariance is drawn a little towards its diagonal, since the draws may be few, or repeat."""
        covariance = np.cov(draws.T).reshape(draws.shape[1], -1).astype(float)
        return cls(draws.mean(axis=0), np.linalg.cholesky(covariance + np.diag(1e-4 * np.diag(covariance) + 1e-16)).T)


@dataclass(frozen=True, eq=False)
class _Density:
    """The log posterior, with the term that comes of integrating out the deviates of each σ."""

    filter: Filter
    information: dict[int, Floats]  # for each entry that is a σ, the λ of its deviates

    def __call__(self, points: Floats) -> tuple[Floats, Floats]:
        layout = self.filter.problem.layout
        values, gradients = self.filter.log_posterior_and_gradient(points)
        for entry, information in self.information.items():
            sigma = np.minimum(layout.constrain(points)[:, [entry]], 1e100)
            values -= np.log1p(sigma**2 * information).sum(axis=1) / 2
            slope = (sigma * information / (1 + sigma**2 * information)).sum(axis=1)
            gradients[:, entry] -= slope * layout.constrain_derivative(points)[:, entry]
        return values, gradients


def sample_laplace(problem: Problem, settings: Settings) -> Draws:
    rng, filter, layout = generator(settings.seed, "laplace"), Filter(problem), problem.layout
    with progress("Finding the mode", 1, settings.progress) as advance:
        normal, settled = _at_mode(filter, _first_guess(filter, settings.near, rng))
        advance()

    shape = settings.chains, settings.draws or _DRAWS
    deviates = rng.standard_normal((shape[0] * shape[1], layout.size))
    points = normal.mean + deviates @ normal.axes
    log_densities = filter.log_posterior(points)
    resampling = resample(log_densities + (deviates**2).sum(axis=1) / 2, rng)
    problems = [] if settled else [f"The search for the mode did not settle. Use {option('method', 'nuts')}."]
    if resampling.weights.meet(FOR_LAPLACE):
        chosen, outcome = rng.permutation(resampling.chosen), "corrected by importance sampling"
    else:
        possible = np.flatnonzero(np.isfinite(log_densities))
        chosen, outcome = np.resize(possible, len(points)), "and not corrected"
        problems.append(
            "Importance sampling could not confirm the approximation, as is usual with more than a few dozen "
            "parameters. It may still forecast well, which a backtest shows. "
            f"For estimates, use {option('method', 'nuts')}."
        )
    attrs: dict[str, str | int | float] = {
        "method": "laplace",
        "likelihood": filter.likelihood,
        "engine": "llvm",
        "warmup": 0,
        "origin": f"They are from a normal approximation at the mode, {outcome}: {resampling}.",
        "problems": "\n".join(problems),
        "effective_draws": resampling.effective,
        "pareto_k": resampling.pareto_k,
    }
    return Draws(
        layout.constrain(points[chosen]).reshape(*shape, -1), {"lp": log_densities[chosen].reshape(shape)}, attrs
    )


def _first_guess(filter: Filter, near: Floats | None, rng: np.random.Generator) -> Normal:
    layout = filter.problem.layout
    if near is not None:
        normal = Normal.of_draws(layout.unconstrain(near).clip(-1e12, 1e12))
        if np.isfinite(filter.log_posterior(normal.mean[None])[0]):
            return normal
    candidates = promising_draws(filter, rng)[: max(_ENTRIES_CLIMBED // layout.size, 1)]
    starts = find_starts(filter, 1, rng, candidates)
    return Normal.of_precision(starts.mode.point, starts.precision, filter)


def _at_mode(filter: Filter, normal: Normal) -> tuple[Normal, bool]:
    """Each round climbs in the coordinates of the last normal, and measures a new one. Then: whether that settled."""
    layout = filter.problem.layout
    density = _Density(filter, _information(layout, normal))
    for _ in range(_ROUNDS):
        mode = _climbed(density, normal)
        gradients = density(np.vstack([mode, mode + _NUDGE * normal.axes]))[1]
        precision = np.linalg.solve(normal.axes, (gradients[0] - gradients[1:]) / _NUDGE)
        normal = Normal.of_precision(mode, precision, filter)
        density = _Density(filter, _information(layout, normal))
        if np.linalg.norm(normal.axes @ density(mode[None])[1][0]) < _SETTLED:
            return normal, True
    return normal, False


def _climbed(density: _Density, normal: Normal) -> Floats:
    def depth(position: Floats) -> tuple[float, Floats]:
        (value,), (gradient,) = density((normal.mean + position @ normal.axes)[None])
        return (-value, -normal.axes @ gradient) if np.isfinite(value) else (1e100, np.zeros_like(position))

    options = {"maxiter": _ITERATIONS, "maxcor": 50, "gtol": 0.01, "ftol": 0}
    found = optimize.minimize(depth, np.zeros(len(normal.mean)), jac=True, method="L-BFGS-B", options=options)
    return normal.mean + found.x @ normal.axes


def _information(layout: Layout, normal: Normal) -> dict[int, Floats]:
    """For each entry that is a σ: the precision λ that the counts give its effect, along each principal direction."""
    whitening, theta, found = np.linalg.inv(normal.axes), layout.constrain(normal.mean), {}
    for scale in {parameter.scale for parameter in layout.model.estimated} & layout.slices.keys():
        rows = np.vstack([whitening[layout.slices[p.name]] for p in layout.model.estimated if p.scale == scale])
        entry = layout.slices[str(scale)].start
        found[entry] = np.maximum(np.linalg.eigvalsh(rows @ rows.T) - 1, 0) / max(theta[entry] ** 2, 1e-100)
    return dict(sorted(found.items()))
