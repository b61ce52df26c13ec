"""Rows of a spreadsheet: Excel, old or new, or OpenDocument."""

import io
import re
import zipfile
from contextlib import suppress

from lawpal_stan._data.advice import option
from lawpal_stan._data.cells.text import folded
from lawpal_stan._data.remarks import Remarks, names, quoted
from lawpal_stan._data.tables.content import DAMAGE
from lawpal_stan._data.tables.layout import HEAD_ROWS, Row, find_layout
from lawpal_stan.errors import DataError, suggest

MOST_CELLS = 50_000_000
_FILLED_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]+)(\d+)"[^>/]*>')


def sheet_rows(content: bytes, sheet: str | int | None, wanted: list[str], remarks: Remarks) -> list[Row]:
    """The rows of the sheet asked for, or of the one whose table has the most of the `wanted` columns."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        _refuse_vast_sheets(content)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        titles = book.sheet_names if sheet is None else [_title(sheet, book.sheet_names)]
        sheets = {title: book.get_sheet_by_name(title).to_python(skip_empty_area=False) for title in titles}
    except (CalamineError, *DAMAGE) as error:
        raise DataError(f"The workbook is cut off, damaged or locked ({error}). Save it again.") from error
    tables = {title: columns for title, rows in sheets.items() if (columns := _columns(rows, wanted))}
    matches = {title: len(columns & set(map(folded, wanted))) for title, columns in tables.items()}
    choices = [title for title, found in matches.items() if found == max(matches.values())] or titles[:1]
    if len(choices) != 1:
        raise DataError(f"The workbook has several sheets: {names(choices, 20)}. Choose one with {option('sheet')}.")
    remarks.note(f"Sheet {quoted(choices[0])}.")
    return sheets[choices[0]]


def _title(sheet: str | int, titles: list[str]) -> str:
    """Return the title of the sheet asked for. Text is first taken for a name, and an int for a number from 1."""
    numbered = {str(number): title for number, title in enumerate(titles, 1)}
    named = {folded(title): title for title in titles}
    if title := (numbered | named if isinstance(sheet, str) else named | numbered).get(folded(sheet)):
        return title
    raise DataError(f"There is no sheet {quoted(sheet)}{suggest(str(sheet), titles)}")


def _columns(rows: list[Row], wanted: list[str]) -> set[str]:
    """Return the folded names of a sheet's columns, or none if it holds no table."""
    with suppress(DataError):
        return set(map(folded, find_layout(rows[:HEAD_ROWS], wanted).names))
    return set()


def _refuse_vast_sheets(content: bytes) -> None:
    """Refuse a sheet with a stray cell in a far corner. It is loaded as a rectangle, which would fill the memory."""
    if not content.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for name in archive.namelist():
            if not re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
                continue
            letters, height = set(), 0
            for cell in _FILLED_CELL.finditer(archive.read(name)):
                letters.add(cell[1])
                height = max(height, int(cell[2]))
            last = max(letters, key=lambda column: (len(column), column), default=b"").decode()
            width = sum((ord(letter) - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(last)))
            if width * height > MOST_CELLS:
                raise DataError(
                    f"A sheet reaches column {last} and row {height:,}, past the limit of {MOST_CELLS:,} cells. "
                    "Delete any stray cells, or save the sheet as CSV."
                )
