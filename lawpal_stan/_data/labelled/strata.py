"""A table with a row for each stratum, from which a model takes its strata's names, populations and other values."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lawpal_stan._data.advice import option
from lawpal_stan._data.cells.text import text
from lawpal_stan._data.labelled.common import as_list, checked_options, numbers_in, open_labelled, reading
from lawpal_stan._data.options import split_source
from lawpal_stan._data.remarks import Remarks, quoted
from lawpal_stan._data.rows.row_numbers import are_row_labels
from lawpal_stan._data.series.repeats import is_total
from lawpal_stan._data.tables.opening import is_file
from lawpal_stan._data.tables.table import CellTable
from lawpal_stan.errors import DataError


class LabelledTable:
    """A table with a row for each label, from which columns of numbers are taken by name.

    `source` may come with its own options. `wanted` names the columns that will be asked for, by which the header is
    found. `label_column` holds the labels. Without it, they are the names of the rows, as R and pandas keep them, and
    `labels` is None if the rows have none.
    """

    def __init__(self, source: Any, wanted: Sequence[str], label_column: str | None) -> None:
        self._source, keywords = split_source(source)
        if isinstance(self._source, pd.DataFrame):
            self._source = _with_plain_index(self._source, label_column)
        with reading(self._source) as remarks:
            self._options = checked_options(keywords, wanted)
            self._table = open_labelled(self._source, self._options, remarks)
            if is_file(self._source):
                self._table = _with_names_from_pandas(self._table, wanted, remarks)
            self.labels: list[str] | None = None
            if label_column is not None:
                self.labels = self._labels_in(self._table.position(label_column), remarks)
            elif self._table.frame or are_row_labels(self._table, 0):
                self.labels = self._labels_in(0, remarks)

    def _labels_in(self, position: int, remarks: Remarks) -> list[str]:
        """Return the labels in a column. A blank one is refused, and one such as "Total" gets a warning."""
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
        """Return a column's number for each label, and refuse it if any label has none."""
        with reading(self._source) as remarks:
            at = self._table.position(column)
            values = numbers_in(self._table, at, "populations" if are_populations else "reals", self._options, remarks)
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
        return as_list(values)


def _with_plain_index(frame: pd.DataFrame, label_column: str | None) -> pd.DataFrame:
    """Make sure that an index neither hides a column of its name, nor gives labels from just one of its levels."""
    if label_column is None and isinstance(frame.index, pd.MultiIndex):
        return frame.set_axis([str(levels) for levels in frame.index])
    return frame.rename_axis([None if name in frame.columns else name for name in frame.index.names])


def _with_names_from_pandas(table: CellTable, wanted: Sequence[str], remarks: Remarks) -> CellTable:
    """Let a file's columns be asked for as `pd.read_csv` names them.

    The second column called `people` is `people.1`, and a first column with no name is `Unnamed: 0`.
    """
    met: Counter[str] = Counter()
    names = []
    for at, name in enumerate(table.names):
        if table.is_unnamed(at) and f"Unnamed: {at}" in wanted:
            names.append(f"Unnamed: {at}")
        else:
            names.append(f"{name}.{met[name]}" if met[name] else name)
        met[name] += 1
    for name in wanted:
        if met[name] > 1:
            remarks.warn(f'Several columns are called {quoted(name)}, and the first is used. The next is "{name}.1".')
    return replace(table, names=names)
