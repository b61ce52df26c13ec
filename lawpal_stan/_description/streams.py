"""Reading the [observe] tables. A row of `FAMILIES` says which keys each way to observe takes."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np

from lawpal_stan._base import arguments
from lawpal_stan._description import fields, priors
from lawpal_stan._description.delays import ESTIMABLE, Delay
from lawpal_stan._description.expressions import ONE, Expr, call, number, symbol
from lawpal_stan._description.families import FAMILIES, Family
from lawpal_stan._description.flows import read_flow_names
from lawpal_stan._description.parser import NAME, parse_arguments
from lawpal_stan._description.parts import Stream, prior_draws, tested_symbol
from lawpal_stan._description.scope import Scope
from lawpal_stan.errors import ModelError

MAX_DELAY = 60
_REVISED_DAYS = 28
_WEEKDAY_SD = 0.5  # on the scale of the logit, or of the log

_OF_EVERY_STREAM = ("distribution", "column", "strata", "window")
_OF_EVENTS = ("flow", "compartment", "weekday", "delay", "max_delay", "dated_by", "as_of", "revised")
_MEANINGS = {
    "reporting": "the chance that an event is counted; 1 if all are",
    "size": "which is small if the counts vary much: their variance is mean + mean² / size",
    "tested": "the column that has the number tested, or that number",
    "share": 'the share who would test positive, such as "R / N"',
    "mean": 'an expression such as "scale * I / N"',
    "sd": "the standard deviation of the error",
}


def read_stream(name: str, value: Any, scope: Scope, flows: Collection[str], compartments: Collection[str]) -> Stream:
    place = f"observe.{name}"
    keys = fields.table(value, place, dict.fromkeys(key for family in FAMILIES.values() for key in _keys(family)))
    distribution = arguments.choice(keys.get("distribution", "binomial"), f"{place}.distribution", FAMILIES)
    family = FAMILIES[distribution]
    counted_flows = read_flow_names(keys.get("flow", []), f"{place}.flow", flows)
    counted_compartments = arguments.texts(keys.get("compartment", []), f"{place}.compartment")
    for compartment in counted_compartments:
        arguments.choice(compartment, f"{place}.compartment", compartments)
    _check_keys(keys, distribution, place)
    dated_by = arguments.choice(keys.get("dated_by", "report"), f"{place}.dated_by", ("report", "event"))
    if (dated_by == "event" and "delay" not in keys) or ("as_of" in keys and dated_by != "event"):
        raise ModelError(f'{place}: "as_of" needs dated_by = "event", and that needs a "delay".')

    given = {key: _read_argument(name, key, keys[key], scope) for key in _arguments(family) if key in keys}
    if keys.get("weekday", False) is not False:
        given["reporting"] = _by_weekday(name, distribution, given["reporting"], keys["weekday"], scope)
    signal = family.signal
    return Stream(
        name=name,
        distribution=distribution,
        flows=counted_flows,
        compartments=counted_compartments,
        signal=scope.expression(keys[signal], f"{place}.{signal}") if signal in keys else None,
        arguments=given,
        column=arguments.text(keys.get("column", name), f"{place}.column"),
        tested=keys["tested"] if isinstance(keys.get("tested"), str) else None,
        total=scope.sharing(keys, place, ("separate", "total")) == "total",
        window=arguments.whole(keys["window"], f"{place}.window", 1, 366) if "window" in keys else None,
        delay=_read_delay(keys, scope, place) if "delay" in keys else None,
        dated_by=dated_by,
        as_of=arguments.date(keys["as_of"], f"{place}.as_of") if "as_of" in keys else None,
        revised=_read_revised(keys, distribution, f"{place}.revised"),
    )


def _read_revised(keys: dict[str, Any], distribution: str, place: str) -> int:
    if (value := keys.get("revised", False)) is False:
        return 0
    if keys.get("dated_by") == "event":
        raise ModelError(f'{place}: the "delay" already says how incomplete the newest counts are. Leave one out.')
    if distribution != "negative_binomial" and "reporting_sd" not in keys:
        raise ModelError(
            f"{place}: it is uncertain how complete a count is, so its reporting must be able to vary. "
            'Give "reporting_sd", or distribution = "negative_binomial".'
        )
    return _REVISED_DAYS if value is True else arguments.whole(value, place, 1, 366)


def _arguments(family: Family) -> tuple[str, ...]:
    return (*family.arguments, family.optional) if family.optional else family.arguments


def _keys(family: Family) -> tuple[str, ...]:
    return (*(_OF_EVENTS if family.signal == "events" else [family.signal]), *_arguments(family), *_OF_EVERY_STREAM)


def _check_keys(keys: dict[str, Any], distribution: str, place: str) -> None:
    family = FAMILIES[distribution]
    for key in keys:
        if key not in _keys(family):
            others = " or ".join(f'"{name}"' for name, other in FAMILIES.items() if key in _keys(other))
            raise ModelError(f'{place}.{key}: this goes with distribution = {others}, and not with "{distribution}".')
    if family.signal == "events" and bool(keys.get("flow")) == bool(keys.get("compartment")):
        raise ModelError(f'{place}: say what is counted, with either flow = "E -> I" or compartment = "H".')
    for key in family.arguments if family.signal == "events" else (family.signal, *family.arguments):
        if key not in keys:
            raise ModelError(f'{place}: give "{key}"{f", {_MEANINGS[key]}" if key in _MEANINGS else ""}.')
    if keys.get("compartment") and "delay" in keys:
        raise ModelError(f"{place}.delay: a delay goes with a flow, not a compartment.")
    if "max_delay" in keys and "delay" not in keys:
        raise ModelError(f'{place}.max_delay: this needs a "delay".')


def _read_argument(stream: str, key: str, value: Any, scope: Scope) -> Expr:
    place = f"observe.{stream}.{key}"
    if key == "tested":
        return (
            symbol(tested_symbol(stream)) if isinstance(value, str) else number(arguments.whole(value, place, 1, 10**9))
        )
    if isinstance(value, str) and priors.is_prior(value):
        return scope.quantity(f"{stream}_{key}", value, place)
    return scope.expression(value, place)


def _by_weekday(stream: str, distribution: str, reporting: Expr, sd: Any, scope: Scope) -> Expr:
    place = f"observe.{stream}.weekday"
    if distribution == "binomial" and reporting is ONE:
        raise ModelError(f"{place}: with reporting = 1, no day can report more or less than another.")
    shift = scope.add_weekday(stream, _WEEKDAY_SD if sd is True else sd, place)
    if distribution == "binomial":
        return call("inv_logit", call("logit", reporting) + shift)
    return reporting * call("exp", shift)


def _read_delay(keys: dict[str, Any], scope: Scope, stream: str) -> Delay:
    """From a list of probabilities, a whole number of days, or a distribution."""
    value, place = keys["delay"], f"{stream}.delay"
    longest = arguments.whole(keys["max_delay"], f"{stream}.max_delay", 1, MAX_DELAY) if "max_delay" in keys else None
    if longest and not isinstance(value, str):
        raise ModelError(f"{stream}.max_delay: this goes with a delay that is given as a distribution.")
    if isinstance(value, str):
        if set(re.findall(rf"(?<![\w.])({NAME})(?!\w|\s*[(\[])", value)) - {"pi"}:
            return _estimated_delay(value, longest, scope, place)
        distribution = priors.parse_prior(value, place)
        if distribution.lower < 0:
            raise ModelError(f'{place}: a delay cannot be negative. Add "T[0, ]" to its distribution.')
        longest = longest or _within_limit(float(distribution.quantile(0.995)), place)
        weights = np.diff(distribution.cdf(np.arange(longest + 2) - 0.5))
        if weights.sum() < 0.5:
            raise ModelError(f"{stream}.max_delay: most of the delay's distribution lies beyond {longest} days.")
    elif isinstance(value, list):
        longest = _within_limit(len(value) - 1, place)
        if any(isinstance(weight, str) for weight in value):
            return Delay(None, tuple(scope.expression(weight, place) for weight in value), longest)
        weights = np.array([arguments.real(weight, place, lowest=0) for weight in value])
        if abs(weights.sum() - 1) > 0.011:
            raise ModelError(f"{place}: the chances of 0, 1, 2, … days must add up to 1, not {weights.sum():g}.")
    else:
        weights = np.eye(MAX_DELAY + 1)[arguments.whole(value, place, 0, MAX_DELAY)]
    weights = np.trim_zeros(weights, "b")
    return Delay(None, tuple(map(number, weights)), len(weights) - 1)


def _estimated_delay(text: str, longest: int | None, scope: Scope, place: str) -> Delay:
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
    return Delay(name, given, longest or _usual_longest(name, given, scope, place))


def _usual_longest(name: str, expressions: tuple[Expr, ...], scope: Scope, place: str) -> int:
    """The days that hold 99% of the delay, for nine tenths of its parameters' priors."""
    from scipy import stats

    with np.errstate(all="ignore"):
        distribution, *given = priors.FAMILIES[name].scipy(*prior_draws(expressions, scope.parameters))
        tails = np.nan_to_num(getattr(stats, distribution).ppf(0.99, *given))  # `check_ranges` names impossible values
    if (longest := float(np.quantile(tails, 0.9))) > MAX_DELAY:
        raise ModelError(
            f"{place}: its priors allow delays of {longest:,.0f} days, and the limit is {MAX_DELAY}. "
            'Narrow them, or give "max_delay", the most days that a report can take.'
        )
    return max(round(longest), 1)


def _within_limit(days: float, place: str) -> int:
    if days > MAX_DELAY:
        raise ModelError(f"{place}: delays may reach {MAX_DELAY} days. Model a longer one as a compartment.")
    return round(days)
