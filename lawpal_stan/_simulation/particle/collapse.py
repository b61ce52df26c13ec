"""Where a run of the particle filter collapsed, and how to tell the user.

A run *collapses* in a step that leaves nearly all the weight on one particle. No particle was then near the counts, and
the estimate is too low by an amount that the run cannot measure.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from lawpal_stan._base.display import listed
from lawpal_stan._problem.problem import Problem
from lawpal_stan._simulation.particle.loop import FEWEST_EFFECTIVE, History
from lawpal_stan._simulation.particle.unit import Unit

T = TypeVar("T")

#: With fewer particles than this, one often has most of the weight by chance, so only the death of all is a collapse.
FEWEST_JUDGED = 10
# An observation is at fault if it alone would leave at most this many times as many effective particles as the worst.
_NEARLY_WORST = 2


class Collapse(NamedTuple):
    """One step in which a unit's particles collapsed."""

    period: int
    died: bool  # whether no particle was left at all
    streams: tuple[str, ...]  # those at fault, which are none if the step has no observation
    strata: tuple[int, ...]


def find_collapses(
    problem: Problem, unit: Unit, first: int, history: History, seen: NDArray[np.bool_], particles: int
) -> list[Collapse]:
    """Return the collapses in the history of the unit whose first stratum is `first`.

    `seen` says where there are observations, on (step, stream, stratum).
    """
    failed = history.effective < FEWEST_EFFECTIVE if particles >= FEWEST_JUDGED else history.effective == 0
    collapses = []
    for at in map(int, np.flatnonzero(failed)):
        step = max(at - 1, 0)  # The history begins with the start.
        observed = [
            (effective, stream, strata)
            for effective, (stream, strata) in zip(history.effective_by_series[at], unit.series, strict=True)
            if at and effective < np.inf and seen[step, unit.system.streams.index(stream), first + strata[0]]
        ]
        worst = min((effective for effective, _, _ in observed), default=0)
        at_fault = [(stream, strata) for effective, stream, strata in observed if effective <= _NEARLY_WORST * worst]
        streams = dict.fromkeys(stream.name for stream, _ in at_fault)
        places = dict.fromkeys(first + strata[0] for stream, strata in at_fault if not stream.summed)
        period, died = max(int(problem.timeline.period_of_step[step]), 0), bool(history.effective[at] == 0)
        collapses.append(Collapse(period, died, tuple(streams), (first,) if unit.n_strata == 1 else tuple(places)))
    return collapses


def where(problem: Problem, collapses: Sequence[Collapse]) -> str:
    """Return the words that place some collapses, such as `at 2020-03-20 in "North" (the counts of "cases")`.

    Each list starts with whatever is most often at fault, and then goes by time.
    """
    collapses = sorted(collapses)
    words = "at " + listed([problem.timeline.label(each) for each in _commonest(each.period for each in collapses)])
    strata, streams = (k for each in collapses for k in each.strata), (s for each in collapses for s in each.streams)
    if problem.model.strata and (names := [f'"{problem.model.strata.names[k]}"' for k in _commonest(strata)]):
        words += f" in {listed(names)}"
    if names := [f'"{name}"' for name in _commonest(streams)]:
        words += f" (the counts of {listed(names)})"
    return words


def _commonest(values: Iterable[T]) -> list[T]:
    return [value for value, _ in Counter(values).most_common()]
