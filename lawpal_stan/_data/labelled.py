"""Tables whose rows are labelled by stratum and not by time: tables of strata, and matrices between strata."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from lawpal_stan._data.advice import as_model_key, option, spelled
from lawpal_stan._data.cells.text import folded, is_number, text
from lawpal_stan._data.options import Options, split_source
from lawpal_stan._data.remarks import Remarks, counted, names, quoted
from lawpal_stan._data.rows.columns import mostly
from lawpal_stan._data.rows.numbers import NumberReader
from lawpal_stan._data.rows.row_numbers import are_row_labels
from lawpal_stan._data.series.repeats import is_total
from lawpal_stan._data.tables.opening import is_file, naming_the_file, open_table
from lawpal_stan._data.tables.table import CellTable
from lawpal_stan.errors import DataError, suggest

# The reader's other options are about time, which these tables do not have.
_OPTIONS = ("where", "sheet", "encoding", "decimal", "missing", "blank")
_MATRIX_OPTIONS = ("rows", "columns", "values", "absent")


class LabelledTable:
    """A table with a row for each label, from which columns of numbers are taken by name.

    `source` may come with its own options. `wanted` names the columns that will be asked for, by which the header is
    found. `label_column` holds the labels; without it, they are the names of the rows, as R and pandas keep them.
    """

    def __init__(self, source: Any, wanted: Sequence[str], label_column: str | None) -> None:
        self._source, keywords = split_source(source)
        with _reading(self._source) as remarks:
            self._options = _checked_options(keywords, wanted)
            table = open_table(self._source, self._options, remarks, by_names=True, row_numbers=False)
            self._table = _without_notes(table)
            at = _row_names(self._table) if label_column is None else self._table.position(label_column)
            self.labels: list[str] | None = None if at is None else self._labels(at, remarks)

    def _labels(self, position: int, remarks: Remarks) -> list[str]:
        labels = [text(cell) for cell in self._table.columns[position]]
        if "" in labels:
            row = int(self._table.row_numbers[labels.index("")])
            raise DataError(f"row {row} of the table has no name.", row=row)
        if len(labels) > 2 and (totals := [label for label in labels if is_total(label)]):
            remarks.warn(
                f"{quoted(totals[0])} is taken as a stratum like the others. If it is their total, remove its row, or "
                f"choose the others with {option('where')}."
            )
        return labels

    def numbers(self, column: str, *, are_populations: bool = False) -> list[float]:
        """A number for each label. Whole ones are ints, so that a model file writes them as such."""
        with _reading(self._source) as remarks:
            at = self._table.position(column)
            values = _numbers(self._table, at, are_populations, self._options, remarks)
            if (lacking := np.flatnonzero(~np.isfinite(values))).size:
                assert self.labels
                cell = text(self._table.columns[at][lacking[0]])
                others = f" {len(lacking) - 1:,} more have no number either." if len(lacking) > 1 else ""
                raise DataError(
                    f"for {quoted(self.labels[lacking[0]])}, the column {quoted(column)} has "
                    f"{quoted(cell) if cell else 'nothing'} in place of a number.{others}",
                    code="bad_number",
                    row=int(self._table.row_numbers[lacking[0]]),
                    column=column,
                )
        return _plain(values)


def read_matrix(source: Any, strata: Sequence[str]) -> list[list[float]]:
    """A matrix with a row and a column for each stratum, in their order.

    A wide table has a column for each stratum, and names its rows in one more column or has them in the same order. A
    long table has a row for each entry, and its options `rows`, `columns` and `values` say which column is which.
    """
    source, keywords = split_source(source)
    with _reading(source) as remarks:
        own = {name: keywords.pop(name) for name in _MATRIX_OPTIONS if name in keywords}
        named = [text(own[name]) for name in ("rows", "columns", "values") if name in own]
        options = _checked_options(keywords, named or strata, also=_MATRIX_OPTIONS)
        table = _without_notes(open_table(source, options, remarks, by_names=True, row_numbers=False))
        options = replace(options, absent=Options.from_keywords(absent=own.get("absent")).absent)
        if "columns" in own:
            matrix, given = _long_matrix(table, own, strata, options, remarks)
        else:
            matrix, given = _wide_matrix(table, own, strata, options, remarks)
        if not given.all() and options.absent != "zero":
            row, column = np.argwhere(~given)[0]
            raise DataError(
                f"The matrix lacks {counted((~given).sum(), 'value')}, starting with that in the row of "
                f"{quoted(strata[row])} and the column of {quoted(strata[column])}. If they are zero, use "
                f"{option('absent', 'zero')}."
            )
        if (wrong := given & ~(np.isfinite(matrix) & (matrix >= 0))).any():
            row, column = np.argwhere(wrong)[0]
            fault = "is negative" if matrix[row, column] < 0 else "is not a number"
            remedy = f" If a blank means zero, use {option('blank', 'zero')}." if np.isnan(matrix[row, column]) else ""
            raise DataError(
                f"The value in the row of {quoted(strata[row])} and the column of {quoted(strata[column])} "
                f"{fault}.{remedy}",
                code="bad_number",
            )
    return [_plain(row) for row in matrix]


def _wide_matrix(
    table: CellTable, own: Mapping[str, Any], strata: Sequence[str], options: Options, remarks: Remarks
) -> tuple[np.ndarray, np.ndarray]:
    """The matrix, and a mask of the entries that the table has."""
    if "values" in own:
        raise DataError(f"A long table needs {option('rows')} and {option('columns')} as well as {option('values')}.")
    size = len(strata)
    is_bare = len(table.names) == size and all(map(table.is_unnamed, range(size)))
    if not is_bare and (lacking := [name for name in strata if not table.has(name)]):
        raise DataError(
            f"There is no column for {names(lacking, 3)}. If the table has a row for each pair of strata, name its "
            f"columns, as in {option('rows', 'NAME')}, {option('columns', 'NAME')}, {option('values', 'NAME')}.",
            code="other_strata",
        )
    columns = list(range(size)) if is_bare else [table.position(name) for name in strata]
    taken = {*columns, *map(table.position, options.where)}
    others = [at for at in range(len(table.names)) if at not in taken and any(map(text, table.columns[at]))]
    if "rows" in own or others:
        labels = table.position(text(own["rows"])) if "rows" in own else others[0]
        rows = _positions(table, labels, strata)
        if unused := [table.names[at] for at in others if at != labels and mostly(is_number, table.columns[at])]:
            remarks.warn(f"The model has no stratum {names(unused, 3)}, so that part of the matrix is left out.")
    elif len(table.row_numbers) == size:  # Rows with no names are in the order of the columns.
        rows = np.argsort(columns)
    else:
        raise DataError(f"The table has {counted(len(table.row_numbers), 'row')} with no names, for {size} strata.")
    _refuse_repeats(table, rows, "stratum")
    # The entries are read as one column, since they share their decimal mark.
    entries = np.concatenate([table.columns[at].astype(object) for at in columns])
    as_one = replace(table, names=["the matrix"], columns=[entries], scan=lambda _: [(cell,) for cell in entries])
    matrix, given = np.zeros((size, size)), np.zeros((size, size), bool)
    matrix[rows], given[rows] = _numbers(as_one, 0, False, options, remarks).reshape(size, -1).T, True
    return matrix, given


def _long_matrix(
    table: CellTable, own: Mapping[str, Any], strata: Sequence[str], options: Options, remarks: Remarks
) -> tuple[np.ndarray, np.ndarray]:
    """The matrix, and a mask of the entries that the table has."""
    if not own.keys() >= {"rows", "values"}:
        raise DataError(f"A long table needs {option('rows')} and {option('values')} as well as {option('columns')}.")
    rows, columns = (_positions(table, table.position(text(own[side])), strata) for side in ("rows", "columns"))
    size = len(strata)
    _refuse_repeats(table, rows * size + columns, "pair of strata")
    matrix, given = np.zeros((size, size)), np.zeros((size, size), bool)
    matrix[rows, columns] = _numbers(table, table.position(text(own["values"])), False, options, remarks)
    given[rows, columns] = True
    return matrix, given


def _positions(table: CellTable, column: int, strata: Sequence[str]) -> np.ndarray:
    """The stratum that each row names in a column."""
    position = {folded(name): at for at, name in enumerate(strata)} | {name: at for at, name in enumerate(strata)}
    found = np.array([position.get(text(cell), position.get(folded(cell), -1)) for cell in table.columns[column]])
    if (found < 0).any():
        row = int(found.argmin())
        label = text(table.columns[column][row])
        raise DataError(
            f"Row {table.row_numbers[row]}: the model has no stratum {quoted(label)}{suggest(label, strata)} "
            f"To leave rows out, choose the others with {option('where')}.",
            code="other_strata",
            row=int(table.row_numbers[row]),
        )
    return found


def _refuse_repeats(table: CellTable, keys: np.ndarray, what: str) -> None:
    if (sizes := np.bincount(keys)).max() > 1:
        first, second = table.row_numbers[keys == sizes.argmax()][:2]
        raise DataError(
            f"Rows {first} and {second} are for the same {what}. Keep one, or choose with {option('where')}.",
            row=int(second),
        )


@contextmanager
def _reading(source: Any) -> Iterator[Remarks]:
    """Within this block, messages name the file, and spell options as the keys of a model file."""
    remarks = Remarks()
    with spelled(as_model_key), naming_the_file(source):
        yield remarks
    remarks.warnings = [f"{source}: {warning}" if is_file(source) else warning for warning in remarks.warnings]
    remarks.issue_warnings()


def _checked_options(keywords: Mapping[str, Any], wanted: Sequence[str], also: Sequence[str] = ()) -> Options:
    if unknown := [name for name in keywords if name not in _OPTIONS]:
        raise DataError(f'unknown option "{unknown[0]}"{suggest(unknown[0], [*_OPTIONS, *also])}')
    return replace(Options.from_keywords(**keywords), expected=list(wanted))


def _without_notes(table: CellTable) -> CellTable:
    """Without empty rows, repeats of the header, and notes under the table.

    A note fills one cell, and is set off by an empty row or reads as a note does. Any other such row could be a stratum
    whose numbers were forgotten, so it stays and is refused.
    """
    cells = [[text(cell) for cell in row] for row in zip(*table.columns, strict=True)]
    filled = [[cell for cell in row if cell] for row in cells]
    keep = np.array([bool(row) and whole != table.names for row, whole in zip(filled, cells, strict=True)])
    last_of_body = max((at for at, row in enumerate(filled) if len(row) > 1 and keep[at]), default=len(filled))
    is_set_off = False
    for at in range(last_of_body + 1, len(filled)):
        is_set_off |= not filled[at]
        note = "".join(filled[at])
        if keep[at] and not is_number(note) and (is_set_off or ":" in note or note[0] in "#*©"):
            keep[at] = False
    if not keep.any():
        raise DataError("The table has no rows.")
    return table.rows(keep)


def _row_names(table: CellTable) -> int | None:
    return 0 if table.frame or are_row_labels(table, 0) else None


def _numbers(table: CellTable, position: int, are_populations: bool, options: Options, remarks: Remarks) -> np.ndarray:
    values = (
        NumberReader(table, position, "populations" if are_populations else "reals", options, remarks).read().values
    )
    if options.blank == "zero":
        values[[not text(cell) for cell in table.columns[position]]] = 0
    return values


def _plain(values: np.ndarray) -> list[float]:
    return [int(value) if value.is_integer() else value for value in values.tolist()]
