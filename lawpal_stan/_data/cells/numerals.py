"""The ways of writing one number, with either decimal mark and with separators of thousands."""

import re
from collections.abc import Iterable
from typing import Any

from lawpal_stan._data.cells.text import folded

OTHER_MARK = {".": ",", ",": "."}


def _pattern(decimal: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal mark. Its groups are sign, whole part, fraction and exponent."""
    grouped = rf"[1-9]\d{{0,2}}(?:[{OTHER_MARK[decimal]} '’]\d{{3}})+"
    if decimal == ".":
        grouped += r"|[1-9]\d?(?:,\d\d)+,\d{3}"  # lakhs and crores, as in 1,23,456
    return re.compile(rf"([-+]?)({grouped}|\d+|(?=[{decimal}]\d))(?:[{decimal}](\d*))?(e[-+]?\d+)?")


_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}


def decimal_shown(labels: Iterable[str]) -> str | None:
    """Return the decimal mark with which more of the cells are numbers, or None if neither has more."""
    marked = [label for label in labels if "." in label or "," in label]
    with_point, with_comma = (sum(bool(_PATTERNS[mark].fullmatch(label)) for label in marked) for mark in ".,")
    if with_point == with_comma:
        return None
    return "." if with_point > with_comma else ","


def readings(cell: Any) -> list[float]:
    """Return the numbers that a cell may stand for, trying each decimal mark."""
    return [value for mark in ".," if (value := parsed(numeral(cell), mark)) is not None]


def numeral(cell: Any) -> str:
    """A cell as the text that `parsed` takes: folded, with a plain minus sign and no marks of footnotes."""
    if isinstance(cell, str) and cell.isascii() and cell.isdigit():
        return cell
    # Superscripts refer to footnotes, and folding would turn them into digits of the count.
    label = folded(re.sub(r"(?<=\d) ?[⁰¹²³⁴-⁹*†]+\)?\s*$", "", cell) if isinstance(cell, str) else cell)
    return re.sub(r"^[−–](?=\d)", "-", label)


def parsed(label: str, decimal: str) -> float | None:
    """The number that a `numeral` stands for with this decimal mark, or None if it is no number."""
    if label.isdecimal():
        return float(label)
    match = _PATTERNS[decimal].fullmatch(label)
    if not match:
        return None
    sign, whole, fraction, exponent = match.groups("")
    return float(f"{sign}0{''.join(filter(str.isdigit, whole))}.{fraction}{exponent}")
