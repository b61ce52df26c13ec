"""A step of a system, linearised at the mean of one stratum's states. After this, the filter need not know of moves."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lawpal_stan._description.expressions import ZERO, Expr, number, rewrite, symbol
from lawpal_stan._description.system import Move, StratumSum, System, jacobian
from lawpal_stan._filter.kernel.schedule import PERIOD_OPENS, window_opens

#: A vector or a matrix of expressions. NumPy's operators work on it, and products with `ZERO` vanish.
Matrix = NDArray[Any]


@dataclass(frozen=True)
class Phase:
    """A small change δ in the states becomes J δ + J_sums (M T δ) + noise, where M mixes the strata."""

    sums: Sequence[StratumSum]
    mean: Matrix  # of the states afterwards
    J: Matrix  # (state, state)
    J_sums: Matrix  # (state, sum)
    T: Matrix  # (sum, state): the derivatives of the terms
    Q: Matrix  # (state, state): the covariance of the noise that a stratum has to itself
    shared: Sequence[tuple[Matrix, Expr]]  # for each noise that all strata share: the derivatives by it, its variance


def phases(system: System) -> list[Phase]:
    """The moves, and then any transfers."""
    return [_moves(system), *([_transfers(system)] if system.transfers else [])]


def vector(entries: Iterable[Expr]) -> Matrix:
    return np.array(list(entries), dtype=object)


def zeros(*shape: int) -> Matrix:
    return np.full(shape, ZERO, dtype=object)


def _change(system: System, move: Move) -> Matrix:
    """What one person's move adds to each state."""
    return vector(number((at in move.targets) - (at == move.source)) for at in range(len(system.states)))


def _derivatives(trees: Iterable[Expr], names: Sequence[str]) -> Matrix:
    matrix = zeros(len(trees := list(trees)), len(names))
    for entry in jacobian(trees, names):
        matrix[entry.row, entry.column] = entry.value
    return matrix


def _phase(system: System, sums: Sequence[StratumSum], mean: Matrix, Q: Matrix, shared: Any = ()) -> Phase:
    states = [state.name for state in system.states]
    J, J_sums = _derivatives(mean, states), _derivatives(mean, [each.name for each in sums])
    return Phase(sums, mean, J, J_sums, _derivatives((each.term for each in sums), states), Q, shared)


def _moves(system: System) -> Phase:
    after = vector(state.update or symbol(state.name) for state in system.states)
    for move, expected in zip(system.moves, system.expected, strict=True):
        after += _change(system, move) * expected
    emptied = {at: PERIOD_OPENS for at, state in enumerate(system.states) if state.tally_of}
    emptied |= {stream.counter: window_opens(stream) for stream in system.streams if stream.counter is not None}
    for at, opens in emptied.items():
        after[at] = _scaled(after[at], symbol(system.states[at].name), 1 - symbol(opens))

    at_mean = np.vectorize(system.without_noise, otypes=[object])
    mean, Q, shared = at_mean(after), at_mean(_multinomial_covariance(system)), []
    for noise in system.noises:
        G = at_mean(_derivatives(after, [noise.name])[:, 0])
        if noise.shared and system.model.n_strata > 1:
            shared.append((G, noise.variance))
        else:
            _add_outer(Q, noise.variance, G)
    for transfer in system.transfers:  # See `_transfers`.
        Q[transfer.source, transfer.source] -= mean[transfer.source]
    return _phase(system, system.sums, mean, Q, shared)


def _scaled(tree: Expr, state: Expr, factor: Expr) -> Expr:
    return rewrite(tree, lambda node: factor * node if node is state else node)


def _multinomial_covariance(system: System) -> Matrix:
    """What the moves would add as Poisson counts, less x m mᵀ for each source of x people who each cause a change m."""
    size = len(system.states)
    Q, by_each = zeros(size, size), zeros(size, size)
    for move, expected in zip(system.moves, system.expected, strict=True):
        _add_outer(Q, expected, change := _change(system, move))
        if move.source is not None:
            by_each[move.source] += change * move.probability
    for state, mean_change in zip(system.states, by_each, strict=True):
        _add_outer(Q, -symbol(state.name), mean_change)
    return Q


def _add_outer(Q: Matrix, factor: Expr, v: Matrix) -> None:
    """Only the upper triangle is ever read."""
    present = [at for at, entry in enumerate(v) if entry is not ZERO]
    Q[np.ix_(present, present)] += np.outer(v[present] * factor, v[present])


def _transfers(system: System) -> Phase:
    """Sending x people by the matrix M adds diag(M x) − M diag(x) Mᵀ to the covariance.

    The first part is this phase's Q. The second comes from taking x off their variance before they set out.
    """
    mean = vector(symbol(state.name) for state in system.states)
    sums: list[StratumSum] = []
    Q = zeros(len(mean), len(mean))
    for transfer in system.transfers:
        sums.append(StratumSum(f"#transfer {len(sums)}", transfer.matrix, symbol(system.states[transfer.source].name)))
        mean[transfer.source] = ZERO
        mean[transfer.target] += symbol(sums[-1].name)
        Q[transfer.target, transfer.target] += symbol(sums[-1].name)
    return _phase(system, sums, mean, Q)
