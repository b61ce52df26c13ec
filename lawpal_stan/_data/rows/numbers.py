"""A column of numbers, read as a whole, because `7.706` alone could be seven or seven thousand."""

import re
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np

from lawpal_stan._data.advice import option
from lawpal_stan._data.cells.numerals import OTHER_MARK, decimal_shown, numeral, parsed
from lawpal_stan._data.cells.text import MISSING_MARKS, distinct, is_suppressed
from lawpal_stan._data.options import Options
from lawpal_stan._data.remarks import Remarks, quoted
from lawpal_stan._data.tables.table import CellTable
from lawpal_stan.errors import DataError

#: What a column should hold. That is evidence on `52.000`: counts and populations are whole, and populations round.
Expected = Literal["counts", "populations", "reals"]
_LIMIT_NAMES = r"(?:l?lo[dq]|mdl|dl|ld|bg|nwg|limit(?: of detection)?|detection(?: limit)?)"
_BELOW_A_LIMIT = re.compile(
    rf"(?:<=?|≤|less than|below|under) ?(?:(?P<limit>[\d.,]*\d(?:e[-+]?\d+)?)|(?:the )?{_LIMIT_NAMES})"
    r"|n\.? ?d\.?|n\.n\.|bdl|blo?[dq]|non[- ]?detect(?:ed)?|not detected|undetect(?:ed|able)"
)


@dataclass(frozen=True)
class Numbers:
    """A column as numbers. `values` is NaN in the cells that are missing, `suppressed` or `unreadable`."""

    values: np.ndarray
    suppressed: np.ndarray
    unreadable: np.ndarray
    limits: np.ndarray | None = None  # for a signal, as `NumberReader.limits` gives them


@dataclass(frozen=True)
class NumberReader:
    """Reads the column at `position`, and asks for the decimal mark if its cells could be read in two ways."""

    table: CellTable
    position: int
    expected: Expected
    options: Options
    remarks: Remarks

    def read(self) -> Numbers:
        """Return the column's numbers. Cells that are none are marked, and the caller decides what to say of them."""
        cells = self.table.columns[self.position]
        if cells.dtype.kind in "iuf" and not self.options.missing:
            nowhere = np.zeros(len(cells), bool)
            return Numbers(cells.astype(float), nowhere, nowhere)
        codes, unique = distinct(cells)
        labels = [numeral(cell) for cell in unique]
        written = [label for cell, label in zip(unique, labels, strict=True) if isinstance(cell, str)]
        decimal = self.options.decimal or self._decimal_mark(written)
        own_marks = {numeral(mark) for mark in self.options.missing}
        marks = MISSING_MARKS | own_marks
        missing_codes = {parsed(mark, ".") for mark in own_marks} - {None}  # so that -999 also means -999.0
        values = np.full(len(unique), np.nan)
        suppressed, unreadable = np.zeros((2, len(unique)), bool)
        for position, (cell, label) in enumerate(zip(unique, labels, strict=True)):
            if label in marks:
                continue
            value = self._value(cell, label, decimal)
            if value is not None:
                values[position] = np.nan if value in missing_codes else value
            else:
                (suppressed if is_suppressed(label) else unreadable)[position] = True
        return Numbers(values[codes], suppressed[codes], unreadable[codes])

    def limits(self) -> np.ndarray | None:
        """For a signal, the limit of detection in each cell such as `<50`, and NaN in the others.

        A cell such as `<LOD` or `ND`, which does not say its limit, gives 0. The result is None if no cell has one.
        """
        cells = self.table.columns[self.position]
        if cells.dtype != object:
            return None
        codes, unique = distinct(cells)
        own_marks = {numeral(mark) for mark in self.options.missing}
        labels = [numeral(cell) if isinstance(cell, str) else "" for cell in unique]
        found = [None if label in own_marks else _BELOW_A_LIMIT.fullmatch(label) for label in labels]
        if not any(found):
            return None
        numbers = [(match["limit"] or "0") if match else label for match, label in zip(found, labels, strict=True)]
        decimal = self.options.decimal or self._decimal_mark(numbers)
        limits = [parsed(number, decimal) if match else None for match, number in zip(found, numbers, strict=True)]
        return np.array(limits, float)[codes]

    def _value(self, cell: Any, label: str, decimal: str) -> float | None:
        """Return the number in a cell, or None. True and false are 1 and 0, but only where reals are expected."""
        if isinstance(cell, str) and label.isdecimal():  # by far the commonest case
            return float(label)
        if label in ("true", "false"):
            return float(label == "true") if self.expected == "reals" else None
        return float(cell) if isinstance(cell, Real) else parsed(label, decimal)  # type: ignore[arg-type]

    def _decimal_mark(self, labels: list[str]) -> str:
        """The mark that some cell proves, or else the likely one. The rows that `where` left out are evidence too."""
        marked = [label for label in labels if "." in label or "," in label]
        doubtful = [label for label in marked if len({parsed(label, mark) for mark in ".,"} - {None}) == 2]
        shown = decimal_shown(marked)
        if shown or not doubtful:
            return shown or "."
        mark = "." if "." in doubtful[0] else ","
        decimal = self._likely_decimal(mark, labels, doubtful)
        if not decimal:
            others = [numeral(cell) for cell in self.table.whole_column(self.position) if isinstance(cell, str)]
            decimal = decimal_shown(others) or self._likely_decimal(mark, others, doubtful)
        decimal = decimal or self.options.from_counts("decimal")
        if not decimal:
            raise DataError(
                f"{quoted(doubtful[0])} in {quoted(self.table.names[self.position])} could have decimals or a "
                f"thousands separator. Name the decimal mark with {option('decimal', '.')} or {option('decimal', ',')}."
            )
        if decimal != mark:
            reading = f"{quoted(doubtful[0])} is read as {parsed(doubtful[0], decimal):.0f}."
            if decimal in (self.table.usual_decimal, self.options.from_counts("decimal")):
                self.remarks.note(reading)
            else:
                self.remarks.warn(f"{reading} If it has decimals, use {option('decimal', mark)}.")
        return decimal

    def _likely_decimal(self, mark: str, labels: list[str], doubtful: list[str]) -> str | None:
        """The decimal mark of a column in which every `mark` has three digits after it; None if it cannot be told."""
        is_usual = mark == self.table.usual_decimal
        if self.expected == "reals":
            return mark if is_usual else None
        largest_bare = max((float(label) for label in labels if label.isdecimal()), default=-1)
        if 100 <= largest_bare < 1000:  # Only the numbers from a thousand up have the mark.
            return OTHER_MARK[mark]
        # Whole numbers that were printed with three decimals all end in 000. But so may populations.
        could_be_padded = largest_bare < 0 and all(label.endswith("000") for label in doubtful)
        if could_be_padded and self.expected == "counts":
            return mark if is_usual else None
        return None if is_usual else OTHER_MARK[mark]
