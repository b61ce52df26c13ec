"""A second factor of ψ, for places where the disease dies out and comes back.

There the next report hangs on whether anybody is infected at all, which no Gaussian function can say. Its probability
is nearly in proportion to the expected number of the events that it counts, m(x) = m₀ + h·x. So one import at the right
time can be worth fifty times as much as none. Among many infected, m hardly differs between particles.
"""

import numpy as np
from numpy.typing import NDArray

from lawpal_stan._base.arrays import Floats
from lawpal_stan._simulation.compiling import OUTER, njit

#: States with more people than this are taken to be at the filter's mean.
FEW = 10.0
_LEAST_EVENTS = 0.01  # keeps m above zero


def expected_events(before: Floats, after: Floats, J: Floats, counted: Floats, met: NDArray[np.bool_]) -> Floats:
    """[m₀, h] on (the start and then each step, 2, 1 + entry): first for tilting its moves, and then for its result.

    Args:
        before: The filter's mean before each step.
        after: Its mean after the step's moves.
        J: The derivatives of the one by the other.
        counted: On (step, entry): 1 where the step has a count above zero of that entry.
        met: On (step,): whether the moves are drawn given those counts, and so need no tilt towards them.
    """
    J = np.maximum(J, 0) * (abs(before) < FEW)[:, None]
    offset = np.maximum(after - np.einsum("sij,sj->si", J, before), 0)
    # A count of zero thins out the lines of infection that would have been seen by now.
    unseen = np.clip(np.nan_to_num(np.concatenate([before[1:], after[-1:]]) / after, nan=1), 0, 1)
    result = np.zeros((len(J) + 1, 2, 1 + J.shape[1]))
    result[-1, 1, 0] = 1
    _look_back(offset, J, unseen, counted, met, result)
    return result


@njit(**OUTER)
def _look_back(
    offset: Floats, J: Floats, unseen: Floats, counted: Floats, met: NDArray[np.bool_], result: Floats
) -> None:
    n = J.shape[1]
    for step in range(len(J) - 1, -1, -1):
        own, later, earlier, is_counted = result[step + 1, 0], result[step + 1, 1], result[step, 1], False
        for i in range(n):
            is_counted |= counted[step, i] > 0
        own[0] = _LEAST_EVENTS if is_counted else later[0]
        for i in range(n):
            own[1 + i] = counted[step, i] if is_counted else later[1 + i] * unseen[step, i]
        earlier[0] = own[0]
        for i in range(n):
            earlier[0] += own[1 + i] * offset[step, i]
            for j in range(n):
                earlier[1 + j] += own[1 + i] * J[step, i, j]
        for i in range(n + 1 if met[step] else 0):
            own[i] = later[i]
    for i in range(n + 1):
        result[0, 0, i] = result[0, 1, i]
