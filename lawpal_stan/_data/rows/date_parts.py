"""Dates that are spread over columns: a year with a week or a month, or a year, a month and a day."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from lawpal_stan._data.advice import option
from lawpal_stan._data.cells.date_forms import is_date
from lawpal_stan._data.cells.text import distinct, text, time_words
from lawpal_stan._data.options import Options
from lawpal_stan._data.remarks import Remarks, quoted
from lawpal_stan._data.rows.dates import DateReader
from lawpal_stan._data.tables.table import CellTable
from lawpal_stan.errors import DataError

_ROWS_EXAMINED = 20
_FORTNIGHTS_IN_A_YEAR = 26


def time_cells(
    table: CellTable, positions: list[int], name: str, options: Options, remarks: Remarks
) -> tuple[np.ndarray, DateReader]:
    """Return one cell for each row, joined from its parts if need be, and the reader for those cells."""
    positions = _without_repeated_year(table, _largest_unit_first(table, positions))
    if len(positions) == 1:
        return table.columns[positions[0]], DateReader(name, lambda: table.whole_column(positions[0]), options, remarks)
    _check_parts(table, positions, name)
    years, *rest = (_texts(table.columns[at]) for at in positions)
    # A spreadsheet often gives the year once, in a merged cell.
    latest = np.maximum.accumulate(np.where(years != "", np.arange(len(years)), 0))
    years = np.where(rest[0] != "", years[latest], years)
    if len(rest) == 1 and "fortnight" in time_words(table.names[positions[1]]):
        cells = np.array([_fortnight(year, number) for year, number in zip(years, rest[0], strict=True)], object)
        return cells, DateReader(name, list, replace(options, dates_mark="first"), remarks)
    cells = np.array(_joined(zip(years, *rest, strict=True)), object)
    # A bare number beside a year is a week, unless it is called a month or starts again after 12.
    monthly = {"12", "1"} <= {part.lstrip("0") for part in rest[0]} and len(set(years) - {""}) > 1
    hint = name if len(rest) == 2 or monthly or {"week", "month"} & time_words(name) else f"{name} (week)"
    return cells, DateReader(hint, lambda: _joined(table.scan(positions)), options, remarks)


def holds_years(column: np.ndarray) -> bool:
    """Whether most filled cells hold a year, and the years follow one another."""
    codes, unique = distinct(column)
    labels = _texts(unique)
    is_year = np.array([bool(re.fullmatch(r"(18|19|20)\d\d", label)) for label in labels])
    steps = np.diff(np.unique(labels[is_year].astype(int)))
    return bool(is_year[codes].sum() > 0.6 * (labels != "")[codes].sum() and (steps == 1).all())


def repeats_years(column: np.ndarray) -> bool:
    """Whether a column holds years that each stand in several rows, as counts of about 2,000 would not."""
    return len(distinct(column)[1]) <= len(column) / 2 and holds_years(column)


def holds_seasons(name: str, cells: np.ndarray) -> bool:
    """Whether cells such as 2019/20 are winters, and not the twentieth week of 2019."""
    pairs = [pair for cell in cells if (pair := re.fullmatch(r"(\d{4}) ?[-/–] ?(?:\d\d)?(\d\d)", text(cell)))]
    consecutive = all((int(pair[1]) + 1) % 100 == int(pair[2]) for pair in pairs)
    return bool(pairs) and consecutive and not time_words(name) & {"date", "week", "month"}


def _largest_unit_first(table: CellTable, positions: list[int]) -> list[int]:
    """Put the columns in the order of year, then month or week, then day."""

    def rank(at: int) -> int:
        if any(re.fullmatch(r"\d{4}(\.0)?", text(cell)) for cell in table.columns[at][:_ROWS_EXAMINED]):
            return 0
        return 2 if "day" in time_words(table.names[at]) else 1

    return sorted(positions, key=rank)


def _without_repeated_year(table: CellTable, positions: list[int]) -> list[int]:
    """Drop a column of years if the weeks beside it have their own, as 2020-W12 and 202012 do."""
    if len(positions) != 2 or not holds_years(table.columns[positions[0]]):
        return positions
    weeks = list(filter(None, _texts(table.columns[positions[1]][:_ROWS_EXAMINED])))
    complete = sum(is_date(week) or bool(re.fullmatch(r"\d{6}", week)) for week in weeks)
    return positions[1:] if complete > len(weeks) / 2 else positions


def _check_parts(table: CellTable, positions: list[int], name: str) -> None:
    """Refuse columns that cannot be joined into one date."""
    units = [time_words(table.names[at]) for at in positions]
    if len(units) == 2 and units[1] & {"day", "date"}:
        raise DataError(
            f"Two columns of dates must be a year and a week, or a year and a month, unlike {quoted(name)}."
        )
    if len(units) == 3 and any("week" in named for named in units):
        raise DataError(f"Three columns of dates must be a year, a month and a day, unlike {quoted(name)}.")
    for at in positions:
        if holds_seasons(table.names[at], table.columns[at][:_ROWS_EXAMINED]):
            raise DataError(
                f"{quoted(table.names[at])} holds seasons, which span two years. "
                f"Add a column with the year of each week, and name that with {option('date')}."
            )


def _fortnight(year: str, number: str) -> str:
    """Write a numbered fortnight as a decimal year. A faulty one is put in words, for the message that refuses it."""
    if not year and not number:
        return ""
    if not (year.isdecimal() and number.isdecimal() and 1 <= int(number) <= _FORTNIGHTS_IN_A_YEAR):
        return f"fortnight {number} of {year}"
    return f"{int(year) + (int(number) - 1) / _FORTNIGHTS_IN_A_YEAR:.6f}"


def _texts(column: np.ndarray) -> np.ndarray:
    """Return each cell as text, without the `.0` that pandas adds to whole numbers in a column with a blank."""
    codes, unique = distinct(column)
    return np.array([text(cell).removesuffix(".0") for cell in unique], object)[codes]


def _joined(rows: Iterable[tuple[Any, ...]]) -> list[str]:
    """Join the parts in each row into one cell, such as `2020/3/13`."""
    return ["/".join(filter(None, map(text, parts))) for parts in rows]
