"""Turns expressions and random draws into instructions for the machine.

A `Tape` records what one step does to a particle, and an `Assembly` makes several tapes ready to run. A part of an
expression that is the same for all particles gets no arithmetic instructions. It becomes an *input*, which NumPy
computes in advance for every step at once.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from lawpal_stan._base.arrays import Floats, Ints
from lawpal_stan._description.expressions import OPERATIONS, ZERO, Evaluator, Expr, symbol, walk
from lawpal_stan._description.families.special import exp, log
from lawpal_stan._filter.compiler.c_library import function_address
from lawpal_stan._simulation.particle.machine import INSTRUCTIONS, Op, SharedArrays

# This starts the name of each symbol whose value differs between particles. No name in a model can start so.
_PER_PARTICLE = "%"


class _Line(NamedTuple):
    """An instruction before registers are assigned. Its result is known by its position on the tape."""

    op: Op
    uses: tuple[int, ...] = ()  # the lines whose results are its arguments
    input: Expr | str | None = None  # a tree that all particles share, or the name of a shared array
    places: tuple[int, ...] = ()  # a row of the particles, or a column of the array for each of `uses`
    address: int = 0  # of the C function that it calls


class Tape:
    """A recording of instructions. A method that has a result returns a symbol for it, to use in later expressions."""

    def __init__(self) -> None:
        self.lines: list[_Line] = []
        self._line_of: dict[Expr, int] = {}

    def read(self, row: int) -> Expr:
        """Record reading a row of the particles."""
        return self._add(_Line(Op.READ, places=(row,)))

    def write(self, row: int, value: Expr) -> None:
        """Record writing a value to a row of the particles."""
        self._add(_Line(Op.WRITE, (self._computed(value),), places=(row,)))

    def draw(self, op: Op, *arguments: Expr) -> Expr:
        """Record a random draw for each particle, from the distribution that `op` names."""
        return self._add(_Line(op, tuple(map(self._computed, arguments))))

    def dot(self, array: str, first: int, vector: Sequence[Expr]) -> Expr:
        """Record the dot product of a vector with the columns of a shared array from `first` on."""
        used = {first + at: self._computed(entry) for at, entry in enumerate(vector) if entry is not ZERO}
        return self._add(_Line(Op.DOT, tuple(used.values()), array, tuple(used))) if used else ZERO

    def let(self, value: Expr) -> Expr:
        """Record computing a value at this point, so that its parts' registers are freed and later trees stay small."""
        return value if _is_shared(value) else self._named(self._computed(value))

    def sum(self, terms: Iterable[Expr]) -> Expr:
        """Record a sum one term at a time.

        One tree for thousands of terms would be slow to build, because each node lists all the symbols beneath it.
        """
        return reduce(lambda total, term: self.let(total + term), terms, ZERO)

    def _add(self, line: _Line) -> Expr:
        return self._named(self._append(line))

    def _append(self, line: _Line) -> int:
        self.lines.append(line)
        return len(self.lines) - 1

    def _named(self, line: int) -> Expr:
        name = symbol(f"{_PER_PARTICLE}{line}")
        self._line_of[name] = line
        return name

    def _computed(self, tree: Expr) -> int:
        """Record whatever part of a tree is not on the tape yet, and return the line of its result."""
        for node in walk([tree], stop=lambda node: node in self._line_of or _is_shared(node)):
            if node not in self._line_of:
                self._line_of[node] = self._operation(node)
        return self._line_of[tree]

    def _operation(self, node: Expr) -> int:
        """Record the instructions for a node whose arguments are computed, and return the line of its result."""
        if _is_shared(node):
            return self._append(_Line(Op.FILL, input=node))
        uses = tuple(self._line_of[arg] for arg in node.args)
        if node.op in INSTRUCTIONS:
            return self._append(_Line(INSTRUCTIONS[node.op], uses))
        if formula := OPERATIONS[node.op].formula:
            return self._computed(formula(*node.args))
        if node.op == "pow" and not (node.args[1].op == "number" and node.args[1].value.is_integer()):
            # Lowering keeps such a base above zero, so the vectorised exp and log can replace the C library's pow.
            base, exponent = node.args
            return self._computed(exp(exponent * log(base)))
        if len(uses) > 2:
            raise NotImplementedError(f'"{node.op}" has more than two arguments. Give its row of OPERATIONS a formula.')
        op = Op.C_UNARY if len(uses) == 1 else Op.C_BINARY
        return self._append(_Line(op, uses, address=function_address(node.op)))


