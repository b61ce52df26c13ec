"""What the observations still to come say about the state, roughly, so that particles head the right way in good time.

Without this, a weekly count, a delayed report or a well-measured later wave finds the particles already astray. The
model is made linear and Gaussian along the path of the `moments` filter, and a backward pass gives the probability of
the later observations as ψ(x) = exp(a·x − ½ xᵀBx). The filter resamples by weight × ψ, and tilts each draw by what it
does to ψ. The weights undo both, so a poor ψ adds noise but never bias. See Guarniero, Johansen and Lee (2017), The
iterated auxiliary particle filter.

Such a function is held as the matrix S = [a, −B], so that the gradient of its log is S [1, x].
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lawpal_stan._base.arrays import Floats
from lawpal_stan._description.expressions import TINY, Evaluator, evaluate
from lawpal_stan._filter.linearization import Linearization
from lawpal_stan._problem.problem import Problem
from lawpal_stan._simulation.compiling import INNER, OUTER, njit
from lawpal_stan._simulation.particle.sparse import expected_events
from lawpal_stan._simulation.particle.unit import EVENTS, PSI, SLOPES, Unit

# A ψ that is too sharp does far more harm than one that is too flat. Small numbers of people are far from Gaussian, so
# each observation and each step is blurred by a variance that only they feel. Then the observations are tempered.
_OBSERVATION_BLUR, _STEP_BLUR = 3.0, 2.0  # in people squared
_POWER = 0.8


class _Steps(NamedTuple):
    """The start, and then each step: x becomes `offset` + J x, with the noises and the chance in people's moves."""

    offset: Floats
    J: Floats
    Q: Floats  # the covariance from the moves
    loadings: Floats  # (step, noise, entry): what one standard deviation of each noise adds


class _Factors(NamedTuple):
    """On (step, observation, …). Each multiplies ψ by exp(slope z − ½ precision z²), where z = gradient · x."""

    gradient: Floats
    slope: Floats
    precision: Floats


def find_guides(
    unit: Unit,
    linear: Linearization,
    symbols: Mapping[str, Floats],
    matrices: Mapping[str, Floats],
    passes_back: NDArray[np.bool_],
) -> Iterator[dict[str, Floats]]:
    """For each unit of a problem, the arrays that its steps read. There are none where the `moments` filter failed.

    An observation guides the steps before it as far back as they all have `passes_back`.
    """
    transfer = _transfer_matrix(unit, matrices)
    with np.errstate(all="ignore"):
        transitions = linear.transitions()
        loadings = _loadings(unit, transitions.before[0], symbols, matrices) @ transfer[1:, 1:].T
    for block in range(linear.n_blocks):
        with np.errstate(all="ignore"):
            (before, after, J, Q), G = (part[0, :, block] for part in transitions), loadings[:, block]
            J = J * passes_back[:, None, None]
            start = _start_covariance(unit, before[0], linear.problem.model.population[block:])
            Q = np.concatenate([start[None], Q - G.swapaxes(1, 2) @ G]) + _STEP_BLUR * np.diag(unit.is_people)
            offset = after - np.einsum("sij,sj->si", J, before)
            steps = _Steps(_after_start(offset), _after_start(J), Q, _after_start(G))
            arrays = _arrays(unit, steps, _factors(unit, linear, block, after), transfer)
            if counts := _sparse_counts(unit, linear.problem, block):
                arrays[EVENTS] = events = expected_events(before, after, J * unit.is_people, *counts)
                events[1:, 0] = events[1:, 0] @ transfer
        yield arrays if all(np.isfinite(array.sum()) for array in arrays.values()) else {}


def _sparse_counts(unit: Unit, problem: Problem, block: int) -> tuple[Floats, NDArray[np.bool_]] | None:
    """The last arguments of `expected_events`, if the unit has the zeros that call for it."""
    streams, timeline = unit.system.streams, problem.timeline
    y = problem.observations.values_by_step[:, :, block : block + unit.n_strata]
    if not (y[:, [bool(stream.counted) for stream in streams]] == 0).any():
        return None
    counted, met = np.zeros((timeline.n_steps, len(unit.system.states), unit.n_strata)), np.zeros(len(y), dtype=bool)
    for at, stream in enumerate(streams):
        positive = y[:, at, :1] > 0 if stream.summed else y[:, at] > 0
        counted[:, list(stream.counted)] += positive[:, None]
        met |= positive.any(axis=1) & unit.is_met(stream)
    return counted.reshape(len(y), -1), met


