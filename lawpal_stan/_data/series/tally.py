"""From rows to a matrix, with a row for each distinct time and a column for each series."""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from lawpal_stan._data.advice import option
from lawpal_stan._data.cells.days import time_labels
from lawpal_stan._data.cells.numerals import NumberReader, Numbers
from lawpal_stan._data.cells.text import distinct, folded, text
from lawpal_stan._data.options import EVERY_COLUMN, Options
from lawpal_stan._data.remarks import Remarks, counted, listed, names, quoted
from lawpal_stan._data.rows.times import Times, Unit
from lawpal_stan._data.series.counts import (
    BLANK,
    EVENTS,
    GIVEN,
    MOST_VALUES,
    NO_ROW,
    REAL,
    SAMPLED,
    SUPPRESSED,
    is_fractional,
)
from lawpal_stan._data.tables.table import CellTable
from lawpal_stan.errors import DataError, worded

_LARGEST_EXACT = 2**53
_TOTAL = re.compile(r"(grand )?total[et]?|all( ages)?|overall|both( sexes)?|gesamt|insgesamt|alle|tous|todos|national")


@dataclass(frozen=True)
class Tally:
    times: np.ndarray  # increasing, perhaps with gaps
    unit: Unit
    dated: bool
    names: list[str]
    values: np.ndarray
    origins: np.ndarray  # why a value is NaN
    covariates: dict[str, np.ndarray]
    kinds: np.ndarray  # one for each name
    lasts: np.ndarray | None = None  # the last day of each period, if the file gives it


