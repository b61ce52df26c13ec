"""The proposal that conditions a step on a count of binomial reports, so that every particle agrees with the count.

Weighting the particles only after they had moved would lose nearly all of them where reporting is near complete. So,
given a count y:

1. Draw the reporting probability q from a distribution that is close to its posterior.
2. Divide y among the pools that have a counted transition.
3. Split each of those in two: the reported, who must take a counted transition, and the rest, for whom it is less
likely.

With one pool of E people and one counted transition of probability p, the particle's weight is multiplied by Binomial(y
| E, pq) × prior(q) / proposal(q).
"""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

from lawpal_stan._description.expressions import ONE, ZERO, Expr, add_all, call, select
from lawpal_stan._description.families.reporting import Reporting
from lawpal_stan._description.families.special import erf, lgamma, log, log_choose, maximum, minimum, sqrt, xlogy
from lawpal_stan._simulation.particle.machine import Op
from lawpal_stan._simulation.particle.pools import Pool
from lawpal_stan._simulation.particle.tape import RunningSum, Tape

# These shape the proposals. They change the noise of the estimate, and never its mean.
# A logistic distribution is closest to a standard normal one at a scale of about 0.6, and this is the square of that.
_LOGISTIC_VARIANCE = 0.36
# Two judgements, which trade a close fit to q's posterior for tails that cover it. The first widens the proposal for a
# small count, whose posterior is skewed. The second sets its scale where the posterior is cut off at 1.
_SMALL_COUNT_WIDENING, _SLOPE_WEIGHT = 0.3, 0.7
# A judgement too. It keeps every possible share of a count within reach, at the cost of some draws in unlikely ones.
_SHARE_MARGIN = 0.05

_LEAST = 1e-300  # keeps a divisor above zero


class Count(NamedTuple):
    """A binomial count in one step, with the mean and the standard deviation of its reporting probability."""

    y: Expr  # 0 where there is no count
    complete: Expr  # the probability that each of the counted can have been reported yet; 0 where there is no count
    reporting: Expr
    reporting_sd: Expr | None


class _Summary(NamedTuple):
    """The limits and the moments of the number of reports from one pool, or from several."""

    least: Expr
    most: Expr
    mean: Expr
    variance: Expr


class _Reports(NamedTuple):
    """The distribution of the number of reports from one pool: binomial, or Poisson for arrivals."""

    people: Expr | None
    yes: Expr  # the probability that a person is reported; for arrivals, the mean number reported
    no: Expr  # 1 − yes, computed so that it keeps its digits

    def summary(self, y: Expr) -> _Summary:
        """Return how few and how many of y reports the pool could give, and the mean and variance of its reports."""
        people, yes, no = self
        if people is None:
            return _Summary(ZERO, select(yes, y, 0), yes, yes)
        return _Summary(select(no, 0, people), select(yes, minimum(people, y), 0), people * yes, people * yes * no)

    def log_probability(self, y: Expr) -> Expr:
        people, yes, no = self
        if people is None:
            return select(-y, -math.inf, xlogy(y, yes) - yes - lgamma(y + 1))
        possible = log_choose(people, y) + xlogy(y, yes) + xlogy(people - y, no)
        return select(maximum(-y, y - people), -math.inf, possible)


class _CountedPool(NamedTuple):
    """A pool that has a transition which the count counts."""

    pool: Pool
    is_counted: list[bool]  # for each of its transitions
    p: Expr  # the probability of taking a counted one; for arrivals, their mean number
    p_other: Expr  # the probability of taking any other


def condition_on_count(
    tape: Tape, pools: Sequence[Pool], counted: Collection[int], count: Count, log_weight: RunningSum
) -> list[Pool]:
    """Return the pools as they are given the count, and multiply the weight by the count's probability.

    `counted` are the entries of the state that it counts.
    """
    sources, result = [], []
    for pool in pools:
        is_counted = [not set(transition.targets).isdisjoint(counted) for transition in pool.transitions]
        if any(is_counted) and pool.people is not ZERO:
            sources.append(_CountedPool(pool, is_counted, *_counted_probabilities(pool, is_counted)))
        else:
            result.append(pool)
    if not sources:  # Nobody can be counted, so only a count of zero is possible.
        log_weight.add(select(count.y, -math.inf, 0))
        return result
    mean = tape.sum(each.p * (each.pool.people or ONE) for each in sources)
    squares = tape.sum(each.p * each.p * (each.pool.people or ZERO) for each in sources)
    q = draw_reporting(tape, count, mean, squares, log_weight)
    reports = [_Reports(each.pool.people, q * each.p, (1 - q) * each.p + each.p_other) for each in sources]
    shares = _divide_count(tape, count.y, reports, log_weight)
    for source, distribution, reported in zip(sources, reports, shares, strict=True):
        log_weight.add(distribution.log_probability(reported))
        result += _split_by_report(source.pool, source.is_counted, reported, q)
    return result


def _counted_probabilities(pool: Pool, is_counted: Sequence[bool]) -> tuple[Expr, Expr]:
    """Return the probability that a person in the pool takes a counted transition, and that of taking another."""
    marked = list(zip(pool.transitions, is_counted, strict=True))
    p = add_all(transition.weight for transition, counted in marked if counted)
    others = add_all(transition.weight for transition, counted in marked if not counted)
    if pool.people is None:
        return p, ZERO
    if others is ZERO:
        return ONE, ZERO
    return select(p, p / (p + others), 0), select(p, others / (p + others), 1)


