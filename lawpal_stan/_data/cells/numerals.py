"""The ways of writing one number, with either decimal mark and with separators of thousands."""

import re
from collections.abc import Iterable
from typing import Any

from lawpal_stan._data.cells.text import folded

OTHER_MARK = {".": ",", ",": "."}


def _pattern(decimal: str) -> re.Pattern[str]:
    # Groups of two digits are for lakhs and crores: 1,23,456.
    grouped = rf"[1-9]\d{{0,2}}(?:[{OTHER_MARK[decimal]} '’]\d{{3}})+" + (
        r"|[1-9]\d?(?:,\d\d)+,\d{3}" * (decimal == ".")
    )
    return re.compile(rf"([-+]?)({grouped}|\d+|(?=[{decimal}]\d))(?:[{decimal}](\d*))?(e[-+]?\d+)?")


_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}


def decimal_shown(labels: Iterable[str]) -> str | None:
    """The decimal mark that most of the telling cells need: those that are numbers with only one of the two."""
    lead = sum(
        bool(_PATTERNS["."].fullmatch(label)) - bool(_PATTERNS[","].fullmatch(label))
        for label in labels
        if "." in label or "," in label
    )
    return None if lead == 0 else "." if lead > 0 else ","


def readings(cell: Any) -> list[float]:
    """What a cell may stand for, with either decimal mark."""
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
