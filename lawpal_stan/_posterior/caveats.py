"""Settings in which every approximate likelihood is known to be poor, and which a fit can recognise for itself."""

from collections.abc import Iterator

import numpy as np

from lawpal_stan._base.arrays import Floats
from lawpal_stan._description.expressions import evaluate
from lawpal_stan._filter import faults
from lawpal_stan._filter.filter import Filter
from lawpal_stan._posterior.hidden import is_probability
from lawpal_stan.errors import option

_NEAR_COMPLETE = 0.9
_FEW_CASES = 20


def known_caveats(filter: Filter, theta: Floats) -> Iterator[str]:
    """At one typical point, on (1, entry)."""
    problem, exact = filter.problem, option("method", "particle")
    symbols = problem.symbols(problem.layout.unpack(theta))
    yield from faults.caveats(filter, symbols)
    counts = problem.observations.counts
    if not any(stream.is_real for stream in problem.model.streams) and (total := np.nansum(counts)) < _FEW_CASES:
        yield (
            f"The counts add up to only {total:.0f}. The likelihood can undervalue outbreaks that die out by chance, "
            f"so transmission may be underestimated. Use {exact}, which is quick with so few cases."
        )
    for stream in problem.model.streams:
        is_census = stream.compartments and is_probability(stream) and stream.reporting.symbols <= symbols.keys()
        if is_census and np.mean(evaluate(stream.reporting, symbols)) > _NEAR_COMPLETE:
            yield (
                f'"{stream.name}" counts almost everyone in a compartment. Such counts vary less than the likelihood '
                f"can allow for, so the posterior may be distorted. Check it with an audit, or use {exact}."
            )