@dataclass
class Gatherer:
    """Puts each row in its slot: the pair of its time and its value of `by`."""

    table: CellTable
    times: Times
    time_columns: list[int]
    count_columns: dict[str, int]  # empty for a line list
    options: Options
    remarks: Remarks
    moments: np.ndarray = field(init=False)
    groups: list[str] = field(init=False)
    slots: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.moments, moment_of_row = np.unique(self.times.values, return_inverse=True)
        group_of_row, self.groups = self._grouped()
        if len(self.moments) * len(self.groups) > MOST_VALUES:
            raise DataError(f"{option('by')} gives {len(self.groups):,} series, past the limit. Choose fewer.")
        self.slots = moment_of_row * len(self.groups) + group_of_row

    def gather(self) -> Tally:
        rows = self._sums(np.ones(len(self.slots)))
        kinds = self._kinds()
        numbers = {name: self._numbers(at, kinds[name]) for name, at in self.count_columns.items()}
        if numbers and rows.max() > 1:
            self._check_shared_slots(rows, next(iter(numbers.values())).values)
            for name in (name for name, kind in kinds.items() if kind != EVENTS):
                raise DataError(f"{quoted(name)} is not a count of events, so its rows are never added. Choose one.")
        blocks = {name: self._added(read.values, rows, kinds[name]) for name, read in numbers.items()}
        blocks = blocks or {"count": rows}
        hidden = [self._sums(read.suppressed) > 0 for read in numbers.values()] or [rows < 0]
        no_row, values = np.tile(rows == 0, len(blocks)), np.hstack(list(blocks.values()))
        return Tally(
            times=self.moments,
            unit=self.times.unit,
            dated=self.times.dated,
            names=[self._series_name(name, group, len(blocks) > 1) for name in blocks for group in self.groups],
            values=np.where(no_row, np.nan, values),
            origins=np.select([no_row, np.hstack(hidden), np.isnan(values)], [NO_ROW, SUPPRESSED, BLANK], GIVEN),
            covariates={key: column for name in self.options.covariates for key, column in self._covariate(name)},
            kinds=np.repeat(list(kinds.values()) or [EVENTS], len(self.groups)),
            lasts=None if self.times.lasts is None else np.unique(self.times.lasts),
        )

    def _kinds(self) -> dict[str, int]:
        table, options = self.table, self.options
        named = {table.position(name): SAMPLED for name in options.sampled if name != EVERY_COLUMN}
        named |= {table.position(name): REAL for name in options.real if name != EVERY_COLUMN}
        for at in named.keys() - self.count_columns.values():
            raise DataError(f"{quoted(table.names[at])} is in {option('real')}, so add it to {option('count')} too.")
        usual = REAL if EVERY_COLUMN in options.real else SAMPLED if EVERY_COLUMN in options.sampled else EVENTS
        return {name: named.get(at, usual) for name, at in self.count_columns.items()}

    def _grouped(self) -> tuple[np.ndarray, list[str]]:
        if self.options.by is None:
            return np.zeros(len(self.times.values), int), [""]
        codes, unique = distinct(self.table.columns[self.table.position(self.options.by)])
        merged, _ = distinct(np.array([folded(cell) for cell in unique], object))
        first_spellings = unique[np.unique(merged, return_index=True)[1]]
        return merged[codes], [text(cell) or "(blank)" for cell in first_spellings]

    def _series_name(self, name: str, group: str, several: bool) -> str:
        if self.options.by is None:
            return name
        return f"{name}[{group}]" if several else group

    def _sums(self, values: np.ndarray) -> np.ndarray:
        shape = len(self.moments), len(self.groups)
        return np.bincount(self.slots, weights=values, minlength=shape[0] * shape[1]).reshape(shape)

    def _when(self, row: int) -> str:
        return ("" if self.times.dated else "period ") + time_labels(self.times.values[row], self.times.dated)[0]

    def _numbers(self, position: int, kind: int) -> Numbers:
        table, name, whole = self.table, self.table.names[position], kind != REAL
        reader = NumberReader(
            name, whole, table.usual_decimal, lambda: table.whole_column(position), self.options, self.remarks
        )
        numbers = reader.read(table.columns[position])
        if self.options.blank == "zero" and kind == EVENTS:
            codes, unique = distinct(table.columns[position])
            numbers.values[np.array([not text(cell) for cell in unique])[codes]] = 0
        faults = {
            f"is not a number. Correct it, or call it missing with {option('missing')}": numbers.unreadable,
            "is infinite or too large. Correct it, or leave it blank": np.abs(numbers.values) > _LARGEST_EXACT,
            "is not a whole number. Counts are needed, not rates or averages. A signal such as a concentration is "
            f"read with {option('real', name)}, and needs a normal or lognormal stream": (
                whole & is_fractional(numbers.values)
            ),
        }
        for fault, rows in faults.items():
            if rows.any():
                row = int(rows.argmax())
                cell = quoted(text(table.columns[position][row]))
                raise DataError(
                    f"Row {table.row_numbers[row]} ({self._when(row)}): {cell} in {quoted(name)} {fault}.",
                    code="bad_number",
                    row=int(table.row_numbers[row]),
                    column=name,
                    date=time_labels(self.times.values[row], self.times.dated)[0],
                )
        if numbers.suppressed.any():
            rows = np.flatnonzero(numbers.suppressed)
            self.remarks.warn(
                f"Taken as missing in {quoted(name)}: {counted(len(rows), 'suppressed cell')}, such as "
                f"{quoted(text(table.columns[position][rows[0]]))} in row {table.row_numbers[rows[0]]} "
                f"({self._when(rows[0])})."
            )
        return numbers

    def _added(self, values: np.ndarray, rows: np.ndarray, kind: int) -> np.ndarray:
        """A sum with a missing part is missing. So is a sum of running totals from which a part has dropped out."""
        sums = self._sums(values if kind == REAL else np.rint(values))
        if self.options.cumulative and kind == EVENTS:
            sums[(rows > 0) & (rows < np.maximum.accumulate(rows))] = np.nan
        return sums

    def _check_shared_slots(self, rows: np.ndarray, values: np.ndarray) -> None:
        if not self.options.sum_rows:
            raise DataError(self._explain_shared_slots(rows), code="repeated_date")
        self.remarks.note(f"Added up to {counted(rows.max(), 'row')} for each date.")
        fewer = ((rows > 0) & (rows < rows.max(axis=0))).any(axis=1)
        if fewer.any() and self.options.absent != "zero":
            outcome = "a total that lost a part is missing" if self.options.cumulative else "their sums may be too low"
            dates = listed(time_labels(self.moments[fewer], self.times.dated))
            self.remarks.warn(f"Some dates have fewer rows to add than others, so {outcome}: {dates}.")
        if len(values) > 2 and np.array_equal(values, np.arange(1, len(values) + 1)):
            self.remarks.warn(
                f"The values added only number the rows. If each row is one case, use {option('line_list', True)}."
            )
        if sign := self._sign_of_totals(rows, values):
            self.remarks.warn(
                f"The rows added seem to include totals of the others ({sign}), which would count cases twice. "
                f"Choose rows with {option('where')}."
            )

    def _label_columns(self) -> list[int]:
        used = {*self.time_columns, *self.count_columns.values()}
        if self.options.as_of_column:
            used.add(self.table.position(self.options.as_of_column))
        return [at for at in range(len(self.table.names)) if at not in used]

    def _sign_of_totals(self, rows: np.ndarray, values: np.ndarray) -> str | None:
        for at in self._label_columns():
            if self.options.by is not None and at == self.table.position(self.options.by):
                continue
            unique = distinct(self.table.columns[at])[1]
            if 1 < len(unique) < 5000 and (totals := [cell for cell in unique if _TOTAL.fullmatch(folded(cell))]):
                return f"{quoted(totals[0])} in {quoted(self.table.names[at])}"
        largest = np.zeros(rows.size)
        np.fmax.at(largest, self.slots, values)
        telling = (largest >= 20) & (rows.ravel() > 2)
        ratio = self._sums(np.nan_to_num(values)).ravel()[telling] / largest[telling]
        multiple = np.rint(ratio)
        nested = (multiple >= 2) & (multiple < rows.ravel()[telling]) & (np.abs(ratio - multiple) < 0.01 * multiple)
        return "the sum is a multiple of the largest row" if len(ratio) >= 3 and nested.mean() > 0.8 else None

    def _explain_shared_slots(self, rows: np.ndarray) -> str:
        shared = np.flatnonzero(rows.ravel()[self.slots] > 1)
        same = shared[self.slots[shared] == self.slots[shared[0]]]
        start = f"Rows {listed(self.table.row_numbers[same].tolist())} are all for {self._when(same[0])}"
        add = f"add them with {option('sum_rows', True)}"
        if (at := self._telling_column(shared[:20_000])) is None:
            return (
                f"{start}, and no other column tells them apart. Remove the repeats, or {add}; "
                f"if each row is one case, use {option('line_list', True)}."
            )
        name = self.table.names[at]
        where = worded(python=f"where={{{quoted(name)}: VALUE}}", command_line=f"--where {quoted(f'{name}=VALUE')}")
        choices = names([text(cell) for cell in distinct(self.table.columns[at][shared])[1]], 5)
        return (
            f"{start}; the column {quoted(name)} tells them apart ({choices}). "
            f"Choose one with {where}, keep each with {option('by', name)}, or {add}."
        )

    def _telling_column(self, rows: np.ndarray) -> int | None:
        """The column that best splits rows with one slot. Labels, which recur, go before other measurements."""
        slots = self.slots[rows]
        merits = {}
        for at in self._label_columns():
            codes, unique = distinct(self.table.columns[at][rows])
            pairs = len(pd.unique(slots * len(unique) + codes))
            if pairs > len(pd.unique(slots)):
                wordy = any(re.search(r"[^\W\d]", text(cell)) for cell in unique[:5])
                merits[at] = (wordy, pairs, -len(unique))
        return max(merits, key=merits.__getitem__, default=None)

    def _covariate(self, name: str) -> list[tuple[str, np.ndarray]]:
        """One column if all groups agree on it, and otherwise one for each."""
        values = self._numbers(self.table.position(name), REAL).values
        low, high = np.full((2, len(self.moments) * len(self.groups)), np.nan)
        np.fmin.at(low, self.slots, values)
        np.fmax.at(high, self.slots, values)
        if (clashes := (low < high)[self.slots]).any():
            raise DataError(
                f"The covariate {quoted(name)} has several values for {self._when(int(clashes.argmax()))}, and "
                f"covariates are never added. Choose rows with {option('where')}."
            )
        by_group = low.reshape(len(self.moments), -1)
        common = np.fmin.reduce(by_group, axis=1)
        if not (by_group > common[:, None]).any():
            return [(name, common)]
        return [(f"{name}[{group}]", column) for group, column in zip(self.groups, by_group.T, strict=True)]
