"""A program as LLVM's assembly language. It holds numbers and names of our own, so none of a user's text can reach it.

Every value is a vector: of one entry for each lane, or of that many for each node of a quadrature rule.
"""

import itertools
import struct
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from lawpal_stan._description.expressions import OPERATIONS, ZERO, Expr, derivative, walk
from lawpal_stan._filter.compiler.elementary import COMPOSITE, FOR_VECTORS
from lawpal_stan._filter.compiler.memory import AFTER_WORK, Array, is_load
from lawpal_stan._filter.compiler.program import Assign, If, Loop, Routine, Statement

ENTRY = "lawpal_kernel"

_ARITHMETIC = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv", "neg": "fneg"}
_INTEGER = {"+": "add", "-": "sub", "*": "mul"}
_INTRINSICS = ("sqrt", "floor")
_SPACES = ("theta", "known", "out", "work", "header", *AFTER_WORK)

_Integer = int | str  # a number, or the name of a value


def assembly(program: Routine) -> str:
    """It defines `double lawpal_kernel(theta, known, out, work, int64 part)`."""
    writer = _Writer(program)
    writer.statements(program.statements)
    result = writer.op(f"extractelement <1 x double> {writer.load(program.result)}, i64 0")
    # The spaces are arguments of an inner function, which is the way to say that they do not overlap.
    entry = [*_offset("header", "known", "%known", "%part")]
    for slot, space in enumerate(AFTER_WORK):
        entry += _offset(space, "work", "%header", slot)
    return "\n".join(
        [
            *sorted(writer.declarations),
            f"define internal double @run({', '.join(f'ptr noalias %{space}' for space in _SPACES)}) #0 {{",
            *writer.preamble,
            "store ptr %tape, ptr %top",
            *writer.lines,
            f"ret double {result}\n}}",
            f"define double @{ENTRY}(ptr %theta, ptr %known, ptr %out, ptr %work, i64 %part) nounwind {{",
            *entry,
            f"%result = call double @run({', '.join(f'ptr %{space}' for space in _SPACES)})",
            "ret double %result\n}",
            'attributes #0 = { noinline nounwind "no-builtins" }',
        ]
    )


def _offset(name: str, base: str, table: str, slot: int | str) -> Iterator[str]:
    yield f"%{name}.at = getelementptr double, ptr {table}, i64 {slot}"
    yield f"%{name}.real = load double, ptr %{name}.at"
    yield f"%{name}.whole = fptosi double %{name}.real to i64"
    yield f"%{name} = getelementptr double, ptr %{base}, i64 %{name}.whole"


def _vector(size: int, kind: str = "double") -> str:
    return f"<{size} x {kind}>"


def _constant(values: Iterable[float]) -> str:
    return "<" + ", ".join(f"double 0x{struct.pack('>d', value).hex()}" for value in values) + ">"


def _splat(size: int, integer: int) -> str:
    return f"<{', '.join([f'i64 {integer}'] * size)}>"


