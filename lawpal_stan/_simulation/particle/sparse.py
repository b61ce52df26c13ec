"""A second factor of the guide ψ, for places where the disease dies out and is brought back.

There the next report depends on whether anybody is infected at all, which no Gaussian function can express. Its
probability is nearly in proportion to the expected number of the events that it counts, m(x) = m₀ + h·x. So a particle
with one import at the right time can be worth fifty times as much as one with none. Where many are infected, m hardly
differs between particles, and the factor has little effect.
"""

import numpy as np
from numpy.typing import NDArray

from lawpal_stan._base.arrays import Floats
from lawpal_stan._simulation.compiling import OUTER, njit

# m depends only on the states with fewer people than this, and the others are taken to be at the filter's mean. It is a
# judgement of where chance extinction stops mattering, and the Gaussian factor can take over.
_FEW = 10.0
# This keeps m above zero. It is a judgement: less would favour the infected particles more, and risk losing the others.
_LEAST_EVENTS = 0.01


def expected_events(
    before: Floats, after: Floats, J: Floats, counted: Floats, is_conditioned: NDArray[np.bool_]
) -> Floats:
    """Return the coefficients [m₀, h] of the expected events at the next count above zero.

    Args:
        before: The filter's mean before each step.
        after: Its mean after the step's moves.
        J: The derivatives of `after` by `before`.
        counted: On (step, entry): 1 where the step has a count above zero of that entry.
        is_conditioned: For each step, whether its moves are drawn given those counts, and so need no guiding to them.

    Returns:
        An array on (the start and then each step, 2, 1 + entry). The first of the two rows guides the step's moves, and
        the second scores the state that the step ends in.
    """
    J = np.maximum(J, 0) * (abs(before) < _FEW)[:, None]
    offset = np.maximum(after - np.einsum("sij,sj->si", J, before), 0)
    # A count of zero lowers the filter's mean. The ratio is the share of chains of infection that have gone unreported.
    unseen = np.clip(np.nan_to_num(np.concatenate([before[1:], after[-1:]]) / after, nan=1), 0, 1)
    result = np.zeros((len(J) + 1, 2, 1 + J.shape[1]))
    result[-1, 1, 0] = 1
    _backward_pass(offset, J, unseen, counted, is_conditioned, result)
    return result


@njit(**OUTER)
def _backward_pass(
    offset: Floats, J: Floats, unseen: Floats, counted: Floats, is_conditioned: NDArray[np.bool_], result: Floats
) -> None:
    """Fill `result` from the last step to the first. A step with a count above zero starts the coefficients afresh."""
    n = J.shape[1]
    for step in range(len(J) - 1, -1, -1):
        for_moves, later, earlier = result[step + 1, 0], result[step + 1, 1], result[step, 1]
        is_counted = False
        for i in range(n):
            is_counted |= counted[step, i] > 0
        for_moves[0] = _LEAST_EVENTS if is_counted else later[0]
        for i in range(n):
            for_moves[1 + i] = counted[step, i] if is_counted else later[1 + i] * unseen[step, i]
        earlier[0] = for_moves[0]
        for i in range(n):
            earlier[0] += for_moves[1 + i] * offset[step, i]
            for j in range(n):
                earlier[1 + j] += for_moves[1 + i] * J[step, i, j]
        if is_conditioned[step]:
            for i in range(n + 1):
                for_moves[i] = later[i]
    for i in range(n + 1):
        result[0, 0, i] = result[0, 1, i]
