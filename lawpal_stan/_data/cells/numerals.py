"""A column of numbers, read as a whole, because `7.706` alone could be seven or seven thousand."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from lawpal_stan._data.advice import option
from lawpal_stan._data.cells.text import MISSING_MARKS, distinct, folded, is_suppressed
from lawpal_stan._data.options import Options
from lawpal_stan._data.remarks import Remarks, quoted
from lawpal_stan.errors import DataError

_OTHER_MARK = {".": ",", ",": "."}


def _pattern(decimal: str) -> re.Pattern[str]:
    # Groups of two digits are for lakhs and crores: 1,23,456.
    grouped = rf"[1-9]\d{{0,2}}(?:[{_OTHER_MARK[decimal]} '’]\d{{3}})+" + (
        r"|[1-9]\d?(?:,\d\d)+,\d{3}" * (decimal == ".")
    )
    return re.compile(rf"([-+]?)({grouped}|\d+|(?=[{decimal}]\d))(?:[{decimal}](\d*))?(e[-+]?\d+)?")


_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}


@dataclass(frozen=True)
class Numbers:
    values: np.ndarray
    suppressed: np.ndarray
    unreadable: np.ndarray


@dataclass(frozen=True)
class NumberReader:
    """`usual_decimal` is the mark that the rest of the file suggests. `whole` says that these are counts."""

    name: str
    whole: bool
    usual_decimal: str
    whole_column: Callable[[], Iterable[Any]]
    options: Options
    remarks: Remarks

    def read(self, cells: np.ndarray) -> Numbers:
        if cells.dtype.kind in "iuf" and not self.options.missing:
            nowhere = np.zeros(len(cells), bool)
            return Numbers(cells.astype(float), nowhere, nowhere)
        codes, unique = distinct(cells)
        labels = [_label(cell) for cell in unique]
        written = [label for cell, label in zip(unique, labels, strict=True) if isinstance(cell, str)]
        decimal = self.options.decimal or self._decimal_mark(written)
        marks = MISSING_MARKS | {_label(mark) for mark in self.options.missing}
        coded = {_parsed(mark, ".") for mark in marks} - {None}  # so that -999 also means -999.0
        values = np.full(len(unique), np.nan)
        suppressed, unreadable = np.zeros((2, len(unique)), bool)
        for position, (cell, label) in enumerate(zip(unique, labels, strict=True)):
            if label in marks:
                continue
            value = self._value(cell, label, decimal)
            if value is not None:
                values[position] = np.nan if value in coded else value
            else:
                (suppressed if is_suppressed(label) else unreadable)[position] = True
        return Numbers(values[codes], suppressed[codes], unreadable[codes])

    def _value(self, cell: Any, label: str, decimal: str) -> float | None:
        if label in ("true", "false"):
            return None if self.whole else float(label == "true")
        return float(cell) if isinstance(cell, Real) else _parsed(label, decimal)  # type: ignore[arg-type]

    def _decimal_mark(self, labels: list[str]) -> str:
        marked = [label for label in labels if "." in label or "," in label]
        doubtful = [label for label in marked if len({_parsed(label, mark) for mark in ".,"} - {None}) == 2]
        shown = decimal_shown(marked)
        if not doubtful:
            return shown or "."
        mark = "." if "." in doubtful[0] else ","
        if shown:
            return shown
        decimal = self._likely_decimal(mark, labels, doubtful)
        if not decimal:
            others = [_label(cell) for cell in self.whole_column() if isinstance(cell, str)]
            decimal = decimal_shown(others) or self._likely_decimal(mark, others, doubtful)
        if not decimal:
            raise DataError(
                f"{quoted(doubtful[0])} in {quoted(self.name)} could have decimals or a thousands separator. "
                f"Name the decimal mark with {option('decimal', '.')} or {option('decimal', ',')}."
            )
        if decimal != mark:
            reading = f"{quoted(doubtful[0])} is read as {_parsed(doubtful[0], decimal):.0f}."
            if decimal == self.usual_decimal:
                self.remarks.note(reading)
            else:
                self.remarks.warn(f"{reading} If it has decimals, use {option('decimal', mark)}.")
        return decimal

    def _likely_decimal(self, mark: str, labels: list[str], doubtful: list[str]) -> str | None:
        """The decimal mark, when every `mark` in the column has three digits after it."""
        if not self.whole:
            return mark if mark == self.usual_decimal else None
        largest_bare = max((float(label) for label in labels if label.isdecimal()), default=-1)
        if 100 <= largest_bare < 1000:
            return _OTHER_MARK[mark]
        all_round = all(label.endswith("000") for label in doubtful)
        if mark == self.usual_decimal:
            return mark if all_round and largest_bare < 0 else None
        return None if all_round and largest_bare < 0 else _OTHER_MARK[mark]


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
    return [value for mark in ".," if (value := _parsed(_label(cell), mark)) is not None]


def _label(cell: Any) -> str:
    if isinstance(cell, str) and cell.isascii() and cell.isdigit():
        return cell
    # Superscripts refer to footnotes, and folding would turn them into digits of the count.
    label = folded(re.sub(r"(?<=\d) ?[⁰¹²³⁴-⁹*†]+\)?\s*$", "", cell) if isinstance(cell, str) else cell)
    return re.sub(r"^[−–](?=\d)", "-", label)


def _parsed(label: str, decimal: str) -> float | None:
    if label.isdecimal():
        return float(label)
    match = _PATTERNS[decimal].fullmatch(label)
    if not match:
        return None
    sign, whole, fraction, exponent = match.groups("")
    return float(f"{sign}0{''.join(filter(str.isdigit, whole))}.{fraction}{exponent}")
