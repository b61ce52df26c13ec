"""The covariance P, held as a small matrix for each stratum or as one large one.

Both do the same three things:

    predict   P ← J P Jᵀ + Q
    project   c = P g, for a signal with the gradient g
    correct   mean ← mean + c × shift, and P ← P − c cᵀ × shrink
"""

import itertools
from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np

from lawpal_stan._description.expressions import TINY, ZERO, Expr, add_all, select
from lawpal_stan._description.families.special import maximum, minimum, sqrt
from lawpal_stan._filter.compiler.memory import Array, Index, round_up
from lawpal_stan._filter.compiler.program import Assignments
from lawpal_stan._filter.kernel.bindings import STRATUM
from lawpal_stan._filter.kernel.phases import Matrix, Phase, vector, zeros
from lawpal_stan._filter.kernel.schedule import SYMMETRISE
from lawpal_stan._filter.kernel.tracer import Tracer, own, paired

#: Opens a block for each stratum that a signal comes from: all of them, or just the present one.
Scope = Callable[[], AbstractContextManager[object]]


def moved(x: Expr, change: Expr) -> Expr:
    """x + change, eased so that it stays positive: the twin of `lawpal_move`."""
    plain, cushion = x + change, (0.01 * minimum(change, 0)) ** 2
    return maximum(plain, 0) + 0.5 * cushion / (sqrt(plain**2 + cushion + TINY**2) + maximum(plain, -plain))


class WithinStrata:
    """Exact where nothing couples the strata. Otherwise, what a stratum receives from the others counts as noise."""

    def __init__(self, code: Tracer) -> None:
        self._code, size = code, len(code.system.states)
        self._upper = np.triu_indices(size)
        self.array = code.by_stratum(len(self._upper[0]))
        self.P = zeros(size, size)
        self.P[self._upper] = self.P.T[self._upper] = own(self.array)
        self.c = zeros(size)

    def setting(self, P: Matrix) -> Assignments:
        return paired(own(self.array), P[self._upper])

    def predict(self, phase: Phase, along_with: Assignments) -> None:
        code = self._code
        to_itself = vector(code.bindings.matrix(each.matrix, STRATUM, STRATUM) for each in phase.sums)
        J, Q = phase.J, phase.Q + sum(np.outer(G * variance, G) for G, variance in phase.shared)
        if phase.sums:
            J = J + (phase.J_sums * to_itself) @ phase.T
            Q = Q + phase.J_sums @ self._from_others(phase, to_itself) @ phase.J_sums.T
        with code.each_stratum():
            code.assign({**along_with, **self.setting(J @ self.P @ J.T + Q)})

    def _from_others(self, phase: Phase, to_itself: Matrix) -> Matrix:
        """The covariance of the sums, without each stratum's own terms."""
        code, n_sums = self._code, len(phase.sums)
        of_terms, of_sums = code.by_stratum(n_sums**2, stable=True), code.by_stratum(n_sums**2)
        terms = phase.T @ self.P @ phase.T.T
        with code.each_stratum():
            code.assign(paired(own(of_terms), terms) | paired(own(of_sums), -terms * np.outer(to_itself, to_itself)))
        with code.each_stratum(), code.loop(code.partition.size) as j:
            weights = vector(code.bindings.matrix(each.matrix, STRATUM, j) for each in phase.sums)
            theirs = vector(of_terms[row, j] for row in range(n_sums**2))
            code.add(paired(own(of_sums), np.outer(weights, weights).ravel() * theirs))
        code.save(of_terms)
        return own(of_sums).reshape(n_sums, n_sums)

    def project(self, g: Matrix, scope: Scope) -> None:
        self.c = self.P @ g

    def correct(self, shift: Expr, shrink: Expr, scope: Scope) -> None:
        code, c = self._code, self.c
        means = [
            mean + change if state.effect else moved(mean, change)
            for state, mean, change in zip(code.system.states, own(code.mean), c * shift, strict=True)
        ]
        with scope():
            code.assign({**paired(own(code.mean), means), **self.setting(self.P - np.outer(c * shrink, c))})


