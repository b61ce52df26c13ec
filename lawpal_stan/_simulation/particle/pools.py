"""The transitions of people between states in one step, and the proposal from which they are drawn.

A *pool* is a group of people who each take one of the same transitions, independently, so the numbers who take each are
multinomial. Each head count starts a step as one pool, and each kind of arrival as a pool whose size is Poisson.

`make_pool` gives a pool the model's probabilities, and `guided_proposal` shifts those towards the later observations.
`counts.py` may then split the pools so that they agree with a count. Last, `draw_transitions` draws from them.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from lawpal_stan._description.expressions import ONE, ZERO, Expr, add_all, number, select
from lawpal_stan._description.families.special import expm1, log, log1p, maximum, minimum
from lawpal_stan._simulation.particle.machine import Op
from lawpal_stan._simulation.particle.tape import RunningSum, Tape

_MOST_ARRIVALS = 1e15  # in one step. Not far above this, floats cannot hold every whole number
_POISSON_TRIALS = number(1e40)  # With so many trials, a binomial distribution is a Poisson one to within rounding.
_ROUNDING = 1e-9  # A probability that is further below zero than this is an error of the model.

# Limits on how far the proposal departs from the model. They are judgements: wider ones would follow a good guide more
# closely, but give more uneven weights where it is wrong. Neither choice biases the likelihood.
_MOST_LOG_FACTOR = 2.0  # on the odds of a transition, from the guide's Gaussian factor
_LEAST_GAIN, _MOST_GAIN = 0.2, 100.0  # on the odds of a transition, from the guide's factor of expected events


class Transition(NamedTuple):
    """One thing that a person in a pool can do in a step, which may be to stay."""

    targets: tuple[int, ...]  # the entries of the state that gain each person who takes it
    weight: Expr  # in proportion to its probability; for arrivals, their mean number
    log_factor: Expr = ZERO  # the log of the factor by which the guided proposal multiplies its odds


class Pool(NamedTuple):
    """People who have the same transitions open to them."""

    people: Expr | None  # None for arrivals, who have one transition
    transitions: tuple[Transition, ...]


class Slopes(NamedTuple):
    """The derivatives of the guide ψ by each entry of the state, at the state where the step is expected to end."""

    of_log: Sequence[Expr]  # of the log of its Gaussian factor
    of_events: Sequence[Expr]  # of the log of its factor of expected events; empty if it has none


def make_pool(people: Expr | None, stay: tuple[int, ...], exits: Sequence[Transition], log_weight: RunningSum) -> Pool:
    """Return a pool whose first transition, for those who take none of the `exits`, leads to the entries `stay`.

    A particle gets the weight zero if an exit that anyone could take has a negative or undefined probability.
    """
    for exit in exits:
        penalty = select(exit.weight + _ROUNDING, 0, -math.inf)
        log_weight.add(penalty if people is None else select(people, penalty, 0))
    exits = [exit._replace(weight=select(exit.weight, exit.weight, 0)) for exit in exits]
    if people is None:
        (arrival,) = exits
        return Pool(None, (arrival._replace(weight=minimum(arrival.weight, _MOST_ARRIVALS)),))
    staying = Transition(stay, maximum(1 - add_all(exit.weight for exit in exits), 0))
    return Pool(people, tuple(each for each in (staying, *exits) if each.weight is not ZERO))


def guided_proposal(pool: Pool, slopes: Slopes, guided: Expr, log_ratio: RunningSum) -> Pool:
    """Return the pool with the odds of each exit multiplied by what one more person taking it would do to ψ.

    The odds change only for a particle whose `guided` is 1. `log_ratio` is the log of the step's probability under this
    proposal over that under the model. It gains the normalising constant here, and the rest in `draw_transitions`.
    """
    staying = () if pool.people is None else pool.transitions[:1]
    exits = pool.transitions[len(staying) :]

    def change(by_entry: Sequence[Expr], exit: Transition) -> Expr:
        gained, lost = exit.targets, staying[0].targets if staying else ()
        return add_all(by_entry[at] for at in gained) - add_all(by_entry[at] for at in lost)

    transitions, added = list(staying), ZERO
    for exit in exits:
        log_factor = _clipped(change(slopes.of_log, exit), -_MOST_LOG_FACTOR, _MOST_LOG_FACTOR)
        if slopes.of_events:
            # Compare the expected events if the person takes this exit with those if the person stays.
            gain = change(slopes.of_events, exit)
            if_staying = maximum(1 - gain * exit.weight, _LEAST_GAIN) if staying else ONE
            log_factor += log(_clipped(1 + gain / if_staying, _LEAST_GAIN, _MOST_GAIN))
        extra_weight = exit.weight * expm1(log_factor)
        transitions.append(Transition(exit.targets, exit.weight + guided * extra_weight, log_factor))
        added += extra_weight
    log_ratio.add(-added if pool.people is None else -(pool.people * log1p(added)))
    return Pool(pool.people, tuple(transitions))


def _clipped(x: Expr, lowest: float, highest: float) -> Expr:
    return minimum(maximum(x, lowest), highest)


def draw_transitions(tape: Tape, pools: Iterable[Pool], log_ratio: RunningSum) -> defaultdict[int, Expr]:
    """Draw how many people take each transition, and return the number who end in each entry of the state."""
    state: defaultdict[int, Expr] = defaultdict(lambda: ZERO)
    for pool in pools:
        for transition, taken in zip(pool.transitions, _multinomial(tape, pool), strict=True):
            log_ratio.add(transition.log_factor * taken)
            for target in transition.targets:
                state[target] = tape.let(state[target] + taken)
    return state


def _multinomial(tape: Tape, pool: Pool) -> list[Expr]:
    """Draw the number who take each of a pool's transitions, as binomials from the last transition to the first."""
    weights = [transition.weight for transition in pool.transitions]
    if pool.people is None:
        return [tape.draw(Op.BINOMIAL, _POISSON_TRIALS, weights[0], _POISSON_TRIALS)]
    left, taken = pool.people, []
    for at in range(len(weights) - 1, 0, -1):
        taken.append(ZERO if left is ZERO else tape.draw(Op.BINOMIAL, left, weights[at], add_all(weights[:at])))
        left -= taken[-1]
    return [left, *reversed(taken)]
