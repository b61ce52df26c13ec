"""The chosen rows of a table, as named columns of cells.

Rows are filtered as they stream past, so one region of a large file takes little memory.
"""

import functools
import re
from array import array
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, Self

import numpy as np
import pandas as pd

from lawpal_stan._data.advice import option
from lawpal_stan._data.cells.numerals import decimal_shown
from lawpal_stan._data.cells.text import distinct, folded, is_number, text, time_words
from lawpal_stan._data.options import Options
from lawpal_stan._data.remarks import Remarks, listed, quoted
from lawpal_stan._data.tables import content, records
from lawpal_stan._data.tables.delimited import Delimited
from lawpal_stan._data.tables.layout import HEAD_ROWS, FileLayout, Row, cell_at, date_columns, find_layout, is_datum
from lawpal_stan._data.tables.workbook import sheet_rows
from lawpal_stan.errors import DataError, suggest

_MOST_SHARED = 50_000


@dataclass(frozen=True)
class CellTable:
    names: list[str]
    columns: list[np.ndarray]
    row_numbers: np.ndarray  # as a spreadsheet would show them
    scan: Callable[[list[int]], Iterable[tuple[Any, ...]]]  # these columns' distinct cells, in rows left out too
    usual_decimal: str = "."

    def position(self, name: str) -> int:
        exact = self._positions.get(name, ())
        return exact[0] if len(exact) == 1 else find_column(name, self.names)

    def has(self, name: str) -> bool:
        return _loosely(name) in self._loose_names

    # A panel asks for each of its thousands of columns by name, several times over.
    @functools.cached_property
    def _positions(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for position, name in enumerate(self.names):
            positions.setdefault(name, []).append(position)
        return positions

    @functools.cached_property
    def _loose_names(self) -> set[str]:
        return set(map(_loosely, self.names))

    def is_unnamed(self, position: int) -> bool:
        return self.names[position] == f"column {position + 1}"

    def whole_column(self, position: int) -> list[Any]:
        return [cell for (cell,) in self.scan([position])]

    def rows(self, keep: np.ndarray) -> Self:
        if keep.all():
            return self
        return replace(self, columns=[column[keep] for column in self.columns], row_numbers=self.row_numbers[keep])


def find_column(name: str, names: list[str]) -> int:
    """By exact name if possible, then in any case, then with spaces, dots and underscores alike."""
    for form in (text, folded, _loosely):
        found = [position for position, label in enumerate(names) if form(label) == form(name)]
        if len(found) == 1:
            return found[0]
        if found:
            places = listed([position + 1 for position in found])
            raise DataError(f'Columns {places} are all called {quoted(name)}. Name one as "column {found[0] + 1}".')
    if (numbered := re.fullmatch(r"column (\d+)", folded(name))) and 1 <= int(numbered[1]) <= len(names):
        return int(numbered[1]) - 1
    raise DataError(f"There is no column {quoted(name)}{suggest(name, names)}", code="no_column", column=name)


def _loosely(name: str) -> str:
    return re.sub(r"[\s._]+", " ", folded(name))


def table_from_file(source: Any, options: Options, remarks: Remarks) -> CellTable:
    data = content.load(source)
    wanted = [*options.columns, *options.expected]
    if content.is_workbook(data):
        sheet = sheet_rows(data, options.sheet, wanted, remarks)
        layout = find_layout(sheet[:HEAD_ROWS], wanted)
        return _collect(lambda: iter(sheet), layout, ".", options, remarks)
    if records.is_parquet(data):
        _refuse_sheet("Parquet", options)
        return table_from_frame(records.parquet_frame(data), options)
    typed = [*options.columns, *(value for values in options.where.values() for value in values)]
    data = content.as_utf8(data, options.encoding, typed, options.expected, remarks)
    _refuse_sheet("text", options)
    if records.is_json(data):
        return table_from_frame(records.json_frame(data, remarks), options)
    file = Delimited.detect(data)
    layout = file.layout(wanted)
    file.check_ending(layout, remarks)
    return _collect(file.rows, layout, "," if file.delimiter == ";" else ".", options, remarks)


def _refuse_sheet(kind: str, options: Options) -> None:
    if options.sheet is not None:
        raise DataError(f"This is a {kind} file, which has no sheets. Leave out {option('sheet')}.")


def table_from_frame(frame: pd.DataFrame, options: Options) -> CellTable:
    def scan(positions: list[int]) -> Iterable[tuple[Any, ...]]:
        return dict.fromkeys(zip(*(columns[position] for position in positions), strict=True))

    columns = [_cells(frame.iloc[:, position]) for position in range(frame.shape[1])]
    table = CellTable([text(name) for name in frame.columns], columns, np.arange(1, len(frame) + 1), scan)
    keep = np.ones(len(frame), bool)
    for position, accepts in _conditions(table.names, options):
        codes, unique = distinct(columns[position])
        keep &= np.array([accepts(cell) for cell in unique], bool)[codes]
    return _confirmed(table.rows(keep), options)


def lengthened(table: CellTable, blank_is_zero: bool = False) -> CellTable | None:
    """A wide table, with a column for each date, as one with a row for each date. None if it is not wide."""
    dates = date_columns(table.names)
    if not dates:
        return None
    # A mistyped date among the others is refused later, by name.
    dates = sorted({*dates, *(at for at in range(dates[0], dates[-1]) if re.fullmatch(r"[\d\W]+", table.names[at]))})
    block = np.column_stack([table.columns[position] for position in dates])
    # A footnote has no numbers, and at most spills over a few of the dates.
    keep = np.array([any(map(is_number, row)) or sum(map(bool, map(text, row))) > len(row) / 2 for row in block])
    if blank_is_zero:  # A unit with no cases at all is a label and nothing more.
        labelled = [any(text(column[row]) for column in table.columns) for row in range(len(keep))]
        keep |= np.array(labelled) & np.array([not any(map(text, row)) for row in block])
    if not keep.any():
        raise DataError("There are no counts under the dates in the header.")
    labels = np.array([table.names[position] for position in dates], object)
    others = sorted(set(range(len(table.names))) - set(dates))
    columns = [np.tile(labels, keep.sum()), block[keep].ravel()]
    columns += [table.columns[position][keep].repeat(len(dates)) for position in others]

    def scan(positions: list[int]) -> Iterable[tuple[Any, ...]]:
        cells = labels if positions == [0] else {cell for row in table.scan(dates) for cell in row}
        return [(cell,) for cell in cells]

    # A corner such as "Week ending" describes the dates beside it.
    corner = f" beside {table.names[0]}" if "week" in time_words(table.names[0]) and 0 in others else ""
    heading = f"dates{corner}" if corner or table.has("date") else "date"
    names = [heading, "count", *(table.names[position] for position in others)]
    return CellTable(names, columns, table.row_numbers[keep].repeat(len(dates)), scan, table.usual_decimal)


def _cells(column: pd.Series) -> np.ndarray:
    if column.dtype.kind in "iuf":
        return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.to_numpy(float, na_value=np.nan)
    if column.dtype.kind == "M":  # Making a Timestamp of every row would take most of the time.
        codes, unique = pd.factorize(column, use_na_sentinel=False)
        return unique.to_numpy(object)[codes]
    cells = column.to_numpy(object)
    return np.array([cell if pd.api.types.is_hashable(cell) else str(cell) for cell in cells], object)


def _conditions(names: list[str], options: Options) -> list[tuple[int, Callable[[Any], bool]]]:
    def one_of(values: list[str]) -> Callable[[Any], bool]:
        accepted = set(map(_as_value, values))
        return functools.lru_cache(maxsize=100_000, typed=True)(lambda cell: _as_value(cell) in accepted)

    return [(find_column(name, names), one_of(values)) for name, values in options.where.items()]


def _as_value(cell: Any) -> str:
    """The form in which `where` compares. pandas writes the code 1001 as 1001.0 if its column has a blank."""
    return re.sub(r"^(\d+)\.0$", r"\1", folded(cell))


def _collect(
    rows: Callable[[], Iterator[Row]], layout: FileLayout, usual_decimal: str, options: Options, remarks: Remarks
) -> CellTable:
    def scan(positions: list[int]) -> Iterable[tuple[Any, ...]]:
        body = islice(rows(), layout.body_start, None)
        return dict.fromkeys(tuple(cell_at(row, position) for position in positions) for row in body)

    chosen: Iterator[tuple[int, Row]] = islice(enumerate(rows(), 1), layout.body_start, None)
    for position, accepts in _conditions(layout.names, options):
        chosen = _filtered(chosen, position, accepts, len(layout.names))
    numbers, cells = _stacked(chosen, layout, remarks)
    sample = [cell for row in islice(rows(), layout.body_start, layout.body_start + 50) for cell in row[:100]]
    return _confirmed(
        CellTable(layout.names, list(cells.T), numbers, scan, _decimal_of(sample) or usual_decimal), options
    )


def _stacked(rows: Iterator[tuple[int, Row]], layout: FileLayout, remarks: Remarks) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of the rows, and their cells as a matrix."""
    width = len(layout.names)
    numbers, short_rows = array("q"), list[int]()

    def cells() -> Iterator[Any]:
        # Equal texts share one object, which saves most of the memory of a large file.
        shared: dict[str, str] = {}
        for number, row in rows:
            numbers.append(number)
            if len(shared) > _MOST_SHARED:
                shared.clear()
            even = row if len(row) == width else _evened(number, row, layout, short_rows)
            yield from [shared.setdefault(cell, cell) if type(cell) is str else cell for cell in even]

    matrix = np.fromiter(cells(), object).reshape(-1, width)
    if short_rows:
        remarks.warn(f"Row {listed(short_rows)}: fewer cells than the header, so the last are taken as blank.")
    return np.array(numbers, int), matrix


def _filtered(
    rows: Iterator[tuple[int, Row]], position: int, accepts: Callable[[Any], bool], width: int
) -> Iterator[tuple[int, Row]]:
    """A row with too many cells may have its value further along. It is refused, and not lost."""
    for number, row in rows:
        if len(row) > position and accepts(row[position]):
            yield number, row
        elif len(row) > width and row[-1] and any(map(accepts, row[position:][: len(row) - width + 1])):
            raise _too_many_cells(number, row, width)


def _evened(number: int, row: Row, layout: FileLayout, short_rows: list[int]) -> Row:
    width = len(layout.names)
    # A stray separator before the key column pushes the key one place along.
    pushed = len(row) > width and layout.key > 0 and is_datum(cell_at(row, layout.key + 1))
    if is_datum(cell_at(row, layout.key)) or pushed:
        split_number = len(row) > max(width, layout.row_length) and re.search(r"\t\d{1,3}\t\d{3}\t", "\t".join(row))
        if any(map(text, row[width:])) or split_number:
            raise _too_many_cells(number, row, width)
        if len(row) < width and layout.names[len(row) :] != [f"column {width}"]:
            short_rows.append(number)
    return (row + [""] * width)[:width]


def _too_many_cells(number: int, row: Row, width: int) -> DataError:
    return DataError(
        f"Row {number} has {len(row)} cells, but the header has {width}. "
        "Put quotes around any cell that holds the separator, such as 1,234."
    )


def _decimal_of(sample: list[Any]) -> str | None:
    labels = [text(cell) for cell in sample if isinstance(cell, str)]
    dotted_dates = any(re.match(r"\d\d?\.\d\d?\.(\d\d|\d{4})\b", label) for label in labels)
    return decimal_shown(labels) or ("," if dotted_dates else None)


def _confirmed(table: CellTable, options: Options) -> CellTable:
    """Refuse a value of `where` that matched no row, even if other values did."""
    for name, values in options.where.items():
        position = table.position(name)
        found = set(map(_as_value, distinct(table.columns[position])[1]))
        if unmatched := [value for value in values if _as_value(value) not in found]:
            choices = {_as_value(cell): text(cell) for cell in table.whole_column(position)}
            if unknown := [value for value in unmatched if _as_value(value) not in choices]:
                hint = suggest(unknown[0], filter(None, choices.values()))
                raise DataError(f"No row has {quoted(unknown[0])} in the column {quoted(name)}{hint}")
    if not len(table.row_numbers):
        reason = f"no row meets all the conditions of {option('where')}" if options.where else "the table has no rows"
        raise DataError(f"There are no counts: {reason}.")
    return table
