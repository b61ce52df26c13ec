"""The time of each row of a table, and what becomes of rows that have none."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from lawpal_stan._data.advice import option
from lawpal_stan._data.cells.date_forms import form_of, is_date
from lawpal_stan._data.cells.days import weekdays_of
from lawpal_stan._data.cells.text import folded, is_number, names_only_time, text, time_words, words
from lawpal_stan._data.cells.weeks import DESCRIPTIONS, first_day
from lawpal_stan._data.options import EVERY_COLUMN, Options
from lawpal_stan._data.remarks import Remarks, a_few, counted, quoted
from lawpal_stan._data.rows.date_parts import time_cells
from lawpal_stan._data.rows.dates import day_of
from lawpal_stan._data.rows.period_ends import sounds_like_a_start, sounds_like_an_end, with_both_ends
from lawpal_stan._data.rows.row_order import check_row_order
from lawpal_stan._data.rows.times import UNIT_DAYS, Times
from lawpal_stan._data.tables.table import CellTable
from lawpal_stan.errors import DataError

_SATURDAY = 5


def dated_rows(
    table: CellTable, time_columns: list[int], count_columns: list[int], options: Options, remarks: Remarks
) -> tuple[CellTable, Times]:
    """The rows that have a time, and their times. With no column of times, rows are numbered from 1."""
    number_columns = count_columns
    if not count_columns and not options.line_list:
        number_columns = [table.position(name) for name in options.covariates]
    has_periods = _has_periods(len(count_columns), options)
    if not time_columns:
        table, times = _numbered(table, number_columns, remarks)
        return table, times if options.first_date is None else _from_first_date(times, 1, options)
    name = " and ".join(table.names[at] for at in time_columns)
    cells, reader = time_cells(table, time_columns, name, options, remarks)
    times = reader.read(cells)
    known = ~np.isnan(times.values)
    if not known.all():
        _account_for_undated(table, cells, known, name, number_columns, remarks)
    table, times = table.rows(known), times.rows(known)
    lasts = None if times.lasts is None else times.lasts.astype(np.int64)
    times = replace(times, values=times.values.astype(np.int64), lasts=lasts)
    check_row_order(times, name, table.row_numbers)
    if options.first_date is not None:
        if times.dated:
            raise DataError(f"{quoted(name)} holds dates already. Leave out {option('first_date')}.")
        # Rows that were left out may start earlier, and all must be dated alike.
        first = np.nanmin(reader.read(np.array(list(reader.whole_column()), object)).values)
        return table, _from_first_date(times, int(first), options)
    if not times.dated:
        _check_index(times, name, options, remarks)
    elif len(time_columns) == 1 and has_periods:
        times = with_both_ends(table, time_columns[0], times, options, remarks)
    is_plain = times.unit == "day" and times.lasts is None and times.restarts is None
    if is_plain and not options.dates_mark:
        if sounds_like_an_end(name, cells[known][0]):
            remarks.warn(
                f"{quoted(name)} sounds like the last day of each period, but is taken as the first. "
                f"If it is the last, use {option('dates_mark', 'last')}."
            )
        elif has_periods and not sounds_like_a_start(name):
            warn_of_saturdays(np.unique(times.values), remarks)
    return table, times


def _has_periods(n_count_columns: int, options: Options) -> bool:
    """Whether some values cover periods. Samples and signals belong only to the day that the file gives."""
    of_one_day = {*options.real, *options.sampled}
    return options.only_covariates or (EVERY_COLUMN not in of_one_day and len(of_one_day) < n_count_columns)


def warn_of_saturdays(days: np.ndarray, remarks: Remarks) -> None:
    """Warn if all the dates are Saturdays, which more likely end their weeks than start them."""
    if len(days) > 2 and (weekdays_of(days) == _SATURDAY).all():
        remarks.warn(
            "All the dates are Saturdays, on which MMWR weeks end, but each is taken as the first day of its period. "
            f"Say which it is, by reading the counts with {option('dates_mark', 'last')} or "
            f"{option('dates_mark', 'first')}."
        )


def _from_first_date(times: Times, first_number: int, options: Options) -> Times:
    """Give dates to numbered rows. If `first_date` is a year or a month, the rows are years or months."""
    numbers, label = times.values - first_number, text(options.first_date)
    if re.fullmatch(r"\d{4}(-(0[1-9]|1[0-2]))?", label):
        months = np.datetime64(label, "M") + numbers * (1 if "-" in label else 12)
        return Times(months.astype("datetime64[D]").astype(np.int64), "month")
    if (day := day_of(options.first_date, options.weeks)) is None:
        raise DataError(f"{option('first_date')} must be a date such as 2020-03-01, not {quoted(label)}.")
    days = options.period_days or UNIT_DAYS.get(times.unit, 1)
    # An index that goes 7, 14, 21 counts days already.
    counts_days = times.unit == "index" and np.gcd.reduce(numbers) == days
    return Times(day + numbers * (1 if counts_days else days), "day")


def _numbered(table: CellTable, count_columns: list[int], remarks: Remarks) -> tuple[CellTable, Times]:
    """Number the rows from 1. An empty row between two counts is a missing count, and one at either end is dropped."""
    filled = np.flatnonzero([any(map(text, row)) for row in zip(*table.columns, strict=True)])
    while len(filled) > 1 and all(_is_footnote(column[filled[-1]]) for column in table.columns):
        remarks.note("Passed over the notes at the end.")
        filled = filled[:-1]
    if not count_columns or not len(filled):
        raise DataError(f"There are no dates. Name their column with {option('date')}.")
    rows = np.arange(len(table.row_numbers))
    table = table.rows((filled[0] <= rows) & (rows <= filled[-1]))
    remarks.note("There are no dates, so the rows are taken in order.")
    return table, Times(np.arange(1, len(table.row_numbers) + 1), "index")


def _is_footnote(cell: Any) -> bool:
    """Whether a cell is a sentence, or empty. A word or two could be a count that was written badly."""
    label = text(cell)
    return not label or (not label[0].isdigit() and (len(words(label)) > 2 or ":" in label))


def _account_for_undated(
    table: CellTable, cells: np.ndarray, known: np.ndarray, name: str, count_columns: list[int], remarks: Remarks
) -> None:
    """Refuse a mistyped date, warn of a count that has no date, and pass over notes and empty rows."""
    if not known.any():
        example = next(filter(None, map(text, cells)), "")
        raise DataError(
            f"{quoted(name)} holds no dates that can be read, starting with {quoted(example)}. "
            f"Write them with their year, as in 2020-03-01, or name another column with {option('date')}."
        )
    first, last = np.flatnonzero(known)[[0, -1]]
    lost, notes = [], 0
    for row in np.flatnonzero(~known).tolist():
        label, counts = text(cells[row]), [text(table.columns[at][row]) for at in count_columns]
        has_count = any(map(is_number, counts))
        if _is_mistyped(label, has_count, inside=first < row < last):
            raise DataError(
                f"Row {table.row_numbers[row]}: {quoted(label)} in {quoted(name)} is not a date like the others. "
                + _how_to_correct(label, cells[row - 1] if row else "", cells[row + 1] if row < last else ""),
                code="bad_date",
                row=int(table.row_numbers[row]),
                column=name,
            )
        if _has_other_separator(text(table.columns[0][row])):
            raise DataError(
                f"Row {table.row_numbers[row]}: {quoted(table.columns[0][row])} has another separator than the "
                "other rows. Use one throughout."
            )
        like_a_header = names_only_time(label) or folded(label) == folded(name)
        if first < row < last and like_a_header and _renames(table, row, count_columns):
            raise DataError(f"Row {table.row_numbers[row]} starts a second table, with other columns. Keep one table.")
        filled = any(text(column[row]) for column in table.columns)
        if has_count:
            lost.append(f"row {table.row_numbers[row]} ({quoted(label)}: {', '.join(counts)})")
        elif not count_columns and filled:
            lost.append(f"row {table.row_numbers[row]}")
        elif filled:
            notes += 1
    if lost:
        remarks.warn(f"Left out {counted(len(lost), 'row')} with no date: {a_few(lost)}.")
    if notes:
        remarks.note(f"Passed over {counted(notes, 'row')} of notes.")


def _how_to_correct(label: str, before: Any, after: Any) -> str:
    """Return advice on a date that does not exist, given the cells above and below it.

    The commonest is a week 53 that ends in January, and has been given the year of that January.
    """
    form, neighbours = form_of(label), [near.parts[:2] for near in map(form_of, (before, after)) if near]
    if not form or form.kind not in ("week", "pair") or form.parts[1] != 53:
        return "Correct it."
    year = form.parts[0]
    in_january = {(year - 1, 52), (year, 1)} & set(neighbours) or (year, 52) not in neighbours
    if in_january and any(first_day(year - 1, 53, system) for system in DESCRIPTIONS):
        return f"{year} has no week 53, so this is probably {year - 1}-W53. Correct its year."
    return f"{year} has no week 53. If these are the year's last days, add their count to week 1 of {year + 1}."


def _has_other_separator(label: str) -> bool:
    """Whether a cell is a whole row, with a date and a number, that the file's delimiter did not split."""
    parts = re.split(r"[,;|\t]", label)
    return any(map(is_date, parts)) and any(map(is_number, parts))


