"""The states given all the counts, by the Bryson–Frazier smoother.

Going back in time, it keeps the slope λ and the curvature Λ of the log probability of the later counts, as a function
of the mean of the state. If the filter had the mean m and the covariance P, the smoothed ones are m + P λ and P − P Λ
P. No matrix is inverted, which matters because P is singular wherever people are conserved or a counter has just been
emptied.
"""

import numpy as np

from lawpal_stan._base.arrays import Floats
from lawpal_stan._description.expressions import evaluate, symbol
from lawpal_stan._filter.kernel.covariance import moved
from lawpal_stan._filter.linearization import Linearization
from lawpal_stan._filter.states import States, from_blocks

# The Jacobians are computed for as many steps at once as keeps them to this many numbers, which is 16 MB.
_MOST_JACOBIAN_ENTRIES = 2**21


def smooth(linear: Linearization) -> States:
    """Return the states as each period ends, given all the counts, on (batch, period, …)."""
    timeline, (mean, P) = linear.problem.timeline, linear.filtered
    change, smoothed = np.empty((*P.shape[:-1], 1)), np.empty_like(P)
    slope, curvature = np.zeros_like(change[:, 0]), np.zeros_like(P[:, 0])
    first, length = int(timeline.first_step(0)), max(_MOST_JACOBIAN_ENTRIES // curvature.size, 1)
    for start in reversed(range(first, timeline.n_steps, length)):
        jacobians = linear.transitions(slice(start, start + length), with_noise=False).J
        for step in reversed(range(start, start + jacobians.shape[1])):
            period, J = timeline.period_of_step[step], jacobians[:, step - start]
            if step + 1 == timeline.first_step(period + 1):  # The step ends its period.
                change[:, period] = P[:, period] @ slope
                smoothed[:, period] = P[:, period] - P[:, period] @ curvature @ P[:, period]
            for stream in np.flatnonzero(timeline.closes[step])[::-1]:
                g, c, shift, shrink = (part[:, period, stream] for part in linear.updates)
                for turn in reversed(range(g.shape[1])):
                    _add_observation(slope, curvature, g[:, turn], c[:, turn], shift[:, turn], shrink[:, turn])
            slope, curvature = _transposed(J) @ slope, _transposed(J) @ curvature @ J
            curvature = (curvature + _transposed(curvature)) / 2

    # As in the filter, a fall is eased so that the mean stays positive. Only an effect may be negative.
    values = {"mean": mean, "change": from_blocks(change[..., 0], mean.shape[-1])}
    may_be_negative = np.array([bool(state.effect) for state in linear.system.states])[:, None]
    eased = evaluate(moved(symbol("mean"), symbol("change")), values)
    return States(np.where(may_be_negative, mean + values["change"], eased), smoothed)


def _add_observation(slope: Floats, curvature: Floats, g: Floats, c: Floats, shift: Floats, shrink: Floats) -> None:
    """Take λ and Λ, in place, from just after an observation's update to just before it.

    With A = I − shrink c gᵀ, λ becomes Aᵀ λ + shift g, and Λ becomes Aᵀ Λ A + shrink g gᵀ.
    """
    g, c, shift, shrink = g[..., None], c[..., None], shift[..., None, None], shrink[..., None, None]
    slope += g * (shift - shrink * (_transposed(c) @ slope))
    curved = shrink * (curvature @ c)
    half = (0.5 * shrink * (1 + _transposed(c) @ curved) * g - curved) * _transposed(g)
    curvature += half + _transposed(half)


def _transposed(matrices: Floats) -> Floats:
    return matrices.swapaxes(-1, -2)
