"""The column of a table that says when each row was published, which is usually called `as_of`."""

import re
from dataclasses import dataclass, replace

import numpy as np

from lawpal_stan._data.advice import option
from lawpal_stan._data.cells.date_forms import is_date
from lawpal_stan._data.cells.days import time_labels
from lawpal_stan._data.cells.text import distinct, text
from lawpal_stan._data.options import Bound, Options
from lawpal_stan._data.remarks import Remarks, names, quoted
from lawpal_stan._data.rows.columns import mostly
from lawpal_stan._data.rows.dates import DateReader, day_of
from lawpal_stan._data.rows.delay_columns import publication_days
from lawpal_stan._data.rows.time_columns import find_time_columns
from lawpal_stan._data.rows.times import Times
from lawpal_stan._data.tables.table import CellTable
from lawpal_stan.errors import DataError

_USUAL_NAMES = ("as_of", "asof")
_SECONDS_IN_A_DAY = 86_400
_TIME_OF_DAY = re.compile(
    r"(?<![\d:])(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)? ?(?P<half>[ap](?=\.?m))?"
    r"(?:\.?m\.?)? ?(?:(?P<sign>[+-])(?P<zone_hours>\d\d):?(?P<zone_minutes>\d\d)?)?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Publications:
    """When each row was published: on which day as the table writes it, and at which second for putting in order."""

    days: np.ndarray
    seconds: np.ndarray

    def last_day(self, as_of: Bound, options: Options) -> int:
        """The last day on which something was published, up to the end of `as_of`."""
        if as_of is None:
            return int(self.days.max())
        if (day := day_of(as_of, options.weeks, last=True)) is None:
            raise DataError(f"{option('as_of')} must be a date such as 2020-03-01, not {quoted(as_of)}.")
        if day < self.days.min():
            asked, first = time_labels([day, self.days.min()], dated=True)
            raise DataError(
                f"Nothing had been published by {asked}: the first date in {quoted(options.as_of_column)} is {first}. "
                "Choose that date or a later one.",
                code="before_first_vintage",
                date=asked,
            )
        return int(self.days[self.days <= day].max())


def with_as_of_column(table: CellTable, options: Options) -> Options:
    """The options with the column of publication dates named, if the table has one.

    A column called `as_of` is not one if it holds the table's only dates, for those are the dates of the counts.
    """
    is_asked_for = options.as_of is not None or options.as_of_rows is not None
    name = next(filter(table.has, _USUAL_NAMES), None)
    if not options.as_of_column and name and table.position(name) not in map(table.position, options.columns):
        named = replace(options, as_of_column=table.names[table.position(name)])
        others = find_time_columns(table, named)
        has_other_dates = len(others) > 1 or any(mostly(is_date, table.columns[at]) for at in others)
        if is_asked_for or has_other_dates or _revises_numbered_periods(table, others, named):
            options = named
    if is_asked_for and not options.as_of_column:
        asking = option("as_of_rows" if options.as_of is None else "as_of")
        raise DataError(
            f'There is no column "as_of" that says when each value was published. Name one of {names(table.names)} '
            f"with {option('as_of_column')}, or leave out {asking}.",
            code="no_as_of",
        )
    return options


def _revises_numbered_periods(table: CellTable, index: list[int], options: Options) -> bool:
    """Whether each publication holds several of the periods in the column `index`, and each period is in several.

    If such rows are to be added up, they may be cases by their day of report, and so are not taken for vintages.
    """
    if not index or options.sum_rows or options.line_list:
        return False
    columns = table.position(str(options.as_of_column)), index[0]
    published, periods = (distinct(table.columns[at])[0].tolist() for at in columns)
    return len(set(zip(published, periods, strict=True))) > max(len(set(published)), len(set(periods)))


def read_publications(table: CellTable, periods: Times, options: Options, remarks: Remarks) -> Publications:
    """Read the column `options.as_of_column`, in which every row must have a date. `periods` are the rows' own."""
    at = table.position(str(options.as_of_column))
    if options.delay_unit is not None:
        if not periods.dated:
            raise DataError(f"A table with a column for each delay needs dates. Give them, or {option('first_date')}.")
        dates = periods.lasts if periods.by_lasts and periods.lasts is not None else periods.values
        days = publication_days(dates, table.columns[at], options, remarks)
        return Publications(days, days * _SECONDS_IN_A_DAY)
    name = table.names[at]
    times = DateReader(name, lambda: table.whole_column(at), options, remarks).read(table.columns[at])
    if (unread := np.isnan(times.values) | (not times.dated)).any():
        row = int(unread.argmax())
        raise DataError(
            f"Row {table.row_numbers[row]}: {quoted(text(table.columns[at][row]))} in {quoted(name)} is not a date. "
            "Give the day on which the value was published.",
            row=int(table.row_numbers[row]),
            column=name,
        )
    days = times.values.astype(np.int64)
    if times.unit == "week" and periods.unit == "day" and np.gcd.reduce(np.diff(np.unique(periods.values))) == 1:
        days += 6  # What a week's publication says of that week's own days was not known before it ended.
    codes, unique = distinct(table.columns[at])
    return Publications(days, days * _SECONDS_IN_A_DAY + np.array([_seconds(text(cell)) for cell in unique])[codes])


def _seconds(label: str) -> int:
    """A timestamp's time of day, less its offset from UTC. A plain date has none, and gives 0."""
    if not (time := _TIME_OF_DAY.search(label)):
        return 0
    hour = int(time["hour"])
    if time["half"]:
        hour = hour % 12 + (12 if time["half"].lower() == "p" else 0)
    offset = 60 * int(time["zone_hours"] or 0) + int(time["zone_minutes"] or 0)
    minutes = 60 * hour + int(time["minute"]) - (-offset if time["sign"] == "-" else offset)
    return 60 * minutes + int(time["second"] or 0)