def _renames(table: CellTable, row: int, columns: list[int]) -> bool:
    """Whether a row that looks like a header gives any of the columns another name."""
    return any(folded(table.columns[at][row]) not in ("", folded(table.names[at])) for at in columns)


def _is_mistyped(label: str, has_count: bool, inside: bool) -> bool:
    """Whether a cell that could not be read was meant as a date, and not as a note or the label of a total.

    `has_count` says that its row has a count, and `inside` that rows with dates stand both above and below it.
    """
    if is_date(label) or (has_count and form_of(label)):
        return True
    digits = sum(map(str.isdigit, label))
    if re.search(r"total|sum|gesamt|before|prior", folded(label)):
        return False
    return has_count and digits > 0 and (inside or digits >= len(label) / 3)


def _check_index(times: Times, name: str, options: Options, remarks: Remarks) -> None:
    """Refuse a plain index whose name says that it counts long periods, and warn of one that may be coded dates."""
    long_units = time_words(name) & {"year", "month"} or {"quarter", "trimester", "quartal"} & set(words(name))
    if long_units and times.unit == "index" and not options.period_days:
        raise DataError(
            f"{quoted(name)} numbers quarters, months or years, not days. Give full dates with "
            f"{option('irregular', True)}, or the length of a period with {option('period_days')}. If another column "
            f"holds the weeks, name both: {option('date', ['YEAR', 'WEEK'])}."
        )
    if times.values.min() >= 1000 and not options.period_days:
        remarks.warn(
            f"{quoted(name)} is taken as a plain index, though it starts at {times.values.min()}. "
            "If its numbers are codes for dates or weeks, write them as 2020-03-01 or 2020-W12."
        )
