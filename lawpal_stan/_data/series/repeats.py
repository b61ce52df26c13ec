"""Several rows for one date: whether they may be added or averaged, and what to tell the user if not."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lawpal_stan._data.advice import option
from lawpal_stan._data.cells.days import time_labels
from lawpal_stan._data.cells.text import distinct, folded, text
from lawpal_stan._data.options import Options
from lawpal_stan._data.remarks import Remarks, a_few, counted, names, quoted
from lawpal_stan._data.rows.times import Times
from lawpal_stan._data.tables.table import CellTable
from lawpal_stan.errors import DataError

_TOTAL = re.compile(r"(grand )?total[et]?|all( ages)?|overall|both( sexes)?|gesamt|insgesamt|alle|tous|todos|national")
# These bound the time that is spent on a message about a large file.
_ROWS_EXAMINED, _MOST_LABELS = 20_000, 5000


@dataclass(frozen=True)
class Repeats:
    """A table in which some rows share their *slot*, which is their time and their value of `by`."""

    table: CellTable
    times: Times
    slots: np.ndarray  # one for each row
    rows_in_slot: np.ndarray  # on (time, group)
    label_columns: list[int]  # those that could tell the rows apart
    options: Options
    remarks: Remarks

    def check_adding(self, values: np.ndarray, *, are_new_reports: bool = False) -> None:
        """Refuse to add counts unless the user has asked for it, and warn if their sums are likely to be wrong."""
        options, remarks, rows = self.options, self.remarks, self.rows_in_slot
        if not (options.sum_rows or are_new_reports):
            add = f"add them with {option('sum_rows', True)}"
            raise self._refusal(add, f"; if each row is one case, use {option('line_list', True)}")
        remarks.note(f"Added up to {counted(rows.max(), 'row')} for each date.")
        fewer = ((rows > 0) & (rows < rows.max(axis=0))).any(axis=1)
        if fewer.any() and options.absent != "zero" and not are_new_reports:
            outcome = "a total that lost a part is missing" if options.cumulative else "their sums may be too low"
            dates = a_few(time_labels(np.unique(self.times.values)[fewer], self.times.dated))
            remarks.warn(f"Some dates have fewer rows to add than others, so {outcome}: {dates}.")
        if len(values) > 2 and np.array_equal(values, np.arange(1, len(values) + 1)):
            remarks.warn(
                f"The values added only number the rows. If each row is one case, use {option('line_list', True)}."
            )
        if sign := self._sign_of_totals(values, are_new_reports):
            remarks.warn(
                f"The rows added seem to include totals of the others ({sign}), which would count cases twice. "
                f"Choose rows with {option('where')}."
            )

    def check_averaging(self, name: str) -> None:
        """Two samples of a signal on one day are averaged. Those of two sites are not, unless the user asks for it."""
        averaged = f"Up to {counted(self.rows_in_slot.max(), 'row')} share a date, so {quoted(name)} is their mean."
        if self.options.mean_rows:
            self.remarks.note(averaged)
        elif self._telling_column() is None:
            self.remarks.warn(f"{averaged} Confirm that with {option('mean_rows', True)}, or remove the repeats.")
        else:
            raise self._refusal(f"take the mean of {quoted(name)} with {option('mean_rows', True)}")

    def _refusal(self, combine: str, otherwise: str = "") -> DataError:
        """Return the error for repeats. `combine` says how to merge them, and `otherwise` adds another remedy."""
        shared = self._shared_rows()
        same = shared[self.slots[shared] == self.slots[shared[0]]]
        start = f"Rows {a_few(self.table.row_numbers[same].tolist())} are all for {self.times.label(same[0])}"
        if (at := self._telling_column()) is None:
            message = f"{start}, and no other column tells them apart. Remove the repeats, or {combine}{otherwise}."
        else:
            name = self.table.names[at]
            choices = names([text(cell) for cell in distinct(self.table.columns[at][shared])[1]], 5)
            message = (
                f"{start}; the column {quoted(name)} tells them apart ({choices}). Choose one with "
                f"{option('where', {name: 'VALUE'})}, keep each with {option('by', name)}, or {combine}."
            )
        return DataError(message, code="repeated_date")

    def _shared_rows(self) -> np.ndarray:
        """Return the positions of the rows that share their slot with another."""
        return np.flatnonzero(self.rows_in_slot.ravel()[self.slots] > 1)

    def _telling_column(self) -> int | None:
        """The column that best splits rows with one slot. Labels, which recur, go before other measurements."""
        rows = self._shared_rows()[:_ROWS_EXAMINED]
        slots, merits = self.slots[rows], {}
        for at in self.label_columns:
            codes, unique = distinct(self.table.columns[at][rows])
            pairs = len(pd.unique(slots * len(unique) + codes))
            if pairs > len(pd.unique(slots)):
                wordy = any(re.search(r"[^\W\d]", text(cell)) for cell in unique[:5])
                merits[at] = (wordy, pairs, -len(unique))
        return max(merits, key=merits.__getitem__, default=None)

    def _sign_of_totals(self, values: np.ndarray, are_new_reports: bool) -> str | None:
        """What shows that some rows are totals of the others: a label such as "All", or the sizes of the sums."""
        for at in self.label_columns:
            unique = distinct(self.table.columns[at])[1]
            if 1 < len(unique) < _MOST_LABELS and (totals := [cell for cell in unique if is_total(cell)]):
                return f"{quoted(totals[0])} in {quoted(self.table.names[at])}"
        if are_new_reports and not self.label_columns:  # The first report may well be half of them all.
            return None
        # Each level of totals, such as regions and the country, adds the largest row once more.
        rows = self.rows_in_slot.ravel()
        largest = np.zeros(rows.size)
        np.fmax.at(largest, self.slots, values)
        telling = (largest >= 20) & (rows > 2)  # Sums of small counts are multiples by chance.
        ratio = np.bincount(self.slots, np.nan_to_num(values), rows.size)[telling] / largest[telling]
        multiple = np.rint(ratio)
        nested = (multiple >= 2) & (multiple < rows[telling]) & (np.abs(ratio - multiple) < 0.01 * multiple)
        return "the sum is a multiple of the largest row" if len(ratio) >= 3 and nested.mean() > 0.8 else None


def is_total(label: object) -> bool:
    """Whether a row's label, such as "Total" or "All ages", says that it adds up other rows."""
    return bool(_TOTAL.fullmatch(folded(label)))
