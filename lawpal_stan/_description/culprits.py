"""Finds the part of an expression that a compartment's size takes out of range, and says how to bound it."""

from collections.abc import Collection, Mapping

import numpy as np
from numpy.typing import NDArray

from lawpal_stan._base.arrays import Floats
from lawpal_stan._description.expressions import Expr, walk

_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2}


def negative_difference(
    tree: Expr, parts: Mapping[Expr, Floats], compartments: Collection[str], at_fault: NDArray[np.bool_]
) -> Expr | None:
    """Return the innermost difference, such as `pop - I`, that uses a compartment and is negative wherever `at_fault`.

    `parts` has the value of every node of the tree in each trial.
    """
    for node in walk([tree]):
        is_written = not any(name.startswith("#") for name in node.symbols)
        is_suspect = node.op == "-" and is_written and not node.symbols.isdisjoint(compartments)
        if is_suspect and (parts[node][at_fault] < 0).all():
            return node
    return None


def bounding_advice(tree: Expr, difference: Expr) -> str:
    """Return sentences that name a difference which can be negative, and the expression to write in its place."""
    divisors = [node.args[1] for node in walk([tree]) if node.op == "/"]
    logs = [node.args[0] for node in walk([tree]) if node.op == "log"]
    floor = 1 if any(node is difference for node in walk([*divisors, *logs])) else 0
    text = written(difference)
    return (
        f"The cause is {text}, which is negative there. A compartment can reach any size up to the population, "
        f"whatever the parameters are. Write max({text}, {floor}) in its place."
    )


def written(node: Expr, least_precedence: int = 0) -> str:
    """Return an expression as a model file would have it, in brackets if its operator binds less than is asked."""
    if not node.args:
        return node.name or f"{node.value:.12g}"
    if node.op == "neg":
        return f"-{written(node.args[0], max(_PRECEDENCE.values()) + 1)}"
    if not (precedence := _PRECEDENCE.get(node.op)):
        return f"{node.op}({', '.join(map(written, node.args))})"
    text = f"{written(node.args[0], precedence)} {node.op} {written(node.args[1], precedence + 1)}"
    return f"({text})" if precedence < least_precedence else text
