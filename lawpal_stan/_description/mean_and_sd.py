"""Distributions that are given by their mean and standard deviation, as in `gamma(mean=3, sd=2)`.

`BY_MEAN` turns those two into the arguments that Stan takes. It works on expressions, so it serves both for numbers and
for a mean or a standard deviation that is estimated.
"""

import math
import re
from collections.abc import Callable

from lawpal_stan._description.expressions import Expr, call, derivative, rewrite, symbol
from lawpal_stan._description.parser import NAME
from lawpal_stan.errors import ModelError

# Four steps of Newton's method give a Weibull's sd to nine digits or more, wherever it is from 5% to 300% of the mean.
_NEWTON_STEPS = 4
_NAMED_ARGUMENT = re.compile(rf"\s*({NAME})\s*=(.*)", re.DOTALL)


def _lognormal(mean: Expr, sd: Expr) -> tuple[Expr, Expr]:
    variance_of_log = call("log1p", (sd / mean) ** 2)
    return call("log", mean) - variance_of_log / 2, call("sqrt", variance_of_log)


def _weibull(mean: Expr, sd: Expr) -> tuple[Expr, Expr]:
    """Return the shape and the scale. With x = 1 / shape, solve Γ(1 + 2x) / Γ(1 + x)² = 1 + (sd / mean)²."""
    x = symbol("#inverse_shape")
    error = call("lgamma", 1 + 2 * x) - 2 * call("lgamma", 1 + x) - call("log1p", (sd / mean) ** 2)
    newton_step = x - error / derivative(error, x.name)

    def improved(guess: Expr) -> Expr:
        return rewrite(newton_step, lambda node: guess if node is x else node)

    # The log of a Weibull has the standard deviation πx / √6. The first guess equates that to a lognormal's.
    inverse_shape = _lognormal(mean, sd)[1] * (math.sqrt(6) / math.pi)
    for _ in range(_NEWTON_STEPS):
        inverse_shape = improved(inverse_shape)
    return 1 / inverse_shape, mean / call("exp", call("lgamma", 1 + inverse_shape))


def _inv_gamma(mean: Expr, sd: Expr) -> tuple[Expr, Expr]:
    shape = 2 + (mean / sd) ** 2
    return shape, mean * (shape - 1)


def _beta(mean: Expr, sd: Expr) -> tuple[Expr, Expr]:
    both_shapes = mean * (1 - mean) / sd**2 - 1
    return mean * both_shapes, (1 - mean) * both_shapes


#: For each distribution that can be given so, a function from its mean and standard deviation to Stan's arguments.
BY_MEAN: dict[str, Callable[..., tuple[Expr, ...]]] = {
    "normal": lambda mean, sd: (mean, sd),
    "logistic": lambda mean, sd: (mean, sd * (math.sqrt(3) / math.pi)),
    "double_exponential": lambda mean, sd: (mean, sd / math.sqrt(2)),
    "uniform": lambda mean, sd: (mean - math.sqrt(3) * sd, mean + math.sqrt(3) * sd),
    "lognormal": _lognormal,
    "exponential": lambda mean: (1 / mean,),
    "gamma": lambda mean, sd: ((mean / sd) ** 2, mean / sd**2),
    "inv_gamma": _inv_gamma,
    "weibull": _weibull,
    "beta": _beta,
}


def is_by_mean(text: str) -> bool:
    """Return whether a distribution's text, or the part of it in brackets, names an argument."""
    return "=" in re.sub("[<>]=", "", text)


def mean_and_sd(distribution: str, listed: str, place: str) -> dict[str, str]:
    """Return the texts of the `mean` and then the `sd`, from the text between a distribution's brackets."""
    if distribution not in BY_MEAN:
        raise ModelError(
            f"{place}: give the arguments of {distribution} without names. These can be given by their mean and sd: "
            f"{', '.join(BY_MEAN)}."
        )
    wanted = ["mean"] if distribution == "exponential" else ["mean", "sd"]
    matches = [_NAMED_ARGUMENT.fullmatch(part) for part in _split_at_commas(listed)]
    given = {match[1]: match[2].strip() for match in matches if match}
    if len(matches) != len(wanted) or set(given) != set(wanted):
        form = ", ".join(f"{name}=…" for name in wanted)
        raise ModelError(f"{place}: write {distribution}({form}), or give Stan's arguments without names.")
    return {name: given[name] for name in wanted}


def _split_at_commas(text: str) -> list[str]:
    """Split the text at each comma that is not inside brackets."""
    parts, depth = [""], 0
    for character in text:
        depth += (character in "([") - (character in ")]")
        if character == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    return parts
