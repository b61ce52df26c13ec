"""Reads a stream's `delay` and `max_delay` into a `Delay`."""

import re
from typing import Any

import numpy as np

from lawpal_stan._base import arguments
from lawpal_stan._description import priors
from lawpal_stan._description.delays import ESTIMABLE, Delay
from lawpal_stan._description.expressions import Expr, number
from lawpal_stan._description.parser import NAME, parse_arguments
from lawpal_stan._description.parts import prior_draws
from lawpal_stan._description.scope import Scope
from lawpal_stan.errors import ModelError

#: Each day of a delay adds a state. This limit, and the quantiles at which a delay is cut when there is no `max_delay`,
#: are judgements that trade the tail of the delay against the cost of the filter.
MAX_DELAY = 60
_KNOWN_QUANTILE = 0.995
_ESTIMATED_QUANTILE = 0.99
_SHARE_OF_PRIOR_DRAWS = 0.9

# Probabilities that were rounded to two decimals may add up to 0.99 or 1.01.
_SUM_TOLERANCE = 0.011

# A name that is no part of a number such as 1e3, and is not a function or the T of a truncation.
_VARIABLE = rf"(?<![\w.])({NAME})(?!\w|\s*[(\[])"


def read_delay(keys: dict[str, Any], scope: Scope, stream: str) -> Delay:
    """Read a delay that is given as a distribution, as a list of probabilities, or as a whole number of days.

    `keys` is the stream's table, and `stream` is the place of that table in the model file.
    """
    value, place = keys["delay"], f"{stream}.delay"
    longest = arguments.whole(keys["max_delay"], f"{stream}.max_delay", 1, MAX_DELAY) if "max_delay" in keys else None
    if longest and not isinstance(value, str):
        raise ModelError(f"{stream}.max_delay: this goes with a delay that is given as a distribution.")
    if isinstance(value, str):
        if set(re.findall(_VARIABLE, value)) - {"pi"}:
            return _estimated_delay(value, longest, scope, place)
        distribution = priors.parse_prior(value, place)
        if distribution.lower < 0:
            raise ModelError(f'{place}: a delay cannot be negative. Add "T[0, ]" to its distribution.')
        longest = longest or _within_limit(float(distribution.quantile(_KNOWN_QUANTILE)), place)
        weights = np.diff(distribution.cdf(np.arange(longest + 2) - 0.5))
        if weights.sum() < 0.5:
            raise ModelError(f"{stream}.max_delay: most of the delay's distribution lies beyond {longest} days.")
    elif isinstance(value, list):
        longest = _within_limit(len(value) - 1, place)
        if any(isinstance(weight, str) for weight in value):
            return Delay(None, tuple(scope.expression(weight, place) for weight in value), longest)
        weights = np.array([arguments.real(weight, place, lowest=0) for weight in value])
        if abs(weights.sum() - 1) > _SUM_TOLERANCE:
            raise ModelError(f"{place}: the chances of 0, 1, 2, … days must add up to 1, not {weights.sum():g}.")
    else:
        days = arguments.whole(value, place, 0, MAX_DELAY)
        weights = np.array([0.0] * days + [1.0])
    weights = np.trim_zeros(weights, "b")
    return Delay(None, tuple(map(number, weights)), len(weights) - 1)


def _estimated_delay(text: str, longest: int | None, scope: Scope, place: str) -> Delay:
    """Read a distribution whose arguments are expressions in parameters, such as `gamma(shape, rate)`."""
    name, _, rest = (part.strip() for part in text.partition("("))
    if name not in ESTIMABLE or not rest.endswith(")"):
        raise ModelError(
            f'{place}: write a delay to estimate as in "lognormal(delay_mu, delay_sigma)", with no truncation. '
            f"Its distribution can be {', '.join(ESTIMABLE)}."
        )
    given = parse_arguments(rest[:-1], place, scope.resolver(place))
    if len(given) != len(roles := priors.FAMILIES[name].arguments):
        raise ModelError(f"{place}: write {name}({', '.join(roles)}); {len(given)} argument(s) were given.")
    scope.check_in_parameters(given, place)
    return Delay(name, given, longest or _default_longest(name, given, scope, place))


def _default_longest(name: str, expressions: tuple[Expr, ...], scope: Scope, place: str) -> int:
    """Return where to cut an estimated delay, so as to keep nearly all of it for most draws from the priors."""
    from scipy import stats

    with np.errstate(all="ignore"):
        distribution, *given = priors.FAMILIES[name].scipy(*prior_draws(expressions, scope.parameters))
        # Impossible arguments give NaN. They are passed over here, because `check_ranges` has a better message.
        tails = np.nan_to_num(getattr(stats, distribution).ppf(_ESTIMATED_QUANTILE, *given))
    if (longest := float(np.quantile(tails, _SHARE_OF_PRIOR_DRAWS))) > MAX_DELAY:
        raise ModelError(
            f"{place}: its priors allow delays of {longest:,.0f} days, and the limit is {MAX_DELAY}. "
            'Narrow them, or give "max_delay", the most days that a report can take.'
        )
    return max(round(longest), 1)


def _within_limit(days: float, place: str) -> int:
    if days > MAX_DELAY:
        raise ModelError(f"{place}: delays may reach {MAX_DELAY} days. Model a longer one as a compartment.")
    return round(days)
