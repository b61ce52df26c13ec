"""What each symbol stands for in the traced program.

Each piece of an expression is computed as seldom as it can be: by NumPy if the data decide it, once for each evaluation
if the parameters do, and otherwise at each step.
"""

from collections.abc import Mapping

import numpy as np

from lawpal_stan._base.arrays import Floats
from lawpal_stan._description.expressions import Expr, add_all, call, evaluate, symbol, walk
from lawpal_stan._description.parts import CONTACT_ENTRIES, Effect
from lawpal_stan._description.system import System
from lawpal_stan._filter.compiler.memory import Array, Index, Memory, is_load
from lawpal_stan._filter.compiler.program import Builder
from lawpal_stan._filter.kernel.partition import Partition
from lawpal_stan._filter.kernel.schedule import (
    PERIOD,
    PERIOD_CLOSES,
    PERIOD_OPENS,
    SYMMETRISE,
    Data,
    first_entry,
    observed,
    present,
    window_closes,
    window_opens,
)

#: The indices of the loops over time and over strata.
STEP, STRATUM = symbol("@step"), symbol("@stratum")

#: A symbol that is 1 in the model's own strata, and 0 in the copies that fill a vector.
IS_OWN = "##is own"

_CHEAP = ("+", "-", "*", "neg")


class Bindings:
    """Turns expressions in symbols into expressions in places, for the step `STEP` and the stratum `STRATUM`."""

    def __init__(
        self, memory: Memory, system: System, partition: Partition, bases: Mapping[str, tuple[int, bool]]
    ) -> None:
        """`bases` has, for each sampled effect, how many knots it blends and whether they are running sums."""
        self._memory, self._partition, self._bases = memory, partition, bases
        streams, model = system.streams, system.model
        self._estimated = {parameter.name for parameter in model.estimated}
        self._effects = {effect.unit: effect for effect in model.effects if effect.name in bases}
        observations = {name(stream) for stream in streams for name in (observed, present)}
        windows = {name(stream) for stream in streams for name in (window_opens, window_closes)}
        self._timed = system.timed | observations | windows | {PERIOD, PERIOD_OPENS, PERIOD_CLOSES, SYMMETRISE}
        self._stratified = system.stratified | observations
        self._moving = set(self._effects)
        self._bound: dict[Expr, Expr] = {}
        self._steady: dict[Expr, Expr] = {}
        self._knots: dict[Effect, tuple[Array, Expr]] = {}
        self._matrices: dict[str, Array] = {}
        is_own = np.arange(partition.n_parts * partition.width) < partition.n_strata
        self._bound[symbol(IS_OWN)] = self._memory.table(lambda data: is_own.reshape(-1, partition.width))[STRATUM]

    def define(self, name: str, place: Expr) -> None:
        """Say where the recursion keeps the value of a symbol."""
        self._moving.add(name)
        self._bound[symbol(name)] = place

    def bind(self, tree: Expr) -> Expr:
        for node in walk([tree], stop=lambda node: node in self._bound or self._is_whole(node)):
            if node in self._bound:
                continue
            if is_load(node) or not node.symbols:
                self._bound[node] = node
            elif not self._is_whole(node):
                self._bound[node] = call(node.op, *map(self._bound.__getitem__, node.args))
            elif node.name in self._effects:
                self._bound[node] = self._path(self._effects[node.name])
            else:
                self._bound[node] = self._column(node) if self._is_known(node) else self._keep(node)
        return self._bound[tree]

    def is_at_hand(self, tree: Expr) -> bool:
        """Whether it costs next to nothing to compute, and the reverse pass need not be told its value."""
        return self._is_steady(tree) or self._is_known(tree)

    def is_estimated(self, matrix: str) -> bool:
        return matrix == "contact" and CONTACT_ENTRIES in self._estimated

    def matrix(self, name: str, k: Index, j: Index) -> Expr:
        """The weight of stratum j in the sum for stratum k."""
        partition = self._partition
        if name not in self._matrices:
            if self.is_estimated(name):
                self._matrices[name] = self._memory.variable(partition.size, partition.width, stable=True)
            else:
                self._matrices[name] = self._memory.table(
                    lambda data: partition.split(data.problem.matrix(name, {})[0].T), partition.width
                )
        return self._matrices[name][j, k]

    def prepare(self, code: Builder) -> None:
        """Emit what must be computed before the first step, for everything that has been bound."""
        partition = self._partition
        with code.loop(partition.width, lanes=partition.lanes, index=STRATUM):
            found: dict[Expr, Expr] = {}
            for node in walk(self._steady, stop=self._is_known):
                if self._is_known(node):
                    found[node] = self.bind(node)
                elif node.args:
                    found[node] = call(node.op, *map(found.__getitem__, node.args))
                else:
                    found[node] = self._entry(node.name)
            code.assign({place: found[node] for node, place in self._steady.items()})
            for effect, (knots, n_knots) in self._knots.items():
                with code.loop(n_knots) as at:
                    earlier = knots[at, STRATUM] * self._bases[effect.name][1]
                    code.assign({knots[at + 1, STRATUM]: earlier + self._entry(effect.deviates, at)})
            for matrix in (matrix for name, matrix in self._matrices.items() if self.is_estimated(name)):
                pairs = self._memory.table(lambda data: partition.split(data.problem.pair_index.T), partition.width)
                with code.loop(partition.size) as j:
                    code.assign({matrix[j, STRATUM]: self._entry(CONTACT_ENTRIES, pairs[j, STRATUM])})

    def _entry(self, parameter: str, offset: Index = 0) -> Expr:
        return self._memory.theta[self.bind(symbol(first_entry(parameter))) + offset]

    def _is_known(self, node: Expr) -> bool:
        return self._is_steady(node, timed=True) and node.symbols.isdisjoint(self._estimated)

    def _is_steady(self, node: Expr, *, timed: bool = False) -> bool:
        changing = node.symbols & self._moving or (not timed and node.symbols & self._timed)
        return node.width == 1 and not changing and not any(name.startswith("@") for name in node.symbols)

    def _is_whole(self, node: Expr) -> bool:
        """Whether it is bound as one place. Arithmetic on a series is cheaper than another series in memory."""
        if not node.args or is_load(node) or not node.symbols or self._is_steady(node):
            return True
        return self._is_known(node) and node.op not in _CHEAP

    def _column(self, node: Expr) -> Expr:
        partition, timed = self._partition, bool(node.symbols & self._timed)
        by_stratum = partition.n_strata > 1 and (not timed or bool(node.symbols & self._stratified))

        def values(data: Data) -> Floats:
            shape = data.n_steps if timed else 1, partition.n_strata if by_stratum else 1
            table = np.broadcast_to(evaluate(node, data.symbols), shape)
            return partition.split(table) if by_stratum else table[None]

        return self._memory.table(values, partition.width if by_stratum else 1)[STEP * timed, STRATUM * by_stratum]

    def _keep(self, node: Expr) -> Expr:
        self._steady[node] = self._memory.variable(self._partition.width, stable=True)[STRATUM]
        return self._steady[node]

    def _path(self, effect: Effect) -> Expr:
        """A blend of a few knots. A row of zeros comes before them, for a running sum to start from."""
        memory, n_terms = self._memory, self._bases[effect.name][0]
        knots = memory.rows("work", lambda data: data.problem.bases[effect.name].size + 1, self._partition.width)
        index = memory.table(lambda data: data.problem.bases[effect.name].index.T[None] + 1, n_terms)
        weight = memory.table(lambda data: data.problem.bases[effect.name].weight.T[None], n_terms)
        self._knots[effect] = knots, memory.integer(lambda data: data.problem.bases[effect.name].size)
        return add_all(weight[STEP, term] * knots[index[STEP, term], STRATUM] for term in range(n_terms))
