"""The delay from an event to its report, as a probability for each whole number of days.

A continuous distribution is rounded to the nearest day: day d takes its mass from d − ½ to d + ½. The probabilities are
expressions, so that the distribution's parameters can be estimated.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lawpal_stan._description import priors
from lawpal_stan._description.expressions import ONE, ZERO, Expr, add_all, call

# Added to each day's weight, so that no delay is impossible and the weights never add up to zero.
_LEAST_WEIGHT = 1e-12
# A Gauss–Legendre rule on [−1, 1]. Each node adds to every day's expression, and few are needed over so short a span.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
# The terms of the series for a gamma's first half day. They fall like (rate / 2)ⁿ / n!, or faster.
_SERIES_TERMS = 16
# A cap on the log of a Weibull's cumulative hazard. exp(−e⁷) is zero in double precision, so it only stops an overflow.
_MOST_LOG_HAZARD = 7


def _daily_masses(cdf: Callable[[float], Expr], longest: int) -> list[Expr]:
    """Return the probability that a delay with this distribution function rounds to 0, 1, … `longest` days."""
    edges = [ZERO, *(cdf(days + 0.5) for days in range(longest + 1))]
    return [high - low for low, high in itertools.pairwise(edges)]


def _lognormal(longest: int, location: Expr, scale: Expr) -> list[Expr]:
    def cdf(x: float) -> Expr:
        return 0.5 + 0.5 * call("erf", (float(np.log(x)) - location) / (2**0.5 * scale))

    return _daily_masses(cdf, longest)


def _weibull(longest: int, shape: Expr, scale: Expr) -> list[Expr]:
    def cdf(x: float) -> Expr:
        log_hazard = call("min", shape * call("log", x / scale), _MOST_LOG_HAZARD)
        return call("leave", call("exp", log_hazard))

    return _daily_masses(cdf, longest)


def _exponential(longest: int, rate: Expr) -> list[Expr]:
    return _daily_masses(lambda x: call("leave", rate * x), longest)


def _gamma(longest: int, shape: Expr, rate: Expr) -> list[Expr]:
    """Return a gamma's mass on each day, by integrating its density, since expressions have no incomplete gamma.

    The density can be infinite at zero, so the first half day uses the series for the incomplete gamma function. The
    other days use quadrature.
    """
    constant = shape * call("log", rate) - call("lgamma", shape)

    def density(x: float) -> Expr:
        return call("exp", constant + (shape - 1) * float(np.log(x)) - rate * x)

    series = ONE
    for term in range(_SERIES_TERMS, 0, -1):
        series = 1 + series * (0.5 * rate) / (shape + term)
    later = [
        add_all(
            float(weight) / 2 * density(days + float(node) / 2) for node, weight in zip(_NODES, _WEIGHTS, strict=True)
        )
        for days in range(1, longest + 1)
    ]
    return [0.5 * density(0.5) * series / shape, *later]


#: The distributions whose parameters can be estimated, each giving the probabilities of 0, 1, … `longest` days.
ESTIMABLE: dict[str, Callable[..., list[Expr]]] = {
    "lognormal": _lognormal,
    "gamma": _gamma,
    "weibull": _weibull,
    "exponential": _exponential,
}


@dataclass(frozen=True)
class Delay:
    """The distribution of the days from an event to its report, which are at most `longest`."""

    distribution: str | None  # a key of `ESTIMABLE`, or None if the arguments are weights for 0, 1, 2, … days
    arguments: tuple[Expr, ...]
    longest: int

    @property
    def is_known(self) -> bool:
        """Whether the delay is given in numbers, and depends on no parameter."""
        return not any(argument.symbols for argument in self.arguments)

    @property
    def roles(self) -> Sequence[str]:
        """What an error message calls each of the arguments."""
        if self.distribution is None:
            return ["delay's weight"] * len(self.arguments)
        return [f"delay's {name}" for name in priors.FAMILIES[self.distribution].arguments]

    @cached_property
    def shares(self) -> tuple[Expr, ...]:
        """The probability of a report 0, 1, … `longest` days after the event. They add up to 1."""
        weights = list(self.arguments)
        if self.distribution:
            weights = [weight + _LEAST_WEIGHT for weight in ESTIMABLE[self.distribution](self.longest, *weights)]
        total = add_all(weights)
        return tuple(weight / total for weight in weights)
