"""Rewrites a rate so that it and its derivatives stay finite, whatever sizes the compartments reach."""

from lawpal_stan._description.expressions import STRATUM_SUMS, TINY, ZERO, Expr, call, rewrite
from lawpal_stan._description.parts import Description

# A rate of e²⁰⁰ empties any compartment in one step, so a cap there changes nothing. Its cube is still finite.
_MOST_EXPONENT = 200


def guarded(model: Description, tree: Expr) -> Expr:
    """Return an expression that is huge where `tree` would be infinite, and is otherwise the same.

    For example, the rate `4000 / S` then empties S, and is not undefined once S is empty.
    """
    compartments = frozenset(model.compartments)

    def emptied(node: Expr) -> Expr:
        is_of_zero = node.op in ("pow", *STRATUM_SUMS) and node.args[0] is ZERO
        return ZERO if node.name in compartments or is_of_zero else node

    def can_vanish(node: Expr) -> bool:
        """Return whether the node is zero when all compartments are empty."""
        return bool(node.symbols & compartments) and rewrite(node, emptied) is ZERO

    def guard(node: Expr) -> Expr:
        if node.op == "/" and can_vanish(node.args[1]):
            return node.args[0] / (node.args[1] + TINY)
        if node.op == "pow" and node.args[1].value < 0 and can_vanish(node.args[0]):
            base, exponent = node.args
            least_base = TINY ** min(-1 / exponent.value, 1)  # so that the power is at most 1 / TINY
            return call("pow", base + least_base, exponent)
        if node.op in ("exp", "expm1") and node.symbols & compartments:
            return call(node.op, call("min", node.args[0], _MOST_EXPONENT))
        return node

    return rewrite(tree, guard)