def _loadings(unit: Unit, path: Floats, symbols: Mapping[str, Floats], matrices: Mapping[str, Floats]) -> Floats:
    """(step, unit, noise, entry): what one standard deviation of each noise adds by the end of the moves."""
    system, (n_steps, n_units, _) = unit.system, path.shape
    loadings = np.zeros((n_steps, n_units, len(unit.noises), len(system.states), unit.n_strata))
    by_state = np.moveaxis(path.reshape(n_steps, n_units, -1, unit.n_strata), 2, 0)
    states = by_state.reshape(len(system.states), n_steps, system.model.n_strata)
    values = {name: value[0] for name, value in symbols.items()} | dict(zip(system.moving, states, strict=False))
    for each in system.sums if system.noises else ():
        terms = np.broadcast_to(evaluate(each.term, values), states.shape[1:])
        values[each.name] = terms.sum(1, keepdims=True) if each.matrix == "total" else terms @ matrices[each.matrix].T
    for number, (noise, strata) in enumerate(unit.noises):
        variance, *slopes = Evaluator([noise.variance, *unit.loadings[noise]])(values)
        for at, slope in enumerate(slopes):
            loading = np.broadcast_to(slope * np.sqrt(variance), states.shape[1:]).reshape(n_steps, n_units, -1)
            loadings[:, :, number, at, strata] = loading[:, :, strata]
    return loadings.reshape(n_steps, n_units, len(unit.noises), unit.size)


def _after_start(values: Floats) -> Floats:
    return np.concatenate([np.zeros_like(values[:1]), values])


def _start_covariance(unit: Unit, mean: Floats, population: tuple[int, ...]) -> Floats:
    people, strata = mean * unit.is_people, np.arange(unit.size) % unit.n_strata
    shares = people / np.array(population[: unit.n_strata])[strata]
    return np.diag(people) - np.outer(people, shares) * (strata[:, None] == strata)


def _transfer_matrix(unit: Unit, matrices: Mapping[str, Floats]) -> Floats:
    """What the transfers do to the mean of [1, x]."""
    whole = np.eye(1 + unit.size)
    for each in unit.system.transfers:
        source, target = (np.add(unit.entries([state], unit.strata), 1) for state in (each.source, each.target))
        whole[target] += matrices[each.matrix] @ whole[source]
        whole[source] = 0
    return whole


def _factors(unit: Unit, linear: Linearization, block: int, predicted: Floats) -> _Factors:
    """The Gaussian factors that would have done to the filter what the observations did."""
    timeline, updates = linear.problem.timeline, linear.updates
    periods, closes = np.maximum(timeline.period_of_step, 0), timeline.closes[:, :, None]
    g, c = (part[0, periods, :, :, block].reshape(len(periods), -1, unit.size) for part in (updates.g, updates.c))
    shift, shrink = (
        (part[0, periods, :, :, block] * closes).reshape(len(periods), -1) for part in (updates.shift, updates.shrink)
    )
    corrected = predicted[:, None] + np.cumsum(c * shift[..., None], axis=1)
    precision = np.maximum(shrink, 0) / np.maximum(1 - shrink * (g * c).sum(axis=2), 1e-9)
    signal, person = (g * corrected).sum(axis=2), abs(g * unit.is_people).max(axis=2)
    # A surprising count can widen the filter. Its factor must still have a peak, as a Poisson likelihood does.
    precision = np.maximum(precision, shift / (abs(signal) + person + TINY) * (person > 0))
    softening = _POWER / (1 + precision * _OBSERVATION_BLUR * person**2)
    slope = shift + precision * signal
    return _Factors(*map(_after_start, (g, softening * slope, softening * precision)))