def _is_shared(tree: Expr) -> bool:
    """Return whether a tree has the same value for all particles."""
    return not any(name.startswith(_PER_PARTICLE) for name in tree.symbols)


class RunningSum:
    """A sum, such as a log weight, that is added to as a step is recorded. `value` is the sum so far."""

    def __init__(self, tape: Tape, start: Expr = ZERO) -> None:
        self._tape, self.value = tape, start

    def add(self, term: Expr) -> None:
        self.value = self._tape.let(self.value + term)


class Listing(NamedTuple):
    """The instructions of several tapes, end to end, as arrays that compiled code can read."""

    instructions: Ints  # rows of (operation, result, a, b, c)
    edges: Ints  # the row at which each tape starts, and then the number of rows
    terms: Ints  # rows of (column, register), for `Op.DOT`


class Assembly:
    """Several tapes, ready to run: `code` has their instructions, and `inputs` computes what those read."""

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
        """Compute the inputs from the values of the symbols, and pack them with the named arrays.

        The first axis of each symbol and array is the step, or has the length 1.
        """
        values: dict[Any, Any] = {**arrays, **dict(zip(self._trees, self._evaluate(symbols), strict=True))}
        parts = [np.atleast_1d(values[each]) for each in self._inputs]
        sizes, lengths = np.array([(part.size, len(part)) for part in parts]).T
        numbers = np.concatenate(parts, axis=None, dtype=float)
        return SharedArrays(numbers, starts=sizes.cumsum() - sizes, strides=np.where(lengths > 1, sizes // lengths, 0))

    def _assembled(self, lines: Sequence[_Line]) -> Ints:
        """Return the instructions for the lines that are needed. A register is reused once its last reader has run."""
        last_use = _last_uses(lines)
        register: dict[int, int] = {}
        free: list[int] = []
        instructions, n_registers = [], 0
        for at in sorted(last_use):
            line = lines[at]
            # The result takes its register before the arguments give up theirs. If they overlapped, the compiled loop
            # would fall back from its vectorised form to one that takes a particle at a time.
            if free:
                register[at] = free.pop()
            else:
                register[at], n_registers = n_registers, n_registers + 1
            operands = self._operands(line, [register[used] for used in line.uses])
            instructions.append([line.op, register[at], *operands])
            free += [register[done] for done in sorted({*line.uses, at}) if last_use[done] == at]
        self.n_registers = max(self.n_registers, n_registers)
        return np.array(instructions, dtype=np.int64)

    def _operands(self, line: _Line, registers: list[int]) -> list[int]:
        """Return the a, b and c of a line's instruction, as `Op` describes them. Those that it does not use are 0."""
        if line.address:
            return [registers[0], registers[-1], line.address]
        if line.input is None:
            operands = [*registers, *line.places]
            return operands + [0] * (3 - len(operands))
        first = len(self._terms)
        self._terms += zip(line.places, registers, strict=True)
        return [self._inputs.setdefault(line.input, len(self._inputs)), first, len(self._terms)]


def _last_uses(lines: Sequence[_Line]) -> dict[int, int]:
    """Return the last reader of each line that leads to a write to the particles. The other lines are not needed."""
    last_use = {at: at for at, line in enumerate(lines) if line.op == Op.WRITE}
    for at in reversed(range(len(lines))):
        if at in last_use:
            for used in lines[at].uses:
                last_use.setdefault(used, at)
    return last_use