class Dense:
    """Row i × strata + k is state i in stratum k, as in the means. J is not formed: its entries combine whole rows."""

    def __init__(self, code: Tracer) -> None:
        self._code, n_states = code, len(code.system.states)
        self._size = size = round_up(n_states * code.partition.size, 4)
        self.array, self._transposed = code.memory.variable(size, size), code.memory.variable(size, size)
        self.P = np.array(
            [[self.array[_row(code, i), _row(code, j)] for j in range(n_states)] for i in range(n_states)]
        )
        self.cross, self._scaled = code.memory.variable(size, stable=True), code.memory.variable(size, stable=True)
        self.c = vector(self.cross[_row(code, i)] for i in range(n_states))
        signed = np.repeat([bool(state.effect) for state in code.system.states], code.partition.size)
        self._signed = (
            code.memory.table(lambda data: np.pad(signed, (0, size - len(signed)))[None]) if signed.any() else None
        )

    def setting(self, P: Matrix) -> Assignments:
        return {place: value for place, value in paired(self.P, _symmetric(P)).items() if value is not ZERO}

    def predict(self, phase: Phase, along_with: Assignments) -> None:
        code = self._code
        kept = _Kept(code, [phase.J, phase.J_sums, phase.T, _symmetric(phase.Q), *(G for G, _ in phase.shared)])
        J, J_sums, T, Q, *shared = kept.matrices
        with code.each_stratum():
            code.assign({**along_with, **kept.assignments})
        self._multiply(phase, J, J_sums, T, self.array, self.array)
        self._transpose()
        self._multiply(phase, J, J_sums, T, self._transposed, self.array)
        with code.each_stratum():
            code.add(paired(self.P, Q))
        for G, (_, variance) in zip(shared, phase.shared, strict=True):
            with code.each_stratum():
                code.assign(paired(self.c, G))
            with code.loop(1, index=STRATUM):
                self._add_outer(variance)
        code.save(kept.array)
        # Rounding leaves P lopsided. No count corrects that part, so it would grow with the epidemic.
        with code.when(code.known(SYMMETRISE)):
            self._transpose()
            with code.loop(self._size**2, lanes=4) as at:
                code.assign({self.array[at]: 0.5 * (self.array[at] + self._transposed[at])})

    def _columns(self, registers: int = 1) -> AbstractContextManager[Expr]:
        """A loop along the rows, in the widest vectors of which so many fit in the processor's registers."""
        widths = range(4, max(min(24 // registers, 20), 4) + 1, 4)
        return self._code.loop(self._size, lanes=max(lanes for lanes in widths if not self._size % lanes))

    def _rows(self, X: Array, column: Expr) -> Matrix:
        return vector(X[_row(self._code, i), column] for i in range(len(self.P)))

    def _multiply(self, phase: Phase, J: Matrix, J_sums: Matrix, T: Matrix, X: Array, result: Array) -> None:
        """result ← J X"""
        code, n_strata = self._code, self._code.partition.size
        terms, sums = (code.memory.variable(len(T), n_strata, self._size, stable=stable) for stable in (True, False))
        for number, each in enumerate(phase.sums):
            with code.each_stratum(), self._columns(len(J)) as column:
                code.assign({terms[number, STRATUM, column]: add_all(T[number] * self._rows(X, column))})
            with code.each_stratum(), self._columns() as column:
                code.assign({sums[number, STRATUM, column]: ZERO})
                with code.loop(n_strata) as j:
                    weight = code.bindings.matrix(each.matrix, STRATUM, j)
                    code.add({sums[number, STRATUM, column]: weight * terms[number, j, column]})
        if any(code.bindings.is_estimated(each.matrix) for each in phase.sums):
            code.save(terms)
        with code.each_stratum(), self._columns(len(J)) as column:
            rows = J @ self._rows(X, column)
            if phase.sums:
                rows += J_sums @ vector(sums[number, STRATUM, column] for number in range(len(T)))
            code.assign(paired(self._rows(result, column), rows))

    def _transpose(self) -> None:
        code = self._code
        with code.loop(self._size // 4) as block, code.loop(self._size, lanes=4) as column:
            rows = [4 * block + row for row in range(4)]
            code.assign({self._transposed[row, column]: self.array[column, row] for row in rows})

    def project(self, g: Matrix, scope: Scope) -> None:
        code = self._code
        kept = _Kept(code, [g])
        code.clear(self.cross)
        with scope():
            code.assign(kept.assignments)
            with self._columns() as column:
                code.add({self.cross[column]: add_all(kept.matrices[0] * self._rows(self.array, column))})
            code.save(kept.array)

    def correct(self, shift: Expr, shrink: Expr, scope: Scope) -> None:
        code = self._code
        with code.loop(self._size, lanes=4) as at:
            mean, change = code.mean[at], shift * self.cross[at]
            eased = (
                select(self._signed[at], mean + change, moved(mean, change)) if self._signed else moved(mean, change)
            )
            code.assign({mean: eased})
        self._add_outer(-shrink)

    def _add_outer(self, factor: Expr) -> None:
        """P gains factor × c cᵀ, four rows at a time."""
        code, c, scaled = self._code, self.cross, self._scaled
        with code.loop(self._size, lanes=4) as at:
            code.assign({scaled[at]: factor * c[at]})
        with code.loop(self._size // 4) as block, self._columns(4) as column:
            rows = [4 * block + row for row in range(4)]
            code.add({self.array[row, column]: scaled[row] * c[column] for row in rows})
        code.save(c, scaled)


class _Kept:
    """Matrices whose entries are computed once for each stratum, and read along all its rows."""

    def __init__(self, code: Tracer, matrices: list[Matrix]) -> None:
        entries = dict.fromkeys(itertools.chain.from_iterable(matrix.flat for matrix in matrices))
        varying = [entry for entry in entries if not code.bindings.is_at_hand(entry)]
        self.array = code.by_stratum(len(varying), stable=True)
        self.assignments = paired(own(self.array), varying)
        places = dict(zip(varying, own(self.array), strict=True))
        self.matrices = [vector(places.get(x, x) for x in matrix.flat).reshape(matrix.shape) for matrix in matrices]


def _row(code: Tracer, state: int) -> Index:
    return state * code.partition.size + STRATUM


def _symmetric(upper: Matrix) -> Matrix:
    return np.where(np.tri(len(upper), dtype=bool), upper.T, upper)