def _arrays(unit: Unit, steps: _Steps, factors: _Factors, transfer: Floats) -> dict[str, Floats]:
    n_steps, n_noises, n = steps.loadings.shape
    psi, slopes = np.zeros((n_steps, n, n + 1)), np.empty((n_steps, 1 + n_noises, n, n + 1))
    _look_back(steps, factors, psi, slopes, np.empty((3, n + 1, n + 1)))

    # Moves that are drawn given a count must not be tilted towards it as well. So take off its factor's slope, at the
    # place where the step is expected to end.
    met = np.repeat([unit.is_met(stream) for stream in unit.system.streams], unit.n_strata)
    if met.any():
        g, slope, precision = (part[:, met] for part in factors)
        own = -precision[..., None] * (g @ (np.eye(n + 1)[1:] + steps.Q @ slopes[:, 0]))
        own[..., 0] += slope
        slopes[:, 0] -= g.swapaxes(1, 2) @ own
    if unit.system.transfers:
        slopes[1:] = transfer[1:, 1:].T @ slopes[1:] @ transfer
    psi[:, np.arange(n), np.arange(n) + 1] /= 2  # A step adds up only the lower triangle.
    return {PSI: psi, SLOPES: slopes}


@njit(**OUTER)
def _look_back(steps: _Steps, factors: _Factors, psi: Floats, slopes: Floats, work: Floats) -> None:
    """Fill `psi` with S after each step. Fill `slopes` with S for the step's own observations and the later ones, as a
    function of the mean of the step's result: first before the moves are drawn, and then before each noise is."""
    n = psi.shape[1]
    S, Q, spare = work[0, :n], work[1, :n], work[2]
    for step in range(len(psi) - 1, -1, -1):
        _copy(psi[step], S)
        for at in range(factors.slope.shape[1]):
            g = factors.gradient[step, at]
            for i in range(n):
                S[i, 0] += factors.slope[step, at] * g[i]
                for j in range(n if g[i] else 0):
                    S[i, 1 + j] -= factors.precision[step, at] * g[i] * g[j]
        _copy(steps.Q[step], Q)
        for pivot in range(n):  # Cholesky's method takes Q apart into independent noises.
            if Q[pivot, pivot] > 1e-9 * (1 + steps.Q[step, pivot, pivot]):
                _blur(S, Q[pivot], 1 / Q[pivot, pivot], spare[0])
                for i in range(n - 1, pivot - 1, -1):
                    factor = Q[pivot, i] / Q[pivot, pivot]
                    for j in range(n if factor else 0):
                        Q[i, j] -= factor * Q[pivot, j]
        _copy(S, slopes[step, 0])
        for noise in range(steps.loadings.shape[1] - 1, -1, -1):
            _copy(S, slopes[step, 1 + noise])
            _blur(S, steps.loadings[step, noise], 1.0, spare[0])
        if step:
            _pull_back(S, steps.offset[step], steps.J[step], spare, psi[step - 1])


@njit(**INNER)
def _copy(source: Floats, target: Floats) -> None:
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[i, j] = source[i, j]


@njit(**INNER)
def _blur(S: Floats, g: Floats, variance: float, along: Floats) -> None:
    """Average the function over a normal noise that adds to x in the direction g."""
    n, curvature = len(S), 0.0
    for j in range(n + 1):
        along[j] = 0.0
    for i in range(n):
        for j in range(n + 1 if g[i] else 0):
            along[j] += g[i] * S[i, j]
    for i in range(n):
        curvature -= g[i] * along[1 + i]
    for i in range(n):
        factor = along[1 + i] * variance / (1 + variance * max(curvature, 0.0))
        for j in range(n + 1):
            S[i, j] += factor * along[j]


@njit(**INNER)
def _pull_back(S: Floats, offset: Floats, J: Floats, spare: Floats, result: Floats) -> None:
    """Add to `result` the function of x that S is of `offset` + J x."""
    n = len(S)
    for i in range(n):
        spare[i, 0] = S[i, 0]
        for j in range(n):
            spare[i, 0] += S[i, 1 + j] * offset[j]
            spare[i, 1 + j] = 0.0
        for k in range(n):
            for j in range(n):
                spare[i, 1 + j] += S[i, 1 + k] * J[k, j]
    for k in range(n):
        for i in range(n):
            for j in range(n + 1 if J[k, i] else 0):
                result[i, j] += J[k, i] * spare[k, j]
    for i in range(n):  # Rounding leaves B lopsided, and nothing else would check that part's growth.
        for j in range(i):
            result[j, 1 + i] = result[i, 1 + j]
