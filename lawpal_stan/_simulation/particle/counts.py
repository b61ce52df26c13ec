"""Condition a step on a count of binomial reports, so that what is drawn from its pools agrees with the count.

Weighing the particles afterwards would lose nearly all of them where reporting is near complete. To meet a count y,
draw the reporting probability q near its posterior, and share y among the pools that have a counted way. Each of those
splits in two: the reported, who must take a counted way, and the rest, for whom those ways are now less likely. With
one pool of E people and one counted way of probability p, the weight is Binomial(y | E, pq) × prior(q) / proposal(q).
"""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

from lawpal_stan._description.expressions import ONE, ZERO, Expr, add_all, call, select
from lawpal_stan._description.families.reporting import Reporting
from lawpal_stan._description.families.special import erf, lgamma, log, log_choose, maximum, minimum, sqrt, xlogy
from lawpal_stan._simulation.particle.machine import Op
from lawpal_stan._simulation.particle.pools import Pool
from lawpal_stan._simulation.particle.tape import Tape, Total

_LOGISTIC_VARIANCE = 0.36  # the square of the scale at which a logistic distribution best covers a standard normal one
_LEAST = 1e-300


class Count(NamedTuple):
    y: Expr  # 0 where there is none
    complete: Expr  # the probability that each of the counted can have been reported yet; 0 where there is no count
    reporting: Expr
    reporting_sd: Expr | None


class _Reports(NamedTuple):
    """The distribution of one pool's reports."""

    people: Expr | None
    yes: Expr
    no: Expr

    def outlook(self, y: Expr) -> tuple[Expr, Expr, Expr, Expr]:
        """The fewest and the most of y reports that it can give, and the mean and the variance of its reports."""
        people, yes, no = self
        if people is None:
            return ZERO, select(yes, y, 0), yes, yes
        return select(no, 0, people), select(yes, minimum(people, y), 0), people * yes, people * yes * no

    def log_probability(self, y: Expr) -> Expr:
        people, yes, no = self
        if people is None:
            return select(-y, -math.inf, xlogy(y, yes) - yes - lgamma(y + 1))
        possible = log_choose(people, y) + xlogy(y, yes) + xlogy(people - y, no)
        return select(maximum(-y, y - people), -math.inf, possible)


def meet(tape: Tape, pools: Sequence[Pool], counted: Collection[int], count: Count, log_weight: Total) -> list[Pool]:
    """The pools given the count. `counted` are the entries of the state that it counts."""
    seen, result = [], []
    for pool in pools:
        inside = [not set(way.targets).isdisjoint(counted) for way in pool.ways]
        if any(inside) and pool.people is not ZERO:
            seen.append((pool, inside, *_split(pool, inside)))
        else:
            result.append(pool)
    if not seen:
        log_weight.add(select(count.y, -math.inf, 0))
        return result
    mean = tape.sum(p * (pool.people or ONE) for pool, _, p, _ in seen)
    squares = tape.sum(p * p * (pool.people or ZERO) for pool, _, p, _ in seen)
    q = draw_reporting(tape, count, mean, squares, log_weight)
    reports = [_Reports(pool.people, q * p, (1 - q) * p + others) for pool, _, p, others in seen]
    shares = _share(tape, count.y, reports, log_weight)
    for (pool, inside, _, _), own, reported in zip(seen, reports, shares, strict=True):
        log_weight.add(own.log_probability(reported))
        result += _set_apart(pool, inside, reported, q)
    return result


def _split(pool: Pool, inside: Sequence[bool]) -> tuple[Expr, Expr]:
    """The probabilities of the counted ways and of the others."""
    p, others = (
        add_all(way.weight for way, own in zip(pool.ways, inside, strict=True) if own == side) for side in (1, 0)
    )
    if pool.people is None:
        return p, ZERO
    return (ONE, ZERO) if others is ZERO else (select(p, p / (p + others), 0), select(p, others / (p + others), 1))