def _divide_count(tape: Tape, y: Expr, reports: Sequence[_Reports], log_weight: RunningSum) -> list[Expr]:
    """Draw how many of the y reports come from each pool, and divide the weight by the probability of that draw.

    The pools are taken in turn, and the last gets what is left. Each share is binomial between the least and the most
    that it could be. Its mean comes from the regression of the pool's reports on the total that is still to divide.
    """
    summaries = [each.summary(y) for each in reports]
    later = [summaries[-1]]  # for each pool but the last, the summary of all the pools after it
    for summary in reversed(summaries[1:-1]):
        later.insert(0, _Summary(*(tape.let(a + b) for a, b in zip(summary, later[0], strict=True))))
    left, shares = y, []
    for own, rest in zip(summaries[:-1], later, strict=False):
        lowest, highest = maximum(own.least, left - rest.most), minimum(own.most, left - rest.least)
        slope = _between(own.variance / maximum(own.variance + rest.variance, _LEAST), 1e-12)
        expected, trials = own.mean + slope * (left - own.mean - rest.mean), maximum(highest - lowest, 0)
        p = _between((expected - lowest) / maximum(trials, 1), _SHARE_MARGIN * minimum(slope, 1 - slope))
        extra = tape.draw(Op.BINOMIAL, trials, p, 1 - p)
        log_weight.add(-_Reports(trials, p, 1 - p).log_probability(extra))
        shares.append(tape.let(lowest + extra))
        left = tape.let(left - shares[-1])
    return [*shares, left]


def _between(x: Expr, margin: Expr | float) -> Expr:
    """Return x clipped to the interval from `margin` to 1 − `margin`."""
    return minimum(maximum(x, margin), 1 - margin)


def _split_by_report(pool: Pool, is_counted: Sequence[bool], reported: Expr, q: Expr) -> list[Pool]:
    """Split a pool into the people who were not reported and those who were."""
    if pool.people is not None and all(is_counted):  # Being reported then says nothing of which transition was taken.
        return [pool]
    marked = list(zip(pool.transitions, is_counted, strict=True))
    thinned = tuple(each._replace(weight=each.weight * (1 - q)) if counted else each for each, counted in marked)
    unreported = Pool(None if pool.people is None else pool.people - reported, thinned)
    return [unreported, Pool(reported, tuple(each for each, counted in marked if counted))]


def draw_reporting(tape: Tape, count: Count, mean: Expr, squares: Expr, log_weight: RunningSum) -> Expr:
    """Draw the probability that a counted person has been reported by now, and correct the weight for the proposal.

    `mean` and `squares` are Σnp and Σnp², over pools of n people who are each counted with the probability p. Divided
    by its dispersion, which is its variance over its mean, the count is nearly Poisson. That gives the mode of q's
    posterior in closed form, and the proposal is a logistic distribution around it.
    """
    y, complete, mu, sigma = count
    if sigma is None:
        return complete * minimum(mu, 1)
    prior, mean, squares = Reporting(mu, sigma), complete * mean, complete**2 * squares
    concentration, mode = squares / maximum(mean, _LEAST), minimum(y / maximum(mean, _LEAST), 1)
    for _ in range(2):  # The dispersion and the mode depend on each other.
        dispersion = maximum(1 - mode * concentration, 1 / (y + 1))
        shape = y / dispersion + 0.5
        mode = minimum(prior.mode(shape, mean / dispersion), 1)
    slope = shape / mode - mean / dispersion - (mode - mu) * prior.precision  # 0 unless the mode is 1
    curvature = shape / mode**2 / (_LOGISTIC_VARIANCE + _SMALL_COUNT_WIDENING / shape)
    curvature += prior.precision / _LOGISTIC_VARIANCE
    scale = 1 / sqrt(curvature + _SLOPE_WEIGHT * slope**2)
    q, density = _truncated_logistic(tape.draw(Op.UNIFORM), mode + 2 * slope * scale**2, scale)

    # The weight gains q's normal density, cut to [0, 1], over the proposal's.
    width = math.sqrt(2) * prior.sigma
    mass = 0.5 * math.sqrt(math.pi) * width * (erf((1 - mu) / width) + erf(mu / width))
    log_weight.add(select(complete, -0.5 * (q - mu) ** 2 * prior.precision - log(density * mass), 0))
    return tape.let(select(complete, complete * q, 0))


def _truncated_logistic(level: Expr, centre: Expr, scale: Expr) -> tuple[Expr, Expr]:
    """Return the quantile at `level` of a logistic distribution that is cut to [0, 1], and its density there.

    Its tails are heavier than those of q's posterior, so no draw gets an outsize weight.
    """
    below, within = call("inv_logit", -centre / scale), call("inv_logit", (1 - centre) / scale)
    share = minimum(maximum(below + level * (within - below), _LEAST), 1 - 1e-16)
    return _between(centre + scale * call("logit", share), 0), share * (1 - share) / (scale * (within - below))
