"""People who choose independently among the same ways, as a part of a traced step.

Each head count starts a step as one pool, and each kind of arrival as a pool of Poisson size. The guide tilts the ways,
and the step's counts split the pools further. Only then does anybody choose.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from lawpal_stan._description.expressions import ONE, ZERO, Expr, add_all, number, select
from lawpal_stan._description.families.special import expm1, log, log1p, maximum, minimum
from lawpal_stan._simulation.particle.machine import Op
from lawpal_stan._simulation.particle.tape import Tape, Total

_MOST_ARRIVALS = 1e15  # in one step; short of where floats lose whole numbers
_ENDLESS = number(1e40)  # With so many trials, no float can tell a binomial distribution from a Poisson one.
_STEEPEST_TILT = 2.0
_LEAST_GAIN, _MOST_GAIN = 0.2, 100.0  # in the expected events, from one person's move


class Way(NamedTuple):
    targets: tuple[int, ...]  # the entries of the state that gain whoever goes this way
    weight: Expr  # in proportion to its probability; for arrivals, their mean
    tilt: Expr = ZERO  # the log of the factor by which the guide would raise its odds


class Pool(NamedTuple):
    people: Expr | None  # None for arrivals, who have one way
    ways: tuple[Way, ...]


class Slopes(NamedTuple):
    """By each entry of the state, at the place where the step is expected to end."""

    of_log: Sequence[Expr]  # of the log of ψ's Gaussian factor
    of_events: Sequence[Expr]  # of its other factor, if it has one, as shares of that factor


def gather(people: Expr | None, stay: tuple[int, ...], exits: Sequence[Way], log_weight: Total) -> Pool:
    """A pool in which those who take no exit `stay`. A particle dies if a probability that it needs is not one."""
    for way in exits:
        penalty = select(way.weight + 1e-9, 0, -math.inf)
        log_weight.add(penalty if people is None else select(people, penalty, 0))
    ways = [way._replace(weight=select(way.weight, way.weight, 0)) for way in exits]
    if people is None:
        return Pool(None, (ways[0]._replace(weight=minimum(ways[0].weight, _MOST_ARRIVALS)),))
    staying = Way(stay, maximum(1 - add_all(way.weight for way in ways), 0))
    return Pool(people, tuple(way for way in (staying, *ways) if way.weight is not ZERO))


def tilted(pool: Pool, slopes: Slopes, guided: Expr, log_ratio: Total) -> Pool:
    """Where `guided` is 1, raise the odds of each way by what one more person there does to ψ.

    `log_ratio`, of the tilted probability of a step to the model's, gains its normalizer here and the rest in `choose`.
    """
    staying = pool.ways[: pool.people is not None]

    def change(by_entry: Sequence[Expr], way: Way) -> Expr:
        gained, lost = way.targets, staying[0].targets if staying else ()
        return add_all(by_entry[at] for at in gained) - add_all(by_entry[at] for at in lost)

    ways, added = list(staying), ZERO
    for way in pool.ways[len(staying) :]:
        tilt = _clipped(change(slopes.of_log, way), -_STEEPEST_TILT, _STEEPEST_TILT)
        if slopes.of_events:
            gain = change(slopes.of_events, way)
            without = maximum(1 - gain * way.weight, _LEAST_GAIN) if staying else ONE
            tilt += log(_clipped(1 + gain / without, _LEAST_GAIN, _MOST_GAIN))
        more = way.weight * expm1(tilt)
        ways.append(Way(way.targets, way.weight + guided * more, tilt))
        added += more
    log_ratio.add(-added if pool.people is None else -(pool.people * log1p(added)))
    return Pool(pool.people, tuple(ways))


def _clipped(x: Expr, lowest: float, highest: float) -> Expr:
    return minimum(maximum(x, lowest), highest)


def choose(tape: Tape, pools: Iterable[Pool], log_ratio: Total) -> defaultdict[int, Expr]:
    """Draw everybody's way, and return the people in each entry of the state."""
    state: defaultdict[int, Expr] = defaultdict(lambda: ZERO)
    for pool in pools:
        for way, taken in zip(pool.ways, _multinomial(tape, pool), strict=True):
            log_ratio.add(way.tilt * taken)
            for target in way.targets:
                state[target] = tape.let(state[target] + taken)
    return state


def _multinomial(tape: Tape, pool: Pool) -> list[Expr]:
    if pool.people is None:
        return [tape.draw(Op.BINOMIAL, _ENDLESS, pool.ways[0].weight, _ENDLESS)]
    left, taken = pool.people, []
    for at in range(len(pool.ways) - 1, 0, -1):
        earlier = add_all(way.weight for way in pool.ways[:at])
        taken.append(ZERO if left is ZERO else tape.draw(Op.BINOMIAL, left, pool.ways[at].weight, earlier))
        left -= taken[-1]
    return [left, *reversed(taken)]