def _share(tape: Tape, y: Expr, reports: Sequence[_Reports], log_weight: Total) -> list[Expr]:
    """Draw each pool's reports in turn, from their regression on the total, as a binomial between their limits."""
    outlooks, left, shares = [each.outlook(y) for each in reports], y, []
    later: list[tuple[Expr, ...]] = [outlooks[-1]]
    for outlook in outlooks[-2:0:-1]:
        later.insert(0, tuple(tape.let(a + b) for a, b in zip(outlook, later[0], strict=True)))
    for (least, most, mean, variance), rest in zip(outlooks[:-1], later, strict=False):
        lowest, highest = maximum(least, left - rest[1]), minimum(most, left - rest[0])
        slope = _between(variance / maximum(variance + rest[3], _LEAST), 1e-12)
        expected, trials = mean + slope * (left - mean - rest[2]), maximum(highest - lowest, 0)
        p = _between((expected - lowest) / maximum(trials, 1), 0.05 * minimum(slope, 1 - slope))
        extra = tape.draw(Op.BINOMIAL, trials, p, 1 - p)
        log_weight.add(-_Reports(trials, p, 1 - p).log_probability(extra))
        shares.append(tape.let(lowest + extra))
        left = tape.let(left - shares[-1])
    return [*shares, left]


def _between(x: Expr, margin: Expr | float) -> Expr:
    return minimum(maximum(x, margin), 1 - margin)


def _set_apart(pool: Pool, inside: Sequence[bool], reported: Expr, q: Expr) -> list[Pool]:
    if pool.people is not None and all(inside):  # A report says nothing about their ways.
        return [pool]
    ways = list(zip(pool.ways, inside, strict=True))
    thinned = tuple(way._replace(weight=way.weight * (1 - q)) if counted else way for way, counted in ways)
    rest = Pool(None if pool.people is None else pool.people - reported, thinned)
    return [rest, Pool(reported, tuple(way for way, counted in ways if counted))]


def draw_reporting(tape: Tape, count: Count, mean: Expr, squares: Expr, log_weight: Total) -> Expr:
    """The probability that one of the counted has been reported by now.

    `mean` and `squares` are Σnp and Σnp², over pools of n people who are each counted with the probability p. The count
    is like a Poisson one in units of its variance over its mean, which gives q's posterior a mode in closed form.
    """
    y, complete, mu, sigma = count
    if sigma is None:
        return complete * minimum(mu, 1)
    prior, mean, squares = Reporting(mu, sigma), complete * mean, complete**2 * squares
    concentration, mode = squares / maximum(mean, _LEAST), minimum(y / maximum(mean, _LEAST), 1)
    for _ in range(2):
        unit = maximum(1 - mode * concentration, 1 / (y + 1))
        shape = y / unit + 0.5
        mode = minimum(prior.mode(shape, mean / unit), 1)
    slope = shape / mode - mean / unit - (mode - mu) * prior.precision  # 0 unless the mode is 1
    curvature = shape / mode**2 / (_LOGISTIC_VARIANCE + 0.3 / shape) + prior.precision / _LOGISTIC_VARIANCE
    scale = 1 / sqrt(curvature + 0.7 * slope**2)
    q, density = _truncated_logistic(tape.draw(Op.UNIFORM), mode + 2 * slope * scale**2, scale)

    width = math.sqrt(2) * prior.sigma
    mass = 0.5 * math.sqrt(math.pi) * width * (erf((1 - mu) / width) + erf(mu / width))
    log_weight.add(select(complete, -0.5 * (q - mu) ** 2 * prior.precision - log(density * mass), 0))
    return tape.let(select(complete, complete * q, 0))


def _truncated_logistic(level: Expr, centre: Expr, scale: Expr) -> tuple[Expr, Expr]:
    """A quantile of a logistic distribution cut to [0, 1], and its density there. Its tails cover the posterior's."""
    below, within = call("inv_logit", -centre / scale), call("inv_logit", (1 - centre) / scale)
    share = minimum(maximum(below + level * (within - below), _LEAST), 1 - 1e-16)
    return _between(centre + scale * call("logit", share), 0), share * (1 - share) / (scale * (within - below))
