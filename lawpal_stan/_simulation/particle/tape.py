"""From expressions and random draws to the machine's instructions.

Whatever is the same for all particles becomes an *input*, which NumPy computes for every step at once.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from lawpal_stan._base.arrays import Floats, Ints
from lawpal_stan._description.expressions import ZERO, Evaluator, Expr, select, symbol, walk
from lawpal_stan._description.families.special import exp, expm1, log
from lawpal_stan._simulation.particle.machine import Op, SharedArrays

_OWN = "%"  # starts the symbols that differ between particles. A model's own symbols cannot

_OPS = {"+": Op.ADD, "-": Op.SUBTRACT, "*": Op.MULTIPLY, "/": Op.DIVIDE} | {op.name.lower(): op for op in Op}

#: The operations that the machine makes out of others.
_COMPOSED: dict[str, Callable[..., Expr]] = {
    "neg": lambda a: a / -1,
    "reciprocal": lambda a: 1 / a,
    "leave": lambda a: -expm1(-a),
    "step": lambda a: select(-a, 0, 1),
    "logit": lambda a: log(a / (1 - a)),
    "inv_logit": lambda a: 1 / (1 + exp(-a)),
}


class _Line(NamedTuple):
    """An instruction whose result is known by the number of its line."""

    op: Op
    uses: tuple[int, ...] = ()
    input: Expr | str | None = None  # a tree, or the name of an array
    places: tuple[int, ...] = ()  # a row of the particles, or a column for each of `uses`


class Tape:
    """Each method adds instructions, and returns a symbol for their result."""

    def __init__(self) -> None:
        self.lines: list[_Line] = []
        self._line_of: dict[Expr, int] = {}

    def read(self, row: int) -> Expr:
        return self._add(_Line(Op.READ, places=(row,)))

    def write(self, row: int, value: Expr) -> None:
        self._add(_Line(Op.WRITE, (self._computed(value),), places=(row,)))

    def draw(self, op: Op, *arguments: Expr) -> Expr:
        return self._add(_Line(op, tuple(map(self._computed, arguments))))

    def dot(self, array: str, first: int, vector: Sequence[Expr]) -> Expr:
        """The product of a vector with an array's columns from `first` on."""
        used = {first + at: self._computed(entry) for at, entry in enumerate(vector) if entry is not ZERO}
        return self._add(_Line(Op.DOT, tuple(used.values()), array, tuple(used))) if used else ZERO

    def let(self, value: Expr) -> Expr:
        """Compute it now. That frees its parts' registers, and keeps later trees small."""
        return value if _is_shared(value) else self._named(self._computed(value))

    def sum(self, terms: Iterable[Expr]) -> Expr:
        """One tree for thousands of terms would list all their symbols at each of its nodes."""
        return reduce(lambda total, term: self.let(total + term), terms, ZERO)

    def _add(self, line: _Line) -> Expr:
        self.lines.append(line)
        return self._named(len(self.lines) - 1)

    def _named(self, line: int) -> Expr:
        self._line_of[name := symbol(f"{_OWN}{line}")] = line
        return name

    def _computed(self, tree: Expr) -> int:
        for node in walk([tree], stop=lambda node: node in self._line_of or _is_shared(node)):
            if node not in self._line_of:
                self._line_of[node] = self._operation(node)
        return self._line_of[tree]

    def _operation(self, node: Expr) -> int:
        if _is_shared(node):
            self.lines.append(_Line(Op.FILL, input=node))
        elif node.op in _COMPOSED:
            return self._computed(_COMPOSED[node.op](*node.args))
        elif node.op == "pow" and not (node.args[1].op == "number" and node.args[1].value.is_integer()):
            return self._computed(exp(node.args[1] * log(node.args[0])))  # Lowering keeps such a base above zero.
        else:
            self.lines.append(_Line(_OPS[node.op], tuple(self._line_of[arg] for arg in node.args)))
        return len(self.lines) - 1


def _is_shared(tree: Expr) -> bool:
    return not any(name.startswith(_OWN) for name in tree.symbols)


class Total:
    """A running sum."""

    def __init__(self, tape: Tape, start: Expr = ZERO) -> None:
        self._tape, self.value = tape, start

    def add(self, term: Expr) -> None:
        self.value = self._tape.let(self.value + term)


class Listing(NamedTuple):
    """Several tapes, end to end."""

    instructions: Ints
    edges: Ints  # where each starts, and where the last ends
    terms: Ints  # rows of (column, register)


class Assembly:
    """Tapes that are ready to run."""

    def __init__(self, tapes: Iterable[Tape]) -> None:
        self._inputs: dict[Expr | str, int] = {}
        self._terms: list[tuple[int, int]] = []
        self.n_registers = 1
        parts = [self._assembled(tape.lines) for tape in tapes]
        edges = np.cumsum([0, *map(len, parts)])
        self.code = Listing(np.concatenate(parts), edges, np.array(self._terms, dtype=np.int64).reshape(-1, 2))
        self._trees = [each for each in self._inputs if isinstance(each, Expr)]
        self._evaluate = Evaluator(self._trees)
        #: The symbols that `inputs` needs.
        self.symbols = frozenset().union(*(tree.symbols for tree in self._trees))

    def inputs(self, symbols: Mapping[str, Any], arrays: Mapping[str, Floats]) -> SharedArrays:
        """The first axis of each symbol and array is the step, or has the length 1."""
        values: dict[Any, Any] = {**arrays, **dict(zip(self._trees, self._evaluate(symbols), strict=True))}
        parts = [np.atleast_1d(values[each]) for each in self._inputs]
        sizes, lengths = np.array([(part.size, len(part)) for part in parts]).T
        numbers = np.concatenate(parts, axis=None, dtype=float)
        return SharedArrays(numbers, sizes.cumsum() - sizes, sizes // lengths * (lengths > 1))

    def _assembled(self, lines: Sequence[_Line]) -> Ints:
        """Drop the lines that nothing needs, and use each register again once its last reader has run."""
        last_use = {at: at for at, line in enumerate(lines) if line.op == Op.WRITE}
        for at in reversed(range(len(lines))):
            for used in lines[at].uses if at in last_use else ():
                last_use.setdefault(used, at)
        register: dict[int, int] = {}
        free: list[int] = []
        rows, taken = [], 0
        for at in sorted(last_use):
            # A result never overwrites its own argument, since the compiler would then not use its vectorised loop.
            register[at], taken = (free.pop(), taken) if free else (taken, taken + 1)
            operands = self._operands(lines[at], [register[used] for used in lines[at].uses])
            rows.append([lines[at].op, register[at], *operands, 0, 0, 0][:5])
            free += [register[done] for done in sorted({*lines[at].uses, at}) if last_use[done] == at]
        self.n_registers = max(self.n_registers, taken)
        return np.array(rows, dtype=np.int64)

    def _operands(self, line: _Line, registers: list[int]) -> list[int]:
        if line.input is None:
            return [*registers, *line.places]
        first = len(self._terms)
        self._terms += zip(line.places, registers, strict=True)
        return [self._inputs.setdefault(line.input, len(self._inputs)), first, len(self._terms)]
