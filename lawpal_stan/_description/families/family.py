"""What a way to observe must supply."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from lawpal_stan._description.expressions import ONE, ZERO, Expr
from lawpal_stan._description.families.special import reciprocal


class Update(NamedTuple):
    """What one observation does to the filter.

    With c the covariance of the state with the signal, the mean gains c × shift and the covariance loses c cᵀ × shrink.
    """

    log_p: Expr
    shift: Expr
    shrink: Expr
    variance: Expr  # of the signal beforehand, as the update took it
    reporting: Expr = ONE  # the mean of this observation's own reporting, given the observation
    reporting_sd: Expr = ZERO


def regression(
    log_p: Expr, mean: Expr, variance: Expr, mean_given: Expr, variance_given: Expr, *reporting: Expr
) -> Update:
    """From the signal's mean and variance before and after. The rest of the state follows it linearly."""
    precision = reciprocal(variance)
    return Update(
        log_p, (mean_given - mean) * precision, (1 - variance_given * precision) * precision, variance, *reporting
    )


@dataclass(frozen=True)
class Family:
    """An observation y depends on the state through one number, the signal. Every function also takes the arguments.

    Attributes:
        signal: What the signal is: a number of events or people, a share of those tested, or the mean of y.
        support: The values that y can take.
        arguments: Their names in a model file.
        optional: One more argument, which adds dispersion.
        stan: The Stan twin of `update`; then that for a model which gives the optional argument.
        update: (y, the signal's mean, its variance) to an `Update`, as expressions.
        log_probability: (y, signal) to the exact log probability or density, as an expression.
        draw: (rng, signal) to draws of y.
        cdf: (y, the signal's mean, its variance, level) to P(Y ≤ y). Where an update integrates over something that
            each observation draws for itself, this takes it at the quantile `level`, for the caller to average over.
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
