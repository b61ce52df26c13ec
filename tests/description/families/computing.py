"""Evaluates the families' functions, which take and return expressions, on plain numbers."""

import numpy as np

from lawpal_stan._description.expressions import Evaluator, symbol


def computed(function, *numbers, **arguments):
    """A function of expressions, applied to numbers."""
    values = {f"x{at}": np.float64(x) if np.isscalar(x) else x for at, x in enumerate(numbers)}
    result = function(*map(symbol, values), **{name: symbol(name) for name in arguments})
    results = Evaluator(result if isinstance(result, tuple) else [result])(values | arguments)
    return results if isinstance(result, tuple) else results[0]
