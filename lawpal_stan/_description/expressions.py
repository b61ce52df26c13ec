"""Expression trees, and the one table of operations that the parser and every back end read.

A model's rates, the filter's formulas and the particle filter's steps are all written as such trees. This module builds
them, simplifies them, differentiates them and computes them with NumPy. To add a function, add a row to `OPERATIONS`.

Nodes are interned: two trees of the same shape are the same object. So `is` compares trees, a part that occurs twice is
computed once, and nodes are cheap to use as dictionary keys.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from scipy import special


@dataclass(frozen=True, eq=False)
class Expr:
    """A number, a symbol, or an operation on other expressions.

    Make one with `number`, `symbol` or `call`, or with Python's arithmetic operators.
    """

    op: str  # "number", "symbol", "nodes", a key of OPERATIONS, or a back end's own word
    args: tuple[Expr, ...]
    value: float  # of a number; 0 for any other node
    name: str  # of a symbol; empty for any other node
    symbols: frozenset[str]  # the names of all the symbols in the tree
    depth: int  # 1 for a number or a symbol
    width: int  # how many values it has: 1, or one for each node of a quadrature rule

    def __add__(self, other: Expr | float) -> Expr:
        return call("+", self, other)

    def __radd__(self, other: float) -> Expr:
        return call("+", other, self)

    def __sub__(self, other: Expr | float) -> Expr:
        return call("-", self, other)

    def __rsub__(self, other: float) -> Expr:
        return call("-", other, self)

    def __mul__(self, other: Expr | float) -> Expr:
        return call("*", self, other)

    def __rmul__(self, other: float) -> Expr:
        return call("*", other, self)

    def __truediv__(self, other: Expr | float) -> Expr:
        return call("/", self, other)

    def __rtruediv__(self, other: float) -> Expr:
        return call("/", other, self)

    def __pow__(self, other: Expr | float) -> Expr:
        return self * self if other == 2 else call("pow", self, other)

    def __neg__(self) -> Expr:
        return call("neg", self)

    def __repr__(self) -> str:
        return f"{self.op}{self.args}" if self.args else self.name or repr(self.value)


@dataclass(frozen=True)
class Operation:
    """A row of `OPERATIONS`: all that the parser and the back ends need to know of one function.

    NumPy serves the simulator, the range checks and the interpreter, through `compute`. Stan calls its own function of
    the row's name. The LLVM compiler and the particle filter have instructions for the commonest operations. For any
    other they use the `formula` or, if there is none, the C library's function of the row's name. So a new row gives:

    - `partials`, if both Stan and C have the function by that name;
    - `partials` and a `formula`, if only Stan has it;
    - only a `formula`, if Stan lacks it. Such a row is *shorthand*, which `call` replaces by the formula at once.

    A function that jumps must be shorthand for `step` or `floor`, which a model may not apply to a parameter.

    Attributes:
        arity: The number of arguments.
        compute: The function on NumPy arrays.
        partials: Takes the result and then the arguments, as expressions, and returns the derivative by each argument.
        formula: Takes the arguments, as expressions, and returns the function in terms of other operations.
        in_models: Whether a model may call it by name. The others are operators, or serve the package's own formulas.
    """

    arity: int
    compute: Callable[..., Any]
    partials: Callable[..., tuple[Expr | float, ...]] | None = None
    formula: Callable[..., Expr] | None = None
    in_models: bool = True

    def __post_init__(self) -> None:
        if not (self.partials or self.formula):
            raise TypeError("An Operation needs partials, a formula, or both.")


def _power_partials(power: Expr, base: Expr, exponent: Expr) -> tuple[Expr, Expr]:
    """Return the derivatives of a power by its base and by its exponent."""
    by_exponent = power * call("log", call("max", base, TINY))
    if exponent.op == "number":
        return exponent * call("pow", base, exponent - 1), by_exponent
    # Lowering keeps this base above zero, so it is safe to divide by, which saves computing a second power.
    return exponent * power / base, by_exponent


def _digamma(x: Expr) -> Expr:
    """Return the derivative of log Γ(x), from its asymptotic series at x + 8 and the recurrence back to x."""
    z = 1 / (x + 8) ** 2
    series = z * (1 / 12 - z * (1 / 120 - z * (1 / 252 - z * (1 / 240 - z / 132))))
    return call("log", x + 8) - 0.5 / (x + 8) - series - add_all(1 / (x + step) for step in range(8))


_internal = partial(Operation, in_models=False)

#: Every operation, by name. In the lambdas, r is the result, and a, b and c are the arguments.
OPERATIONS: dict[str, Operation] = {
    # Operators.
    "+": _internal(2, np.add, lambda r, a, b: (1, 1)),
    "-": _internal(2, np.subtract, lambda r, a, b: (1, -1)),
    "*": _internal(2, np.multiply, lambda r, a, b: (b, a)),
    "/": _internal(2, np.divide, lambda r, a, b: (1 / b, -(r / b))),
    "neg": _internal(1, np.negative, lambda r, a: (-1,)),
    # Functions that a model may call.
    "pow": Operation(2, np.power, _power_partials),
    "exp": Operation(1, np.exp, lambda r, a: (r,)),
    "expm1": Operation(1, np.expm1, lambda r, a: (r + 1,)),
    "log": Operation(1, np.log, lambda r, a: (1 / a,)),
    "log1p": Operation(1, np.log1p, lambda r, a: (1 / (1 + a),)),
    "sqrt": Operation(1, np.sqrt, lambda r, a: (0.5 / r,)),
    "sin": Operation(1, np.sin, lambda r, a: (call("cos", a),)),
    "cos": Operation(1, np.cos, lambda r, a: (-call("sin", a),)),
    "tanh": Operation(1, np.tanh, lambda r, a: (1 - r * r,)),
    "logit": Operation(1, special.logit, lambda r, a: (1 / (a * (1 - a)),), formula=lambda a: call("log", a / (1 - a))),
    "inv_logit": Operation(1, special.expit, lambda r, a: (r * (1 - r),), formula=lambda a: 1 / (1 + call("exp", -a))),
    "min": Operation(2, np.minimum, lambda r, a, b: (call("step", b - a), 1 - call("step", b - a))),
    "max": Operation(2, np.maximum, lambda r, a, b: (call("step", a - b), 1 - call("step", a - b))),
    # 1 where the argument is zero or more, else 0.
    "step": Operation(1, lambda a: np.heaviside(a, 1.0), lambda r, a: (0,), formula=lambda a: select(-a, 0, 1)),
    "floor": Operation(1, np.floor, lambda r, a: (0,)),
    "abs": Operation(1, np.abs, formula=lambda a: call("max", a, -a)),
    "square": Operation(1, np.square, formula=lambda a: a * a),
    "mod": Operation(2, np.mod, formula=lambda a, b: a - b * call("floor", a / b)),
    # Functions for the package's own formulas.
    "erf": _internal(1, special.erf, lambda r, a: (2 / math.sqrt(math.pi) * call("exp", -(a * a)),)),
    "lgamma": _internal(1, special.gammaln, lambda r, a: (_digamma(a),)),
    # The probability of leaving a compartment under the cumulative hazard a.
    "leave": _internal(1, lambda a: -np.expm1(-a), lambda r, a: (1 - r,), formula=lambda a: -call("expm1", -a)),
    # 1 / a. Unlike that, it stays a product when multiplied by, so several products can share one slow division.
    "reciprocal": _internal(1, lambda a: np.divide(1, a), lambda r, a: (-(r * r),), formula=lambda a: 1 / a),
    # b where a is above zero, else c.
    "select": _internal(
        3, lambda a, b, c: np.where(a > 0, b, c), lambda r, a, b, c: (0, select(a, 1, 0), select(a, 0, 1))
    ),
    # The sum and the maximum over the nodes of a quadrature rule.
    "sum": _internal(1, lambda a: a.sum(axis=0), lambda r, a: (nodes([1] * a.width),)),
    "peak": _internal(1, lambda a: a.max(axis=0), lambda r, a: (call("step", a - r),)),
}

#: The operations that turn a value for each node of a quadrature rule into one value.
REDUCTIONS = ("sum", "peak")

#: Sums over strata. `lower` replaces them with symbols, so no back end meets one inside an expression.
STRATUM_SUMS = ("contact", "total")

#: Added to a divisor that can be exactly zero. It is far below any number of people that matters.
TINY = 1e-30

_interned: WeakValueDictionary[tuple[Any, ...], Expr] = WeakValueDictionary()


def _node(op: str, args: tuple[Expr, ...] = (), value: float = 0.0, name: str = "") -> Expr:
    """Return the one node with these fields, making it if it does not exist yet."""
    key = (op, args, value, name)
    if known := _interned.get(key):
        return known
    symbols = frozenset([name]) if name else frozenset().union(*(arg.symbols for arg in args))
    depth = 1 + max((arg.depth for arg in args), default=0)
    if op == "nodes":
        width = len(args)
    elif op in REDUCTIONS:
        width = 1
    else:
        width = max((arg.width for arg in args), default=1)
    return _interned.setdefault(key, Expr(op, args, value, name, symbols, depth, width))


def number(value: float) -> Expr:
    """Return the expression for a constant."""
    return _node("number", value=float(value) + 0.0)  # Adding zero turns -0.0 into 0.0.


def symbol(name: str) -> Expr:
    """Return the expression for a named quantity, whose value a back end supplies."""
    return _node("symbol", name=name)


ZERO, ONE, _MINUS_ONE = number(0), number(1), number(-1)


def call(op: str, *operands: Expr | float) -> Expr:
    """Return the expression that applies the operation `op` to the operands.

    Operations on constants are computed, and identities such as x × 1 are removed. So a derivative that vanishes comes
    out as `ZERO`.
    """
    args = tuple(arg if isinstance(arg, Expr) else number(arg) for arg in operands)
    if operation := OPERATIONS.get(op):
        if operation.formula and not operation.partials:
            return operation.formula(*args)
        if all(arg.op == "number" for arg in args):
            with np.errstate(all="ignore"):
                return number(operation.compute(*(arg.value for arg in args)))
    if op == "select" and (args[0].op == "number" or args[1] is args[2]):
        return args[1] if args[0].value > 0 else args[2]
    return _simplified(op, args[0], args[-1]) or _node(op, args)


def select(test: Expr, above_zero: Expr | float, otherwise: Expr | float) -> Expr:
    """Return the expression that is `above_zero` where the test is above zero, and `otherwise` elsewhere."""
    return call("select", test, above_zero, otherwise)


def nodes(values: Iterable[float]) -> Expr:
    """Return a constant with one value for each node of a quadrature rule.

    Whatever is computed from it also has a value for each node, until "sum" or "peak" reduces those to one.
    """
    return call("nodes", *values)


def _simplified(op: str, a: Expr, b: Expr) -> Expr | None:
    """Return a simpler form of an operation whose first and last arguments are a and b, or None if there is none."""
    if (op in ("*", "/") and a is ZERO) or (op == "*" and b is ZERO):
        return ZERO
    if (op in ("+", "-") and b is ZERO) or (op in ("*", "/", "pow") and b is ONE):
        return a
    if (op == "+" and a is ZERO) or (op == "*" and a is ONE):
        return b
    if (op == "-" and a is ZERO) or (op == "*" and a is _MINUS_ONE):
        return -b
    if op == "*" and b is _MINUS_ONE:
        return -a
    if op == "*" and b.op == "/" and b.args[0] is ONE:
        return a / b.args[1]
    if op == "*" and a.op == "/" and a.args[0] is ONE:
        return b / a.args[1]
    if op == "+" and b.op == "neg":
        return a - b.args[0]
    if op == "neg" and a.op == "neg":
        return a.args[0]
    if op == "pow" and b is ZERO:
        return ONE
    return None


def add_all(terms: Iterable[Expr]) -> Expr:
    """Return the sum of some expressions, which is `ZERO` if there are none."""
    return sum(terms, ZERO)


def walk(roots: Iterable[Expr], *, stop: Callable[[Expr], bool] = lambda node: False) -> Iterator[Expr]:
    """Yield each node under the roots once, after its arguments. Where `stop` holds, the arguments are skipped."""
    seen: set[Expr] = set()
    pending = [(root, False) for root in reversed(list(roots))]
    while pending:
        node, arguments_done = pending.pop()
        if arguments_done:
            yield node
        elif node not in seen:
            seen.add(node)
            pending.append((node, True))
            if not stop(node):
                pending.extend((arg, False) for arg in reversed(node.args))


def rewrite(root: Expr, rule: Callable[[Expr], Expr], *, stop: Callable[[Expr], bool] = lambda node: False) -> Expr:
    """Return the tree with each node replaced by `rule(node)`, working from the leaves to the root.

    Where `stop` holds, the rule gets the node as it is, without its arguments rewritten.
    """
    done: dict[Expr, Expr] = {}
    for node in walk([root], stop=stop):
        rebuilt = call(node.op, *(done[arg] for arg in node.args)) if node.args and not stop(node) else node
        done[node] = rule(rebuilt)
    return done[root]


def partials(node: Expr) -> tuple[Expr, ...]:
    """Return the derivative of an operation by each of its arguments."""
    rule = OPERATIONS[node.op].partials
    assert rule, "`call` makes no node for shorthand."
    slopes = rule(node, *node.args)
    return tuple(slope if isinstance(slope, Expr) else number(slope) for slope in slopes)


def derivative(root: Expr, name: str) -> Expr:
    """Return the derivative of a tree by the symbol `name`."""
    slope: dict[Expr, Expr] = {}
    for node in walk([root], stop=lambda node: name not in node.symbols):
        if name not in node.symbols:
            slope[node] = ZERO
        elif node.op == "symbol":
            slope[node] = ONE
        elif node.op == "select":  # The branch that is not taken may be NaN, so it must not enter a sum.
            slope[node] = select(node.args[0], slope[node.args[1]], slope[node.args[2]])
        else:
            terms = add_all(by * slope[arg] for by, arg in zip(partials(node), node.args, strict=True))
            slope[node] = call("sum", terms) if terms.width > node.width else terms
    return slope[root]


class Evaluator:
    """Computes a fixed list of expressions with NumPy, as often as it is called."""

    def __init__(self, roots: Iterable[Expr]) -> None:
        self._roots = list(roots)
        self._nodes = list(walk(self._roots))

    def __call__(self, values: Mapping[str, Any]) -> list[Any]:
        """Return the value of each expression, given values of the symbols that broadcast against each other."""
        done: dict[Expr, Any] = {}
        with np.errstate(all="ignore"):
            for node in self._nodes:
                if node.op == "nodes":  # They get an axis of their own, before those of the values.
                    axes = max(np.ndim(value) for value in values.values())
                    done[node] = np.reshape([arg.value for arg in node.args], (-1,) + (1,) * axes)
                elif node.args:
                    done[node] = OPERATIONS[node.op].compute(*[done[arg] for arg in node.args])
                else:
                    done[node] = values[node.name] if node.name else node.value
        return [done[root] for root in self._roots]


def evaluate(root: Expr, values: Mapping[str, Any]) -> Any:
    """Return the value of one expression, computed with NumPy from the values of its symbols."""
    return Evaluator([root])(values)[0]
