"""Statements. A *place* is an entry of an array, and the expressions hold no symbols but places and loop indices."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from lawpal_stan._description.expressions import ZERO, Expr, symbol
from lawpal_stan._filter.compiler.memory import Array, Index, Memory

Assignments = dict[Expr, Expr]


@dataclass(frozen=True)
class Assign:
    """All the values are computed first. Then the `sets` are stored, and the `adds` are added to their places."""

    sets: Assignments = field(default_factory=dict)
    adds: Assignments = field(default_factory=dict)
    push: Sequence[Expr] = ()  # values to leave on the tape
    pop: Sequence[Expr] = ()  # values to take from the tape, in place of computing them


@dataclass(frozen=True)
class Loop:
    """With several `lanes`, that many iterations run at once, so they must be independent apart from what they add."""

    index: Expr
    start: Expr
    stop: Expr
    body: Sequence[Statement]
    lanes: int = 1
    backward: bool = False
    rewinds: bool = False  # whether each iteration finds the tape as the first did


@dataclass(frozen=True)
class If:
    """The body runs if the test is above zero in any lane. The test depends on data alone."""

    test: Expr
    body: Sequence[Statement]


@dataclass(frozen=True)
class Save:
    """From here back, the reverse pass finds the array as it is now. That is cheaper than taping each read of it."""

    array: Array


Statement = Assign | Loop | If | Save


class Builder:
    """Records statements, nested as the `with` blocks are."""

    def __init__(self, memory: Memory) -> None:
        self.memory = memory
        self._open: list[list[Statement]] = [[]]

    def emit(self, *statements: Statement) -> None:
        self._open[-1].extend(statements)

    def assign(self, sets: Assignments, adds: Assignments | None = None) -> None:
        sets = {place: value for place, value in sets.items() if value is not place}
        self.emit(Assign(sets, {place: value for place, value in (adds or {}).items() if value is not ZERO}))

    def add(self, adds: Assignments) -> None:
        self.assign({}, adds)

    def clear(self, array: Array) -> None:
        with self.loop(array.size, lanes=4) as at:
            self.assign({array[at]: ZERO})

    def save(self, *arrays: Array) -> None:
        self.emit(*map(Save, arrays))

    @contextmanager
    def recording(self) -> Iterator[list[Statement]]:
        """Collect statements without emitting them."""
        body: list[Statement] = []
        self._open.append(body)
        yield body
        self._open.pop()

    @contextmanager
    def loop(
        self, stop: Index, *, start: Index = 0, lanes: int = 1, index: Expr | None = None, **options: bool
    ) -> Iterator[Expr]:
        """The number of iterations is a multiple of `lanes`."""
        index = index or symbol(f"@index {len(self._open)}")
        with self.recording() as body:
            yield index
        self.emit(Loop(index, ZERO + start, ZERO + stop, body, lanes, **options))

    @contextmanager
    def when(self, test: Expr) -> Iterator[None]:
        with self.recording() as body:
            yield
        self.emit(If(test, body))


@dataclass(frozen=True, eq=False)
class Routine:
    memory: Memory
    statements: Sequence[Statement]
    result: Expr  # a place


def tape_size(statements: Sequence[Statement], lanes: int = 1) -> int:
    """The most that the statements leave on the tape. A loop that leaves anything has a fixed length."""
    size = 0
    for statement in statements:
        match statement:
            case Assign(push=values):
                size += lanes * sum(value.width for value in values)
            case If(body=body):
                size += tape_size(body, lanes)
            case Loop(body=body, start=start, stop=stop) if each := tape_size(body, lanes * statement.lanes):
                assert start.op == stop.op == "number"
                size += each * int(stop.value - start.value) // statement.lanes
    return size