class _Writer:
    def __init__(self, program: Routine) -> None:
        self._memory, self._names = program.memory, itertools.count()
        self.lines: list[str] = []
        self.preamble = ["%top = alloca ptr"]  # of the tape
        self.declarations: set[str] = set()
        self._starts: dict[Array, str] = {}
        self._indices: dict[Expr, _Integer] = {}
        self._lanes, self._lane_index = 1, ZERO
        self._accumulators: dict[Expr, str] = {}
        self._values: dict[Expr, str] = {}

    def op(self, instruction: str) -> str:
        name = f"%v{next(self._names)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def statements(self, statements: Sequence[Statement]) -> None:
        for statement in statements:
            self._values = {}
            match statement:
                case Assign():
                    self._assign(statement)
                case Loop():
                    self._loop(statement)
                case If(test, body):
                    above = self.op(f"fcmp ogt {self._typed(test)}, zeroinitializer")
                    bits = self.op(f"bitcast {_vector(self._lanes, 'i1')} {above} to i{self._lanes}")
                    with self._branch(self.op(f"icmp ne i{self._lanes} {bits}, 0")):
                        self.statements(body)

    @contextmanager
    def _branch(self, condition: str, *, back_to: str | None = None) -> Iterator[None]:
        label = f"b{next(self._names)}"
        self.lines += [f"br i1 {condition}, label %{label}, label %{label}.end", f"{label}:"]
        yield
        self.lines += [f"br label %{back_to or label + '.end'}", f"{label}.end:"]

    def _variable(self, kind: str, value: _Integer) -> str:
        name = f"%a{next(self._names)}"
        self.preamble.append(f"{name} = alloca {kind}")
        self.lines.append(f"store {kind} {value}, ptr {name}")
        return name

    def _loop(self, loop: Loop) -> None:
        outside = self._indices, self._lanes, self._lane_index
        start, stop = self._integer(loop.start), self._integer(loop.stop)
        if loop.lanes > 1:
            self._lanes, self._lane_index = loop.lanes, loop.index
        if isinstance(start, int) and stop == start + loop.lanes:
            self._indices = self._indices | {loop.index: start}
            self.statements(loop.body)
        else:
            self._iterate(loop, start, stop)
        self._indices, self._lanes, self._lane_index = outside

    def _iterate(self, loop: Loop, start: _Integer, stop: _Integer) -> None:
        kind, top = _vector(self._lanes), self.op("load ptr, ptr %top")
        accumulators = {place: self._variable(kind, "zeroinitializer") for place in _fixed_sums(loop)}
        counter = self._variable("i64", self.op(f"sub i64 {stop}, {loop.lanes}") if loop.backward else start)

        self.lines += [f"br label %{(head := f'b{next(self._names)}')}", f"{head}:"]
        index = self.op(f"load i64, ptr {counter}")
        going = self.op(f"icmp sge i64 {index}, {start}" if loop.backward else f"icmp slt i64 {index}, {stop}")
        with self._branch(going, back_to=head):
            self._indices, self._accumulators = self._indices | {loop.index: index}, accumulators
            self.statements(loop.body)
            following = self.op(f"add nsw i64 {index}, {-loop.lanes if loop.backward else loop.lanes}")
            self.lines += [f"store i64 {following}, ptr {counter}", *[f"store ptr {top}, ptr %top"] * loop.rewinds]

        self._accumulators = {}
        for place, variable in accumulators.items():
            self._add(place, self.op(f"load {kind}, ptr {variable}"))

    def _assign(self, statement: Assign) -> None:
        popped, pushed = dict(self._tape(statement.pop, -1)), dict(self._tape(statement.push, 1))
        roots = [*statement.sets.values(), *statement.adds.values(), *pushed]
        for node in walk(roots, stop=lambda node: node in popped or node.op in ("load", "nodes")):
            if node in popped:
                self._values[node] = self.op(f"load {self._kind(node)}, ptr {popped[node]}, align 8")
            value = self._typed(node)
            if node in pushed:  # At once, to free its register.
                self.lines.append(f"store {value}, ptr {pushed[node]}, align 8")
        for place, node in statement.sets.items():
            self._store(place, self._values[node])
        for place, node in statement.adds.items():
            self._add(place, self._values[node])

    def _tape(self, nodes: Sequence[Expr], direction: int) -> list[tuple[Expr, str]]:
        """The address of each node's value on the tape, whose top moves past them."""
        if not nodes:
            return []
        *offsets, size = itertools.accumulate(map(self._size, nodes), initial=0)
        top = self.op("load ptr, ptr %top")
        self.lines.append(f"store ptr {(moved := self._beyond(top, direction * size))}, ptr %top")
        base = top if direction > 0 else moved
        return [(node, self._beyond(base, offset)) for node, offset in zip(nodes, offsets, strict=True)]

    # Memory.

    def _beyond(self, pointer: str, offset: _Integer) -> str:
        return self.op(f"getelementptr inbounds double, ptr {pointer}, i64 {offset}") if offset else pointer

    def _integer(self, node: Expr, lane: int = 0) -> _Integer:
        if node.op == "number":
            return int(node.value)
        if is_load(node):
            real = self.op(f"load double, ptr {self._address(node, lane)}")
            return self.op(f"fptosi double {real} to i64")
        if node.args:
            op, (a, b) = node.op, (self._integer(arg, lane) for arg in node.args)
        else:
            op, a, b = "+", self._indices[node], lane * (node is self._lane_index)
        if isinstance(a, int) and isinstance(b, int):
            return int(OPERATIONS[op].compute(a, b))
        return self.op(f"{_INTEGER[op]} nsw i64 {a}, {b}") if b or op == "*" else a

    def _address(self, place: Expr, lane: int = 0) -> str:
        array = self._memory.array_of(place)
        if array.offset.op == "number":
            return self._beyond(f"%{array.space}", self._integer(place.args[1] + array.offset, lane))
        if array not in self._starts:  # It is looked up once, as the function begins.
            lines, self.lines = self.lines, self.preamble
            self._starts[array] = self._beyond(f"%{array.space}", self._integer(array.offset))
            self.lines = lines
        return self._beyond(self._starts[array], self._integer(place.args[1], lane))

    def _stride(self, place: Expr) -> float | None:
        """How far apart the lanes' entries lie, unless they are looked up in a table."""
        name = self._lane_index.name
        if self._lanes == 1:
            return 1
        if any(is_load(node) and name in node.symbols for node in walk([place.args[1]])):
            return None
        return derivative(place.args[1], name).value

    def load(self, place: Expr) -> str:
        if (stride := self._stride(place)) in (0, 1):
            size = self._lanes if stride else 1
            return self._spread(
                self.op(f"load {_vector(size)}, ptr {self._address(place)}, align 8"), size, self._lanes
            )
        return self._gathered(
            [self.op(f"load double, ptr {self._address(place, lane)}") for lane in range(self._lanes)]
        )

    def _store(self, place: Expr, value: str) -> None:
        assert self._stride(place) == 1
        self.lines.append(f"store {_vector(self._lanes)} {value}, ptr {self._address(place)}, align 8")

    def _add(self, place: Expr, value: str) -> None:
        lanes, stride = self._lanes, self._stride(place)
        if place in self._accumulators or stride == 1:
            terms, size = [(self._accumulators.get(place) or self._address(place), value)], lanes
        elif stride == 0:
            terms, size = [(self._address(place), self._reduced("+", value, lanes, 1))], 1
        else:
            terms, size = [(self._address(place, at), self._shuffled(value, lanes, [at])) for at in range(lanes)], 1
        for address, term in terms:
            total = self._apply("+", size, self.op(f"load {_vector(size)}, ptr {address}, align 8"), term)
            self.lines.append(f"store {_vector(size)} {total}, ptr {address}, align 8")

    # Values.

    def _size(self, node: Expr) -> int:
        return node.width * self._lanes

    def _kind(self, node: Expr) -> str:
        return _vector(self._size(node))

    def _typed(self, node: Expr) -> str:
        return f"{self._kind(node)} {self._value(node)}"

    def _value(self, node: Expr) -> str:
        if node not in self._values:
            self._values[node] = self._compute(node)
        return self._values[node]

    def _compute(self, node: Expr) -> str:
        size = self._size(node)
        if node.op in ("number", "nodes"):
            return _constant(each.value for each in node.args or [node] for _ in range(self._lanes))
        if is_load(node):
            return self.load(node)
        if expansion := COMPOSITE.get(node.op) or (size > 1 and FOR_VECTORS.get(node.op)):
            return self._value(expansion(*node.args))
        if node.op in ("sum", "peak"):
            return self._reduced(
                "+" if node.op == "sum" else "max", self._value(*node.args), self._size(*node.args), size
            )
        return self._apply(node.op, size, *(self._spread(self._value(a), self._size(a), size) for a in node.args))

    def _apply(self, op: str, size: int, *args: str) -> str:
        kind, a, b = _vector(size), args[0], args[-1]
        if op in _ARITHMETIC:
            return self.op(f"{_ARITHMETIC[op]} contract {kind} {', '.join(args)}")
        if op in ("min", "max"):  # A NaN in the first argument is passed on.
            return self._choose(size, f"{'olt' if op == 'min' else 'ogt'} {kind} {b}, {a}", b, a)
        if op == "select":
            return self._choose(size, f"ogt {kind} {a}, zeroinitializer", *args[1:])
        if op == "step":
            return self._choose(size, f"oge {kind} {a}, zeroinitializer", _constant([1] * size), "zeroinitializer")
        if op in ("exponent", "two_to"):
            return self._on_bits(op, size, a)
        if op in _INTRINSICS:
            self.declarations.add(f"declare {kind} @llvm.{op}.v{size}f64({kind})")
            return self.op(f"call {kind} @llvm.{op}.v{size}f64({kind} {a})")
        self.declarations.add(f"declare double @{op}({', '.join(['double'] * len(args))}) nounwind willreturn readnone")
        by_lane = [[self.op(f"extractelement {kind} {arg}, i64 {at}") for arg in args] for at in range(size)]
        return self._gathered([self.op(f"call double @{op}(double {', double '.join(each)})") for each in by_lane])

    def _choose(self, size: int, comparison: str, if_so: str, if_not: str) -> str:
        holds, kind = self.op(f"fcmp {comparison}"), _vector(size)
        return self.op(f"select {_vector(size, 'i1')} {holds}, {kind} {if_so}, {kind} {if_not}")

    def _on_bits(self, op: str, size: int, x: str) -> str:
        """From 2⁵² on, the last bits of a double are a whole number. An exponent is stored 1023 too high."""
        reals, integers, biased = _vector(size), _vector(size, "i64"), _constant([2.0**52 + 1023] * size)
        bits = self.op(f"bitcast {reals} {self._apply('+', size, x, biased) if op == 'two_to' else x} to {integers}")
        one_less_root_half = 0x3FF0000000000000 - 0x3FE6A09E667F3BCD
        steps = [("shl", 52)] if op == "two_to" else [("add", one_less_root_half), ("lshr", 52), ("or", 0x433 << 52)]
        for instruction, operand in steps:
            bits = self.op(f"{instruction} {integers} {bits}, {_splat(size, operand)}")
        result = self.op(f"bitcast {integers} {bits} to {reals}")
        return result if op == "two_to" else self._apply("-", size, result, biased)

    def _shuffled(self, value: str, size: int, entries: Sequence[int]) -> str:
        mask = f"{_vector(len(entries), 'i32')} <{', '.join(f'i32 {entry}' for entry in entries)}>"
        return self.op(f"shufflevector {_vector(size)} {value}, {_vector(size)} poison, {mask}")

    def _spread(self, value: str, size: int, wanted: int) -> str:
        return value if size == wanted else self._shuffled(value, size, [at % size for at in range(wanted)])

    def _gathered(self, numbers: Sequence[str]) -> str:
        value = "poison"
        for at, each in enumerate(numbers):
            value = self.op(f"insertelement {_vector(len(numbers))} {value}, double {each}, i64 {at}")
        return value

    def _reduced(self, op: str, value: str, size: int, wanted: int) -> str:
        """Combine whole registers of four first, and then their halves."""
        while size > wanted:
            piece = 4 if size > 4 else size // 2
            value, *others = (self._shuffled(value, size, range(at, at + piece)) for at in range(0, size, piece))
            for other in others:
                value = self._apply(op, piece, value, other)
            size = piece
        return value


def _fixed_sums(loop: Loop) -> list[Expr]:
    """The places that an innermost loop only adds to, and that are the same each time. They can stay in registers."""
    assignments = [statement for statement in loop.body if isinstance(statement, Assign)]
    if len(assignments) < len(loop.body):
        return []
    trees = [tree for each in assignments for tree in (*each.sets, *each.sets.values(), *each.adds.values())]
    in_use = {loop.index.name}.union(*(tree.symbols for tree in trees))
    places = dict.fromkeys(place for each in assignments for place in each.adds)
    return [place for place in places if loop.index.name not in place.symbols and place.args[0].name not in in_use]
