"""Checking one value that a user gave, as an argument or as a key of a model, with an error that names its place.

Each check takes the value and its `place`, such as "draws" or "observe.cases.window", and returns the value in a plain
type. A wrong value raises `ModelError`.
"""

import datetime
import math
import numbers
from collections.abc import Collection, Iterable, Mapping
from typing import Any, cast

import numpy as np

from lawpal_stan.errors import ModelError, suggest


def plain(value: Any, place: str = "", depth: int = 0) -> Any:
    """A copy in TOML's own types, so that the model can be written out and nobody else can change it."""
    if depth > 6:
        raise ModelError(f"{place}: tables and lists are nested too deeply.")
    if isinstance(value, Mapping):
        if not all(isinstance(key, str) for key in value):
            raise ModelError(f"{place}: every key must be text.")
        return {k: plain(v, f"{place}.{k}".lstrip("."), depth + 1) for k, v in value.items() if v is not None}
    if isinstance(value, list | tuple):
        return [plain(item, place, depth + 1) for item in value]
    if isinstance(value, datetime.datetime):
        return value.date()
    if isinstance(value, np.datetime64):
        return plain(value.astype("datetime64[D]").item(), place, depth)
    if hasattr(value, "__array__"):
        return plain(_unpacked(value), place, depth)
    if isinstance(value, str | bool | int | float | datetime.date):
        return value
    raise ModelError(f"{place}: expected text, a number, a list or a table, not {type(value).__name__}.")


def _unpacked(array: Any) -> Any:
    """An array as lists, except that an axis with labels becomes a table, since its order may not be the model's."""
    if hasattr(array, "to_pandas") and array.ndim in (1, 2):
        array = array.to_pandas()
    if not hasattr(array, "axes"):
        return np.asarray(array).tolist()
    rows = list(array.iloc) if array.ndim == 2 else array.tolist()
    labelled = all(isinstance(label, str) for label in array.index) and array.index.is_unique
    return dict(zip(array.index, rows, strict=True)) if labelled else rows


def text(value: Any, place: str) -> str:
    if not isinstance(value, str):
        raise ModelError(f"{place}: expected text in quotes, not {shown(value)}.")
    return value


def texts(value: Any, place: str) -> tuple[str, ...]:
    """One text, or a list of different ones."""
    items = tuple(text(item, place) for item in (value if isinstance(value, list) else [value]))
    if len(set(items)) < len(items):
        raise ModelError(f"{place}: {shown(next(item for item in items if items.count(item) > 1))} is listed twice.")
    return items


def several(value: Any) -> list[Any]:
    """An option that takes one name or many."""
    return list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]


def choice(value: Any, place: str, choices: Collection[str]) -> str:
    if text(value, place) not in choices:
        raise ModelError(f"{place}: unknown value {shown(value)}{suggest(value, choices)}")
    return value


def flag(value: Any, place: str) -> bool:
    if not isinstance(value, bool):
        raise ModelError(f"{place}: expected true or false, not {shown(value)}.")
    return value


def real(value: Any, place: str, *, lowest: float = -math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not -1e300 < cast(float, value) < 1e300:
        raise ModelError(f"{place}: expected a finite number, not {shown(value)}.")
    if float(value) < lowest:
        raise ModelError(f"{place}: expected at least {lowest:g}, not {shown(value)}.")
    return float(value)


def whole(value: Any, place: str, lowest: int, highest: int) -> int:
    if not real(value, place).is_integer() or not lowest <= value <= highest:
        raise ModelError(f"{place}: expected a whole number from {lowest:,} to {highest:,}, not {shown(value)}.")
    return int(value)


def date(value: Any, place: str) -> datetime.date:
    try:
        return datetime.date.fromisoformat(str(value))
    except ValueError:
        raise ModelError(f"{place}: expected a date such as 2020-02-24, not {shown(value)}.") from None


def shown(value: Any) -> str:
    written = f'"{value}"' if isinstance(value, str) else str(value)
    return written if len(written) <= 80 else written[:79] + "…"
