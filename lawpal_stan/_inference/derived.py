"""Derived quantities: the defines that depend on the estimated parameters, and on nothing that changes with time."""

import math

import numpy as np

from lawpal_stan._base.arrays import Floats
from lawpal_stan._description.expressions import evaluate
from lawpal_stan._inference.convergence import varies
from lawpal_stan._problem.problem import Problem


def derived_quantities(problem: Problem, theta: Floats) -> dict[str, Floats]:
    """Return each derived quantity on (chain, draw, stratum or 1), for draws on (chain, draw, entry)."""
    leading, values = theta.shape[:2], problem.layout.unpack(theta)
    # Not `problem.symbols`, which would work out every effect at every step for every draw.
    symbols = problem.known | {name: value.reshape(math.prod(leading), 1, -1) for name, value in values.items()}
    return {
        name: evaluate(tree, symbols).reshape(*leading, -1)
        for name, tree in problem.model.derived.items()
        if not tree.symbols.isdisjoint(values)
    }


def with_derived(problem: Problem, theta: Floats) -> Floats:
    """Return every number whose convergence is judged, on (chain, draw, number).

    Those are the entries of `theta`, and the derived quantities that are finite and not constant.
    """
    derived = derived_quantities(problem, theta).values()
    return np.concatenate([theta, *(each[..., varies(np.moveaxis(each, 2, 0))] for each in derived)], axis=2)
