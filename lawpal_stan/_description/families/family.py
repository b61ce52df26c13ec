"""Defines what a family must supply, and the form in which it tells the `moments` filter about an observation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from lawpal_stan._description.expressions import ONE, ZERO, Expr
from lawpal_stan._description.families.special import reciprocal


class Update(NamedTuple):
    """The log probability of one observation, and how that observation changes the filter.

    Let c be the covariance of the state with the signal. The state's mean gains c × shift, and its covariance loses c
    cᵀ × shrink.
    """

    log_p: Expr
    shift: Expr
    shrink: Expr
    variance: Expr  # the variance that the family assumed for the signal, before the observation
    reporting: Expr = ONE  # the mean of this observation's own reporting, given the observation
    reporting_sd: Expr = ZERO


def regression(
    log_p: Expr, mean: Expr, variance: Expr, mean_given: Expr, variance_given: Expr, *reporting: Expr
) -> Update:
    """Return the `Update` that takes the signal's mean and variance to their values given the observation.

    The rest of the state follows the signal by linear regression. `reporting` fills the last fields of the `Update`.
    """
    precision = reciprocal(variance)
    return Update(
        log_p, (mean_given - mean) * precision, (1 - variance_given * precision) * precision, variance, *reporting
    )


@dataclass(frozen=True)
class Family:
    """A distribution for an observation y, which depends on the state through one number, the signal.

    Each of the four functions takes the stream's arguments, such as `reporting`, after those that are listed here.

    Attributes:
        signal: What the signal is: a number of events or people, a share of those tested, or the mean of y.
        support: The values that y can take.
        arguments: The keys that a stream must give, as a model file names them.
        optional: One more key that a stream may give, such as one that adds dispersion.
        stan: The name of the Stan twin of `update`. A second name is the twin for a stream that gives `optional`.
        update: Takes y and the signal's mean and variance, and returns an `Update`. All are expressions.
        log_probability: Takes y and the signal, and returns the exact log probability or density, as an expression.
        draw: Takes a random generator and an array of signals, and returns a draw of y for each.
        cdf: Takes y, the signal's mean and variance, and a `level`, and returns P(Y ≤ y). If each observation draws
            something for itself, such as its reporting probability, that is held at its quantile `level`. The caller
            averages over levels.
    """

    signal: Literal["events", "share", "mean"]
    support: Literal["count", "positive", "real"]
    arguments: tuple[str, ...]
    optional: str | None
    stan: tuple[str, ...]
    update: Callable[..., Update]
    log_probability: Callable[..., Expr]
    draw: Callable[..., Any]
    cdf: Callable[..., Any]
