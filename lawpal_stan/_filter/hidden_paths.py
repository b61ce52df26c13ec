"""Random draws of the hidden state in each period, and of the effects and defines that depend on it.

A draw uses the same standard normal numbers, its *deviates*, in every period. So each period has the right
distribution, and the edges of a band of quantiles are smooth. But the periods are not drawn jointly, so one draw is not
a course that the epidemic could have taken. The smoother draws those.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from lawpal_stan._base.arrays import Floats
from lawpal_stan._description.expressions import evaluate
from lawpal_stan._description.parts import Description
from lawpal_stan._description.system import State
from lawpal_stan._filter.states import States
from lawpal_stan._problem.observations import coordinates
from lawpal_stan._problem.problem import Problem


def even_deviates(n: int, size: int, rng: np.random.Generator) -> Floats:
    """Return standard normal deviates on (n, size). Each column has n evenly spaced quantiles, in a random order."""
    return rng.permuted(np.tile(ndtri((np.arange(n) + 0.5) / n)[:, None], size), axis=0)


def gamma_quantile(mean: Floats, sd: Floats, deviate: Floats) -> Floats:
    """Return the quantile of a gamma distribution at a standard normal deviate, by the Wilson–Hilferty approximation.

    A gamma distribution is nearly normal for large counts, and keeps small ones from going below zero.
    """
    spread = np.divide(sd, 3 * mean, out=np.zeros_like(mean), where=mean > 1e-12)
    return mean * np.maximum(1 - spread**2 + deviate * spread, 0) ** 3


def drawn_states(
    model: Description, layout: Sequence[State], states: States, compartments: Sequence[str], deviates: Floats
) -> dict[str, Floats]:
    """Return draws of the state effects, by their symbols, and of these compartments, on (…, batch, period, stratum).

    `layout` says what each of the states is. `deviates` are on (…, batch, quantity), with a column for each effect and
    each compartment. The quantities keep their correlations within a stratum. Those that may be negative are normal,
    and the others are gamma.
    """
    # Shared effects come first, so that they depend on nothing that differs between strata.
    effects = sorted(model.state_effects, key=lambda effect: effect.by_stratum)
    members = [[state.name == effect.symbol for state in layout] for effect in effects]
    members += [[state.compartment == name for state in layout] for name in compartments]
    weights = np.array(members, dtype=float)  # (quantity, state): each quantity is a sum of states
    factor = _cholesky(weights @ states.within_strata @ weights.T)
    sds = np.linalg.norm(factor, axis=-1)
    noise = (factor @ deviates[..., None, None, :, None])[..., 0]
    may_be_negative = [not effect.is_factor for effect in effects] + [False] * len(compartments)
    drawn = {}
    for at, name in enumerate([*(effect.symbol for effect in effects), *compartments]):
        mean, sd = weights[at] @ states.mean, sds[..., at]
        if may_be_negative[at]:
            drawn[name] = mean + noise[..., at]
        else:
            drawn[name] = gamma_quantile(np.maximum(mean, 0), sd, deviate=noise[..., at] / np.maximum(sd, 1e-300))
    return drawn


def _cholesky(covariance: Floats) -> Floats:
    """Return the Cholesky factor of a covariance matrix that may be singular.

    NumPy's function refuses such a matrix, and this one is singular wherever people are conserved.
    """
    factor = np.zeros_like(covariance)
    for at in range(covariance.shape[-1]):
        column = covariance[..., at:, at] - (factor[..., at:, :at] * factor[..., at, None, :at]).sum(axis=-1)
        has_variance = column[..., :1] > 1e-9 * np.abs(covariance[..., at, at, None])
        factor[..., at:, at] = np.where(has_variance, column, 0) / np.sqrt(np.where(has_variance, column[..., :1], 1))
    return factor


def hidden_paths(problem: Problem, symbols: Mapping[str, Any], effects: Mapping[str, Floats]) -> xr.Dataset:
    """Return the state effects and the defines that use them, in each period's last step, with draws along `sample`."""
    timeline, model = problem.timeline, problem.model
    ends = timeline.first_step(np.arange(timeline.n_periods) + 1) - 1
    values = {name: value[:, ends] if value.shape[1] > 1 else value for name, value in symbols.items()} | {**effects}
    variables = {}
    for name, tree in model.hidden_paths.items():
        value = np.reshape(evaluate(tree, values), (-1, timeline.n_periods, model.n_strata))
        by_stratum = tree.symbols & model.stratified
        variables[name] = (("sample", "time", "stratum"), value) if by_stratum else (("sample", "time"), value[..., 0])
    return xr.Dataset(variables, coordinates(timeline))
