"""How much of each count had been reported, whether a delay says so or earlier revisions do."""

import numpy as np
from numpy.typing import NDArray

from lawpal_stan._base.arrays import Floats
from lawpal_stan._description.expressions import evaluate
from lawpal_stan._description.system import completeness as completeness_tree
from lawpal_stan._problem.timeline import Timeline

_SLIGHT = 0.005  # Counts that are revised never quite settle.


def completeness(timeline: Timeline) -> Floats:
    """(period, stream, stratum): each count over its final value. An estimated delay is taken at its prior's median."""
    model, last_steps = timeline.model, timeline.first_step(np.arange(timeline.n_periods) + 1) - 1
    symbols = timeline.series | {
        name: parameter.prior.quantile(np.array([0.5])) if parameter.prior else np.array(parameter.value)
        for name, parameter in model.parameters.items()
    }
    shape = timeline.n_steps, model.n_strata
    shares = [np.broadcast_to(evaluate(completeness_tree(stream), symbols), shape) for stream in model.streams]
    return np.stack([share[last_steps] for share in shares], axis=1).round(9)


def is_final(timeline: Timeline) -> NDArray[np.bool_]:
    """(period, stream, stratum)"""
    return np.abs(completeness(timeline) - 1) < _SLIGHT
