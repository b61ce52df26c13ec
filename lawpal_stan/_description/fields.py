"""Checks single values of a model file. In each function, `place` names the key, and starts any error message."""

import re
from collections.abc import Collection, Sequence
from typing import Any

from lawpal_stan._base.arguments import shown
from lawpal_stan._description.parser import NAME
from lawpal_stan.errors import ModelError, suggest

# Expressions give `t` and `N` a meaning, and results use the others for their own dimensions and variables.
_RESERVED_NAMES = (
    "t",
    "N",
    "chain",
    "draw",
    "sample",
    "time",
    "covariate_t",
    "statistic",
    "replicate",
    "stratum",
    "stream",
    "pair",
    "weekday",
    "compartment",
    "compartments",
    "flow",
    "flows",
)
_MAX_NAME_LENGTH = 64


def in_order(value: Any, labels: Sequence[str], place: str) -> Any:
    """Turn a table that has one entry for each label into a list in the labels' order. Other values pass unchanged."""
    if not isinstance(value, dict):
        return value
    if (lacking := [label for label in labels if label not in value]) and set(value) < set(labels):
        others = f", nor for {len(lacking) - 1:,} more" if len(lacking) > 1 else ""
        raise ModelError(f"{place}: there is no value for {shown(lacking[0])}{others}.")
    if set(value) != set(labels):
        raise ModelError(
            f"{place}: expected the labels {shown(list(labels))}, not {shown(list(value))}. "
            "Make them the same, or give a plain list."
        )
    return [value[label] for label in labels]


def table(value: Any, place: str, keys: Collection[str] | None = None) -> dict[str, Any]:
    """Return the value, which must be a table. If `keys` are given, it may have no others."""
    if not isinstance(value, dict):
        raise ModelError(f"{place}: expected a table, not {shown(value)}.")
    for key in value:
        if keys is not None and key not in keys:
            raise ModelError(f'{place}: unknown key "{key}"{suggest(key, keys, most_listed=20)}')
    return value


def name(value: Any, place: str) -> str:
    """Return the value, which must be fit to name a compartment, a parameter or another part of a model."""
    if not isinstance(value, str) or not re.fullmatch(NAME, value) or len(value) > _MAX_NAME_LENGTH:
        raise ModelError(
            f"{place}: {shown(value)} cannot be a name. Use up to {_MAX_NAME_LENGTH} letters, digits and underscores, "
            "and do not start with a digit."
        )
    if value in _RESERVED_NAMES:
        raise ModelError(f'{place}: the name "{value}" already has a meaning. Choose another.')
    return value
