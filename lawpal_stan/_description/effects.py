"""Reading the [effects] tables. An effect is sampled, as standard normal deviates, or the filter integrates it out."""

from collections.abc import Collection
from typing import Any

from lawpal_stan._base import arguments
from lawpal_stan._description import fields
from lawpal_stan._description.expressions import Expr, call, symbol
from lawpal_stan._description.parts import Effect, StateEffect
from lawpal_stan._description.scope import Scope
from lawpal_stan.errors import ModelError

# For each kind: the keys that it needs, those that it may have, and whether it is filtered by default.
_KINDS = {
    "walk": (("sd",), ("every", "initial_sd", "strata", "filtered"), False),
    "spline": (("sd",), ("every", "initial_sd", "strata", "filtered"), False),
    "noise": (("sd",), ("every", "strata", "filtered"), False),
    "gamma": (("sd",), ("strata", "filtered"), True),
    "reverting": (("sd", "days"), ("every", "strata", "filtered"), True),
    "superspreading": (("dispersion", "infectious"), (), True),
}
_QUANTITIES = ("sd", "days", "initial_sd", "dispersion")
_MEANINGS = {
    "sd": 'as a prior such as "normal(0, 0.2) T[0, ]" or as a number',
    "days": "the time in which it forgets all but 1 / e of its value",
    "dispersion": "the k of the number that one case infects, as a prior or a number",
    "infectious": 'the compartment whose people do the infecting, such as "I"',
}


def add_effect(name: str, value: Any, scope: Scope, step: float, people: Collection[str]) -> None:
    place = f"effects.{name}"
    keys = _checked_keys(value, place)
    kind = keys["kind"]
    filtered = arguments.flag(keys.get("filtered", _KINDS[kind][2]), f"{place}.filtered")
    if filtered and kind == "spline":
        raise ModelError(
            f"{place}.filtered: a spline cannot be filtered. A walk can, and with every = 1 it is as fine."
        )
    every = arguments.whole(keys["every"], f"{place}.every", 1, 10_000) if "every" in keys else None
    # In one population the two are the same, so one model file can serve one place or many.
    sharing = arguments.choice(keys.get("strata", "shared"), f"{place}.strata", ("shared", "separate"))
    by_stratum = sharing == "separate" and bool(scope.strata)
    infectious = None
    if kind == "superspreading":
        infectious, by_stratum = arguments.choice(keys["infectious"], f"{place}.infectious", people), bool(scope.strata)
    given = {key: scope.magnitude(f"{name}_{key}", keys[key], f"{place}.{key}") for key in _QUANTITIES if key in keys}

    unit = None if filtered else scope.add_deviates(Effect(name, kind, every, by_stratum, sd=given["sd"]), place)
    if unit is None or kind == "reverting":
        effect = StateEffect(name, kind, given, every, by_stratum, infectious, unit)
        scope.state_effects.append(effect)
        tree = symbol(effect.symbol)
    elif kind == "gamma":
        tree = _gamma(unit, given["sd"] / step**0.5)
    else:
        tree = given["sd"] * unit
        if start := given.get("initial_sd"):
            tree += start * scope.add_standard(f"{name}_initial_z", ("stratum",) * by_stratum, start, place)
    scope.define(name, tree, place)


def _checked_keys(value: Any, place: str) -> dict[str, Any]:
    allowed = {kind: ("kind", *needed, *optional) for kind, (needed, optional, _) in _KINDS.items()}
    keys = fields.table(value, place, dict.fromkeys(key for each in allowed.values() for key in each))
    kind = arguments.choice(keys.get("kind"), f"{place}.kind", _KINDS)
    for key in keys:
        if key not in allowed[kind]:
            others = " or ".join(f'"{other}"' for other in _KINDS if key in allowed[other])
            raise ModelError(f'{place}.{key}: this goes with kind = {others}, and not with "{kind}".')
    for key in _KINDS[kind][0]:
        if key not in keys:
            raise ModelError(f'{place}: give "{key}", {_MEANINGS[key]}.')
    return keys


def _gamma(z: Expr, sd: Expr) -> Expr:
    """A gamma with the mean 1, after Wilson and Hilferty. Its cube root is nearly normal, so it needs no quantile."""
    return call("pow", call("max", 1 - sd * sd / 9 + z * sd / 3, 0), 3)
