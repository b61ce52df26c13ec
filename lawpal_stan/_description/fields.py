"""Reading one value of a model file, with an error that names its place."""

import re
from collections.abc import Collection, Sequence
from typing import Any

from lawpal_stan._base.arguments import shown
from lawpal_stan._description.parser import NAME
from lawpal_stan.errors import ModelError, suggest

#: Results use these for their own dimensions and variables, and expressions for `t` and `N`.
_TAKEN = (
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
_MAX_NAME = 64


def in_order(value: Any, labels: Sequence[str], place: str) -> Any:
    """A table with an entry for each label, as a list in their order. Anything else stays as it is."""
    if not isinstance(value, dict):
        return value
    if (lacking := [label for label in labels if label not in value]) and set(value) < set(labels):
        others = f", nor for {len(lacking) - 1:,} more" if lacking[1:] else ""
        raise ModelError(f"{place}: there is no value for {shown(lacking[0])}{others}.")
    if set(value) != set(labels):
        raise ModelError(
            f"{place}: expected the labels {shown(list(labels))}, not {shown(list(value))}. "
            "Make them the same, or give a plain list."
        )
    return [value[label] for label in labels]


def table(value: Any, place: str, keys: Collection[str] | None = None) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ModelError(f"{place}: expected a table, not {shown(value)}.")
    for key in value:
        if keys is not None and key not in keys:
            raise ModelError(f'{place}: unknown key "{key}"{suggest(key, keys, most_listed=20)}')
    return value


def name(value: Any, place: str) -> str:
    if not isinstance(value, str) or not re.fullmatch(NAME, value) or len(value) > _MAX_NAME:
        raise ModelError(
            f"{place}: {shown(value)} cannot be a name. Use up to {_MAX_NAME} letters, digits and underscores, "
            "and do not start with a digit."
        )
    if value in _TAKEN:
        raise ModelError(f'{place}: the name "{value}" already has a meaning. Choose another.')
    return value
