"""Reverse-mode differentiation of statements, from the table of partial derivatives.

The reverse pass takes the statements in the opposite order. For each, it takes the adjoints of the places that were
written, and adds to those of the places that were read. The values that it needs for that come from a tape.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

from lawpal_stan._description.expressions import (
    ZERO,
    Expr,
    add_all,
    call,
    number,
    partials,
    rewrite,
    select,
    symbol,
    walk,
)
from lawpal_stan._filter.compiler.memory import Memory, is_load
from lawpal_stan._filter.compiler.program import Assign, If, Loop, Save, Statement

# The reverse pass does these again, where that takes nothing more from the tape.
_CHEAP = ("+", "-", "*", "neg")

#: The tests of the selections through which a value is used, each with whether it is on the side above zero.
_Guards = tuple[tuple[Expr, bool], ...]


def differentiate(statements: Sequence[Statement], memory: Memory) -> tuple[list[Statement], list[Statement]]:
    """The same statements, now filling the tape; and their reverse pass, which empties it."""
    pairs = [_differentiate(statement, memory) for statement in statements]
    return [forward for forward, _ in pairs], [backward for _, backward in reversed(pairs)]


def _differentiate(statement: Statement, memory: Memory) -> tuple[Statement, Statement]:
    match statement:
        case Assign():
            return _differentiate_assignment(statement, memory)
        case If():
            forward, backward = differentiate(statement.body, memory)
            return replace(statement, body=forward), replace(statement, body=backward)
        case Loop():
            forward, backward = differentiate(statement.body, memory)
            return replace(statement, body=forward), replace(statement, body=backward, backward=True)
        case Save(array):
            place = array[index := symbol("@saving")]
            saving = Loop(index, ZERO, number(array.size), [Assign(push=[place])], lanes=4)
            return saving, replace(saving, body=[Assign({place: place}, pop=[place])], backward=True)


def _differentiate_assignment(statement: Assign, memory: Memory) -> tuple[Assign, Assign]:
    written = [*statement.sets.items(), *statement.adds.items()]
    seeds = [(value, memory.adjoint(place)) for place, value in written]
    adds = {
        memory.adjoint(place): adjoint
        for place, adjoint in _adjoints(seeds, lambda node: any(map(memory.has_adjoint, node.symbols))).items()
    }
    # What was in a place before it was set has no effect through that place.
    sets = {place: adds.pop(place, ZERO) for place in map(memory.adjoint, statement.sets)}
    computed = set(walk((value for _, value in written), stop=is_load))
    taped = _to_tape([*sets.values(), *adds.values()], computed, memory)
    return replace(statement, push=taped), Assign(sets, adds, pop=taped)


def _adjoints(seeds: Sequence[tuple[Expr, Expr]], is_active: Callable[[Expr], bool]) -> dict[Expr, Expr]:
    """From the adjoints of some expressions to those of the places that they read.

    A branch that was not taken may hold NaN, so nothing comes out of it except through the same selection.
    """
    received: dict[Expr, list[tuple[_Guards, Expr]]] = defaultdict(list)
    for node, seed in seeds:
        received[node].append(((), seed))
    found = {}
    for node in reversed(list(walk(list(received), stop=lambda node: is_load(node) or not is_active(node)))):
        if not (received[node] and is_active(node)):
            continue
        each = [guards for guards, _ in received[node]]
        guards = () if is_load(node) else tuple(guard for guard in each[0] if all(guard in own for own in each))
        adjoint = _total(node, [(tuple(g for g in own if g not in guards), part) for own, part in received[node]])
        if is_load(node):
            found[node] = adjoint
        elif node.op == "select":
            for branch, side in zip(node.args[1:], (True, False), strict=True):
                received[branch].append(((*guards, (node.args[0], side)), adjoint))
        else:
            for argument, partial in zip(node.args, partials(node), strict=True):
                if partial is not ZERO:
                    received[argument].append((guards, adjoint * _without_division(partial, node)))
    return found


def _total(node: Expr, parts: Iterable[tuple[_Guards, Expr]]) -> Expr:
    """A single number that is used at every node of a quadrature rule has the sum of their adjoints."""
    groups: dict[tuple[_Guards, int], list[Expr]] = defaultdict(list)
    for guards, part in parts:
        groups[guards, part.width].append(part)
    total = ZERO
    for (guards, width), terms in groups.items():
        term = call("sum", add_all(terms)) if width > node.width else add_all(terms)
        for test, above in reversed(guards):
            term = select(test, term, 0) if above else select(test, 0, term)
        total += term
    return total


def _without_division(partial: Expr, node: Expr) -> Expr:
    """A reciprocal can be shared, and does not have to wait for the adjoint."""
    given = {node, *node.args}

    def multiplied(part: Expr) -> Expr:
        return part.args[0] * call("reciprocal", part.args[1]) if part.op == "/" and part not in given else part

    return rewrite(partial, multiplied, stop=given.__contains__)


def _to_tape(backward: list[Expr], computed: set[Expr], memory: Memory) -> list[Expr]:
    """The values from the forward pass that the reverse one needs, and cannot get more cheaply."""
    needed = {node for node in walk(backward, stop=lambda node: node in computed or is_load(node)) if node in computed}
    taped: list[Expr] = []
    at_hand: set[Expr] = set()
    for node in walk(backward, stop=is_load):
        free = memory.array_of(node).stable if is_load(node) else not node.symbols
        if free or (node.op in _CHEAP and at_hand.issuperset(node.args)):
            at_hand.add(node)
        elif node in needed:
            at_hand.add(node)
            taped.append(node)
    return taped
