"""The model made linear along the smoothed path, for a second guide that is tried where the first fails.

The first guide is linear along the filter's mean, which knows only the earlier counts. Where those leave the epidemic
very uncertain, as through a long lead-in with a walk, the path that the later counts imply can be far from it. That
guide then steers the particles wrongly. The smoothed path has no such fault, but takes many passes to find.
"""

import numpy as np

from lawpal_stan._filter.linearization import Transitions
from lawpal_stan._filter.smoother import Smoothed
from lawpal_stan._filter.smoother.expansion import expansion
from lawpal_stan._filter.states import to_blocks
from lawpal_stan._problem.problem import Problem
from lawpal_stan._simulation.particle.guide import Factors, LinearModel
from lawpal_stan._simulation.particle.unit import Unit


def along_smoother(unit: Unit, problem: Problem, smoothed: Smoothed) -> LinearModel:
    """Return the model made linear along a smoothed path, without the states that only the smoother has."""
    timeline, n_units = problem.timeline, problem.model.n_strata // unit.n_strata
    names = [state.name for state in expansion(problem.model).system.states]
    states = [names.index(state.name) for state in unit.system.states]
    entries = list(unit.entries(states, unit.strata))
    with np.errstate(all="ignore"):
        approximation = smoothed.approximation()
        J, deviation, Q = (part[0][:, :, entries] for part in approximation.steps(slice(0, timeline.n_steps)))
    reference = approximation.reference
    path = to_blocks(reference.path[0][:, states], n_units)  # (time, unit, entry)
    transitions = Transitions(path[:-1], path[1:] + deviation[..., 0], J[..., entries], Q[..., entries])
    periods = np.maximum(timeline.period_of_step, 0)

    def factors(block: int) -> Factors:
        """Return the smoother's sites for one unit. A total over the strata stands in the place of the first."""
        shape = (timeline.n_steps, len(unit.system.streams), unit.n_strata)
        gradient, slope, precision = np.zeros((*shape, unit.size)), np.zeros(shape), np.zeros(shape)
        for stream, strata in unit.series:
            number, first = unit.system.streams.index(stream), strata[0]
            signal, site = approximation.signals[number], np.s_[0, periods, number, block + first]
            g, closes = gradient[:, number, first], timeline.closes[:, number]
            for k in strata:
                g[:, unit.entries(range(len(states)), [k])] = signal.gradient[0, periods, block + k][:, states]
            # A site is a function of the signal, which is g · x plus this constant.
            constant = signal.value[0, periods, block + first] - (g * path[1:, block]).sum(axis=1)
            precision[:, number, first] = closes * reference.precision[site]
            slope[:, number, first] = closes * (reference.information[site] - reference.precision[site] * constant)
        by_step = (timeline.n_steps, -1)
        return Factors(gradient.reshape(*by_step, unit.size), slope.reshape(by_step), precision.reshape(by_step))

    return LinearModel(transitions, factors)
