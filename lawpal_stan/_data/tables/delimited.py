"""Rows of a text file, whatever separates its cells."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import TYPE_CHECKING, Self

from lawpal_stan._data.cells.date_forms import is_date
from lawpal_stan._data.remarks import Remarks, quoted
from lawpal_stan._data.tables.layout import (
    HEAD_ROWS,
    FileLayout,
    Row,
    cell_at,
    find_layout,
    is_datum,
    layout_by_names,
    names_among,
)
from lawpal_stan.errors import DataError

if TYPE_CHECKING:
    from _csv import Reader

_DELIMITERS = ("\t", ";", "|", ",")
_SPACES = " "
_NONE = "\x1f"  # for a file of one column: a character that no text holds, so that no line is split
_END = "\0"  # follows the last line, where a quote that was never closed will swallow it
_SAMPLE_BYTES = 1 << 18


@dataclass(frozen=True)
class Delimited:
    """The content of a text file, with the character that separates its cells."""

    content: bytes  # in UTF-8
    delimiter: str

    @classmethod
    def detect(cls, content: bytes, names: Sequence[str] = ()) -> Self:
        """Choose the delimiter that splits off the most of the header's `names`, or else of dates and numbers."""
        lines = content[:_SAMPLE_BYTES].decode(errors="ignore").splitlines()[:HEAD_ROWS]
        if names and not _is_quoted_whole(lines) and (delimiter := _delimiter_of_header(lines, names)):
            return cls(content, delimiter)
        if _is_column_of_numbers(lines):
            return cls(content, _NONE)
        if _is_quoted_whole(lines):
            unquoted = re.sub(rb'(?m)^"(.*)"(?=\r?$)', lambda line: line[1].replace(b'""', b'"'), content)
            return cls.detect(unquoted, names)
        return cls(content, _delimiter_of_data(lines))

    def rows(self) -> Iterator[Row]:
        """Yield the cells of each row, and refuse a quote that is never closed.

        The csv module says nothing of such a quote. So a marker is added after the last line, and must come out as a
        row of its own. Each row is held back until the next has been read, which keeps the marker from being yielded.
        """
        lines = io.TextIOWrapper(io.BytesIO(self.content), encoding="utf-8", newline="")
        reader = _split(chain(lines, [f'"{_END}"']), self.delimiter)
        number = 1
        try:
            previous = next(reader)
            line = reader.line_num
            for row in reader:
                yield previous
                previous = row
                number += 1
                if reader.line_num != line + 1:
                    self._refuse_swallowed_rows(row, number)
                line = reader.line_num
        except csv.Error as error:
            raise DataError(f"A cell near row {number} never ends. Look for a quote that is not closed.") from error
        if previous != [_END]:
            raise DataError(f"A quote in row {number} is never closed: the file is cut off, or the quote is a stray.")

    def _refuse_swallowed_rows(self, row: Row, number: int) -> None:
        """Refuse a row that takes several lines if the later ones look like rows of data.

        A quoted note may run over several lines. A stray quote runs on to the next quote, and takes in whole rows.
        """
        later_lines = [line for cell in row if _END not in cell for line in cell.splitlines()[1:]]
        for line in later_lines:
            cells = line.split(self.delimiter)
            if len(cells) >= max(2, len(row)) and any(map(is_date, cells)) and self.delimiter != _SPACES:
                raise DataError(f"A quote in row {number} is not closed, and takes in the row {quoted(line)}.")

    def layout(self, wanted: list[str], *, by_names: bool = False) -> FileLayout:
        """Find the header and the body. With `by_names`, the header is first looked for by the `wanted` names."""
        head = list(islice(self.rows(), HEAD_ROWS))
        # R leaves the column of row names out of the header. In plain CSV that shape is a stray comma instead.
        like_r = self.delimiter != "," or self.content.startswith(b'"')
        row_names = like_r and not _ends_in_delimiter(head)
        layout = layout_by_names(head, wanted, row_names_possible=row_names) if by_names else None
        return layout or find_layout(head, wanted, row_names_possible=row_names)

    def check_ending(self, layout: FileLayout, remarks: Remarks) -> None:
        """Refuse, or warn of, a download that stopped early: its last line has no end, and too few cells or digits."""
        if self.content.endswith((b"\n", b"\r")):
            return
        lines = self.content[-_SAMPLE_BYTES:].decode(errors="ignore").splitlines()[-4:]
        *before, last = (_cells_of(line, self.delimiter) for line in lines)
        before = [row for row in before if is_datum(cell_at(row, layout.key))]
        if not before or not last:
            return
        # A date that is cut off is no date, but starts as the one above it does, except perhaps for its day.
        starts_alike = before[-1][0].startswith(last[0][:-2])
        if not (is_datum(cell_at(last, layout.key)) or starts_alike):
            return
        if len(last) < min(len(layout.names), *map(len, before)):
            raise DataError(f"The file is cut off in its last row, {quoted(lines[-1])}. Download it again.")
        if all(row[-1].isdecimal() and len(row[-1]) > len(last[-1]) for row in before):
            remarks.warn(f"The last row, {quoted(lines[-1])}, has no line end and may be cut off.")


