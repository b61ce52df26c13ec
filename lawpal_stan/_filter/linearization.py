"""The model made linear along the filter's path, which is what looking back over the counts needs.

Vectors are on (…, block, row) and matrices on (…, block, row, row), as in `states.py`.
"""

from collections.abc import Mapping
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from lawpal_stan._base.arrays import Floats
from lawpal_stan._description.expressions import ZERO, Evaluator
from lawpal_stan._filter.kernel import Kernel
from lawpal_stan._filter.kernel.phases import Matrix, Phase, phases
from lawpal_stan._filter.states import States, to_blocks

# The particle filter linearises afresh at each value of the parameters.
_phases, _evaluator = lru_cache(maxsize=16)(phases), lru_cache(maxsize=256)(Evaluator)


class Transitions(NamedTuple):
    """On (batch, step, …). A state of `before` + δ becomes `after` + J δ, with noise of the covariance Q."""

    before: Floats
    after: Floats
    J: Floats
    Q: Floats


class Updates(NamedTuple):
    """On (batch, period, stream, turn, …), and zero where there is no count. A block's strata take turns.

    The signal is g · state, and c is its covariance with the state. The mean gained c × shift, and the covariance lost
    c cᵀ × shrink.
    """

    g: Floats
    c: Floats
    shift: Floats  # (…, block)
    shrink: Floats


class Linearization:
    def __init__(self, kernel: Kernel, theta: Floats, symbols: Mapping[str, Any]) -> None:
        self.problem, self.system, self._partition = kernel.data.problem, kernel.data.system, kernel.partition
        self._outputs = kernel.outputs(theta)
        self._symbols = {name: value[None] for name, value in kernel.data.symbols.items()} | dict(symbols)
        self._together = self._partition.dense and self._partition.size > 1
        self.n_blocks = 1 if self._together else self._partition.n_strata

    @cached_property
    def filtered(self) -> States:
        """On (batch, period, …), as each period ends."""
        return States.unpacked(self._outputs, len(self.system.states), self._partition)

    @cached_property
    def updates(self) -> Updates:
        join, n_strata = self._partition.join, self._partition.n_strata
        g, (shift, shrink) = join(self._outputs["gradient"]), np.moveaxis(join(self._outputs["updates"]), 3, 0)
        summed = np.array([stream.summed for stream in self.system.streams])[:, None]
        size, cross = g.shape[-2] * self._partition.size, self._outputs["cross"]
        if self._together:
            in_turn = np.where(summed[..., None], np.eye(n_strata)[:, :1], np.eye(n_strata))  # (stream, turn, k)
            g, c = to_blocks(g[..., None, :, :] * in_turn[:, :, None], 1), cross[:, 0, ..., None, :size]
            return Updates(g, c, shift[..., None], shrink[..., None])
        c = np.moveaxis(cross[..., 0, :size], 1, -2) if self._partition.dense else join(cross).swapaxes(-1, -2)
        shift, shrink = (np.where(summed, each[..., :1], each) for each in (shift, shrink))
        return Updates(*(part[:, :, :, None] for part in (g.swapaxes(-1, -2), c, shift, shrink)))

    def transitions(self, steps: slice = slice(None), *, with_noise: bool = True) -> Transitions:
        """Q is left empty unless it is asked for. Where strata are not filtered together, it has only their own."""
        path = self._partition.join(self._outputs["path"][:, :, steps])
        values = {name: value[:, steps] if value.shape[1] > 1 else value for name, value in self._symbols.items()}
        first, *later = (
            self._through(phase, values, path[:, :, number], with_noise)
            for number, phase in enumerate(_phases(self.system))
        )
        for then in later:
            Q = then.J @ first.Q @ then.J.swapaxes(-1, -2) + then.Q if with_noise else first.Q
            first = Transitions(first.before, then.after, then.J @ first.J, Q)
        return first

    def _through(self, phase: Phase, values: dict[str, Any], before: Floats, with_noise: bool) -> Transitions:
        values = values | {state.name: before[:, :, at] for at, state in enumerate(self.system.states)}
        shape = before[:, :, 0].shape

        def computed(matrix: Matrix) -> Floats:
            """On (batch, step, stratum, *the matrix's shape)."""
            result = np.zeros((*shape, matrix.size))
            places = [at for at, entry in enumerate(matrix.flat) if entry is not ZERO]
            for at, value in zip(places, _evaluator(tuple(matrix.flat[places]))(values), strict=True):
                result[..., at] = value
            return result.reshape(*shape, *matrix.shape)

        weights = [self.problem.matrix(each.matrix, self._symbols)[:, None] for each in phase.sums]
        for each, M in zip(phase.sums, weights, strict=True):
            values[each.name] = (M @ computed(np.array([each.term])))[..., 0]
        J, J_sums, T = self._blocks(computed(phase.J)), computed(phase.J_sums), computed(phase.T)
        for m, M in enumerate(weights):
            J += self._outer(J_sums[..., m], M, T[..., m, :])
        Q = self._blocks(computed(phase.Q)) if with_noise else np.empty(0)
        for G, variance in phase.shared if with_noise else ():
            loading = computed(G) * np.sqrt(computed(np.array([variance])))
            Q += self._outer(loading, np.ones(shape[-1:] * 2), loading)
        after = computed(phase.mean).swapaxes(-1, -2)
        return Transitions(to_blocks(before, self.n_blocks), to_blocks(after, self.n_blocks), J, Q)

    def _blocks(self, each: Floats) -> Floats:
        """From a matrix for each stratum."""
        return self._joined(np.einsum("...kij,kl->...ikjl", each, np.eye(each.shape[-3]))) if self._together else each

    def _outer(self, left: Floats, M: Floats, right: Floats) -> Floats:
        """The entry for state i in stratum k and state j in stratum l is left[k, i] M[k, l] right[l, j]."""
        if self._together:
            return self._joined(np.einsum("...ki,...kl,...lj->...ikjl", left, M, right))
        return np.einsum("...ki,...kk,...kj->...kij", left, M, right)

    @staticmethod
    def _joined(entries: Floats) -> Floats:
        size = entries.shape[-1] * entries.shape[-2]
        return entries.reshape(*entries.shape[:-4], 1, size, size)
