"""One step of a system, made linear at the mean of a stratum's states.

A step has one or two *phases*: the moves between compartments, and any transfers between strata. Each is described by
its mean, its derivatives and the covariance that it adds, which is all that the filter needs to know of it.
"""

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
    """A phase of a step, as a linear map with noise.

    A small change δ in the states before it becomes J δ + J_sums (M T δ) after it, where M is the matrix by which each
    sum mixes the strata.
    """

    sums: Sequence[StratumSum]  # the sums over strata that it uses
    mean: Matrix  # of the states afterwards
    J: Matrix  # (state, state): the derivatives of `mean` by the states
    J_sums: Matrix  # (state, sum): the derivatives of `mean` by the sums
    T: Matrix  # (sum, state): the derivatives of the sums' terms by the states
    Q: Matrix  # (state, state): the covariance of the noise that a stratum has to itself
    shared: Sequence[tuple[Matrix, Expr]]  # for each noise that all strata share: the derivatives by it, its variance


def phases(system: System) -> list[Phase]:
    """Return the phases of a step: the moves, and then the transfers if there are any."""
    return [_moves(system), *([_transfers(system)] if system.transfers else [])]


def vector(entries: Iterable[Expr]) -> Matrix:
    return np.array(list(entries), dtype=object)


def zeros(*shape: int) -> Matrix:
    return np.full(shape, ZERO, dtype=object)


def _change(system: System, move: Move) -> Matrix:
    """Return what one person's move adds to each state."""
    return vector(number((at in move.targets) - (at == move.source)) for at in range(len(system.states)))


def _derivatives(trees: Iterable[Expr], names: Sequence[str]) -> Matrix:
    """Return the matrix of the derivatives of the trees by the named symbols."""
    trees = list(trees)
    matrix = zeros(len(trees), len(names))
    for entry in jacobian(trees, names):
        matrix[entry.row, entry.column] = entry.value
    return matrix


def _phase(system: System, sums: Sequence[StratumSum], mean: Matrix, Q: Matrix, shared: Any = ()) -> Phase:
    """Return the phase with this mean and noise, and the derivatives that follow from the mean."""
    states = [state.name for state in system.states]
    J, J_sums = _derivatives(mean, states), _derivatives(mean, [each.name for each in sums])
    return Phase(sums, mean, J, J_sums, _derivatives((each.term for each in sums), states), Q, shared)


def _moves(system: System) -> Phase:
    """Return the phase in which people move and the real states are updated."""
    after = vector(state.update or symbol(state.name) for state in system.states)
    for move, expected in zip(system.moves, system.expected, strict=True):
        after += _change(system, move) * expected
    # A tally or a counter forgets its old value in the step that opens its period or window.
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
    """Return the tree with `factor` × `state` wherever it has that state."""
    return rewrite(tree, lambda node: factor * node if node is state else node)


def _multinomial_covariance(system: System) -> Matrix:
    """Return the covariance that the moves add to the states.

    It is what they would add as independent Poisson counts, less x m mᵀ for each source of x people. There m is the
    mean change in the states that one of those people causes.
    """
    size = len(system.states)
    Q, mean_changes = zeros(size, size), zeros(size, size)
    for move, expected in zip(system.moves, system.expected, strict=True):
        change = _change(system, move)
        _add_outer(Q, expected, change)
        if move.source is not None:
            mean_changes[move.source] += change * move.probability
    for state, mean_change in zip(system.states, mean_changes, strict=True):
        _add_outer(Q, -symbol(state.name), mean_change)
    return Q


def _add_outer(Q: Matrix, factor: Expr, v: Matrix) -> None:
    """Add factor × v vᵀ to Q, skipping the entries of v that are zero."""
    present = [at for at, entry in enumerate(v) if entry is not ZERO]
    Q[np.ix_(present, present)] += np.outer(v[present] * factor, v[present])


def _transfers(system: System) -> Phase:
    """Return the phase in which people are sent between strata.

    Sending x people by the matrix M adds diag(M x) − M diag(x) Mᵀ to the covariance. The first term is this phase's Q.
    The second arises because `_moves` has taken x off their variance, and this phase multiplies that by M on both
    sides.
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