def _split(lines: Iterator[str], delimiter: str) -> "Reader":
    if delimiter == _SPACES:
        return csv.reader(map(_without_false_spaces, lines), delimiter=_SPACES, skipinitialspace=True)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _cells_of(line: str, delimiter: str) -> Row:
    return next(_split(iter([line]), delimiter), [])


def _without_false_spaces(line: str) -> str:
    """Remove the spaces that separate no cells: after the `#` of numpy's header, and within R's timestamps."""
    line = re.sub(r"^# +(?=[^\W\d])", "", line.strip())
    return re.sub(r"(?<=\d{4}-\d\d-\d\d) (?=\d\d:\d\d:\d\d)", "T", line).replace('\\"', '""')


def _delimiter_of_header(lines: list[str], names: Sequence[str]) -> str | None:
    """The delimiter with which some line holds the most of the names, as cells of their own."""

    def merit(delimiter: str) -> tuple[int, int]:
        rows = (_cells_of(line, delimiter) for line in lines[:20])
        return max(((names_among(row, names), len(row)) for row in rows), default=(0, 0))

    merits = {delimiter: merit(delimiter) for delimiter in (_NONE, *_DELIMITERS)}
    best = max(merits, key=merits.__getitem__)
    return best if merits[best][0] else None


def _delimiter_of_data(lines: list[str]) -> str:
    """Return the delimiter that splits off the most dates and numbers."""
    found = {delimiter: _data_found(lines, delimiter) for delimiter in (*_DELIMITERS, _SPACES)}
    best = max(_DELIMITERS, key=lambda delimiter: sum(found[delimiter]))
    # Spaces also occur inside dates and numbers, so they separate cells only when nothing else will do.
    lines_if_spaced, lines_if_whole = len(found[_SPACES]), sum(map(is_datum, lines))
    if lines_if_spaced > lines_if_whole or _has_header_of_several(lines):
        fallback, lines_of_fallback = _SPACES, lines_if_spaced
    else:
        fallback, lines_of_fallback = _NONE, lines_if_whole
    return best if len(found[best]) > lines_of_fallback / 2 else fallback


def _data_found(lines: list[str], delimiter: str) -> list[int]:
    """For each line that splits into cells with some data, how many of them are data, up to three."""
    rows = (_cells_of(line[:2000], delimiter) for line in lines)
    found = (len(list(islice(filter(is_datum, row), 3))) for row in rows if len(row) > 1)
    return [number for number in found if number]


def _is_column_of_numbers(lines: list[str]) -> bool:
    """Whether the file is one column, under a header with no delimiter. There, `1,234` is a single number."""
    header, *body = [line for line in lines if line.strip()] or [""]
    numbers = [line for line in body if re.fullmatch(r"-?\d+|-?\d{1,3}(,\d{3})+|-?\d+,0+", line.strip())]
    return not re.search(r"[\d,;|\t]", header) and len(numbers) > 0.8 * len(body)


def _is_quoted_whole(lines: list[str]) -> bool:
    """Whether each line is in one pair of quotes, as a spreadsheet that expected another delimiter saves it."""
    filled = [line for line in lines[:20] if line.strip()]
    return len(filled) > 1 and all(re.fullmatch(r'"([^"]|"")*"', line) and re.search("[,;]", line) for line in filled)


def _has_header_of_several(lines: list[str]) -> bool:
    """Whether the header has a word for each part of the next line. Under `day cases`, `1 216` is two numbers."""
    return len(lines) > 1 and len(lines[0].split()) == len(lines[1].split()) > 1 and not is_datum(lines[0])


def _ends_in_delimiter(head: list[Row]) -> bool:
    """Whether the longest rows all end in an empty cell, and so are longer only by a trailing delimiter."""
    return all(row[-1:] == [""] for row in head if len(row) == max(map(len, head)))
