"""A long table, parsed once and then read one group of rows at a time.

`read_counts(by=...)` puts all groups on one grid, and refuses the file for one bad cell. Here each group keeps its own
dates and its own faults, as if it had been picked with `where`.
"""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lawpal_stan._data.cells.text import distinct, folded, text
from lawpal_stan._data.options import Options
from lawpal_stan._data.remarks import Remarks, names, quoted
from lawpal_stan._data.request import Request
from lawpal_stan._data.rows.selection import select
from lawpal_stan._data.series import pipeline
from lawpal_stan._data.series.counts import Counts
from lawpal_stan._data.tables.opening import open_table


class Groups:
    """The rows of a file or a DataFrame, by their text in `column`. Faults of the whole table are raised at once."""

    def __init__(self, source: Any, column: str, options: Options, request: Request) -> None:
        remarks, options = Remarks(), replace(options, labels=[column], expected=request.names)
        selection = select(open_table(source, options, remarks, row_numbers=False), options, remarks, request)
        table = selection.table
        # Many groups may ask what a whole column looks like, and each answer is a pass over the file.
        scan = functools.cache(lambda positions: list(table.scan(list(positions))))
        self._selection = replace(selection, table=replace(table, scan=lambda positions: scan(tuple(positions))))
        codes, cells = distinct(table.columns[table.position(selection.options.labels[0])])
        merged, labels = distinct(np.array([text(cell) or "(blank)" for cell in cells], object))
        self._group_of_row = merged[codes]
        self.names: list[str] = labels.tolist()
        _warn_of_near_twins(self.names, column, remarks)
        remarks.issue_warnings()

    def read(self, name: str) -> Counts:
        """Return the counts of one group. Its own faults are raised only now."""
        remarks, rows = Remarks(), self._selection.table.rows(self._group_of_row == self.names.index(name))
        counts = pipeline.read(pipeline.with_times(replace(self._selection, table=rows), remarks), remarks)
        remarks.issue_warnings()
        return counts


def _warn_of_near_twins(labels: list[str], column: str, remarks: Remarks) -> None:
    """Warn of groups whose names differ only in case or spacing."""
    twins = pd.Series(labels)[pd.Series(map(folded, labels)).duplicated(keep=False)]
    if len(twins):
        remarks.warn(
            f"Some values of {quoted(column)} differ only in case or spacing, and are kept apart: "
            f"{names(twins.tolist())}. If they are one and the same, spell them alike."
        )
