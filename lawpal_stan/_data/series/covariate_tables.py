"""From a table of covariates alone to `Covariates`.

Most covariates are levels, such as a temperature: each value holds for its period, so any dates will do. Some are
amounts, such as doses, which add up over time as counts do. An option that is made for counts, such as `cumulative`,
says that they are amounts. They then go through the same stages as counts, and get the same questions.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from lawpal_stan._base.console import warn
from lawpal_stan._data.advice import option
from lawpal_stan._data.cells.days import time_labels
from lawpal_stan._data.cells.text import text, time_words
from lawpal_stan._data.options import EVERY_COLUMN, Bound, Options
from lawpal_stan._data.remarks import Remarks
from lawpal_stan._data.rows.columns import sample
from lawpal_stan._data.rows.dates import day_of
from lawpal_stan._data.rows.decimal_years import year_in
from lawpal_stan._data.rows.period_ends import sounds_like_a_start
from lawpal_stan._data.rows.row_times import warn_of_saturdays
from lawpal_stan._data.rows.selection import Selection, select
from lawpal_stan._data.rows.times import UNIT_DAYS
from lawpal_stan._data.series import extent, pipeline
from lawpal_stan._data.series.covariates import Covariates
from lawpal_stan._data.series.grid import calendar_months, end_on_firsts_of_months, month_limits, on_grid
from lawpal_stan._data.series.tally import Tally, merged_if_alike
from lawpal_stan._data.tables.objects import AS_READ, has_row_numbers
from lawpal_stan._data.tables.table import FRAME_INDEX, CellTable
from lawpal_stan.errors import DataError

_LONGEST_REGULAR = 28  # days; dates further apart, unless they are calendar periods, are moments such as censuses
_MOST_DAYS = 300 * 366
# A value holds until the next one, unless that is this many usual gaps away, which shows that a row is missing.
_LONGEST_HOLD = 1.5


def covariates_in(table: CellTable, options: Options, remarks: Remarks, *, dated: bool = False) -> Covariates:
    """The covariates that `options.count` names, or else all columns of numbers.

    `dated` says that the counts have dates, so that a plain index that runs 1950, 1951, … can only be years.
    """
    for name in ("covariates", "line_list"):
        if getattr(options, name):
            raise DataError(f"A table of covariates has no counts, so leave out {option(name)}.")
    options = replace(options, count=options.count or [EVERY_COLUMN], real=[], only_covariates=True)
    selection = _with_dates_mark_of_counts(_with_years_as_dates(select(table, options, remarks), dated), remarks)
    rows = pipeline.with_times(selection if options.for_events else _without_counts(selection), remarks)
    notes_on_table = list(remarks.notes)
    found = _read(rows, remarks)
    # A single day of publication is only the stamp of a download.
    if rows.vintages is None or options.as_of is not None or not np.ptp(rows.vintages.published.days):
        return found
    return replace(found, vintage=partial(_vintage, rows, notes_on_table))


def _read(rows: pipeline.DatedRows, remarks: Remarks) -> Covariates:
    """Read the rows as amounts or as levels, according to the options."""
    found = _amounts(rows, remarks) if rows.selection.options.for_events else _levels(rows, remarks)
    return replace(found, notes=(" ".join(remarks.notes),) if remarks.notes else ())


def _vintage(rows: pipeline.DatedRows, notes_on_table: list[str], date: Bound) -> Covariates:
    """Read the rows as they stood on a day, or as they were first published if that was later."""
    assert rows.vintages
    remarks, first = Remarks(list(notes_on_table)), int(rows.vintages.published.days.min())
    if (day := day_of(date, rows.selection.options.weeks, last=True)) is not None and day < first:
        date = time_labels(first, dated=True)[0]
        warn(f"The covariates were first published on {date}, so those values are also used for earlier days.")
    return _read(rows.as_of(date), remarks)


def clean_covariates(frame: pd.DataFrame, dated: bool, remarks: Remarks) -> Covariates | None:
    """Return the covariates in a frame of numbers on increasing dates, or None if it needs `covariates_in`.

    This gives the same result in far less time, which matters since an optimiser may come here thousands of times.
    """
    index = frame.index
    if frame.empty or not frame.columns.is_unique or any(dtype.kind not in "iufb" for dtype in frame.dtypes):
        return None
    cells = frame.to_numpy(float, na_value=np.nan)
    columns = dict(zip(map(text, frame), cells.T, strict=True))
    if np.isinf(cells).any():
        return None
    if has_row_numbers(frame) and len(columns) == 1 and not dated:
        numbers = np.arange(1, len(frame) + 1)
        return Covariates(numbers, numbers, numbers, False, 1, columns)
    if not isinstance(index, pd.DatetimeIndex) or index.tz or index.hasnans:
        return None
    days, no_counts = index.to_numpy().astype("datetime64[D]").astype(np.int64), np.zeros((len(index), 0))
    if (np.diff(days) <= 0).any():
        return None
    if not frame.attrs.keys() & {AS_READ, "period_days"} and not isinstance(index.freq, pd.offsets.Week):
        warn_of_saturdays(days, remarks)
    return _periods(Tally(days, "day", True, [], no_counts, no_counts, columns, np.zeros(0, int)), Options())


def _without_counts(selection: Selection) -> Selection:
    """Treat the chosen columns as covariates that stand beside no counts, which is how levels are tallied."""
    options = replace(selection.options, count=[], covariates=list(selection.count_columns), absent="missing")
    return replace(selection, count_columns={}, options=options)


def _levels(rows: pipeline.DatedRows, remarks: Remarks) -> Covariates:
    """Read covariates that each hold for their period."""
    options = rows.selection.options
    tally, (start, end) = rows.tally(remarks)
    found = (
        _periods(tally, options) if tally.dated else Covariates.beside(on_grid(tally, (start, end), options, remarks))
    )
    wanted = (found.lasts >= (-np.inf if start is None else start)) & (found.firsts <= (np.inf if end is None else end))
    if not wanted.any():
        raise extent.nothing_between(found.firsts, found.dated)
    return found.rows(wanted)


def _amounts(rows: pipeline.DatedRows, remarks: Remarks) -> Covariates:
    """Read amounts as counts are read. One that covers several periods is shared equally among them."""
    counts, options = pipeline.read(rows, remarks), rows.selection.options
    shares = counts.values / counts.spans
    for row, column in np.argwhere(counts.spans > 1):
        shares[row + 1 - counts.spans[row, column] : row, column] = shares[row, column]
    periods = Covariates.beside(replace(counts, covariates={}, attrs=None))
    if counts.windows is not None:  # The grid is daily. Its days go back into the file's rows, and the gaps between.
        edges = np.concatenate([periods.firsts, periods.lasts + 1, counts.times[:1], counts.times[-1:] + 1])
        edges = np.unique(edges.clip(counts.times[0], counts.times[-1] + 1))
        firsts, lasts = edges[:-1], edges[1:] - 1
        periods = replace(periods, firsts=firsts, lasts=lasts, centres=(firsts + lasts) / 2)
        shares = np.add.reduceat(shares, firsts - counts.times[0]).round(9)
    series = dict(zip(counts.names, shares.T, strict=True))
    if not options.by:
        return replace(periods, columns=series)
    columns: dict[str, np.ndarray] = {}
    for name in rows.selection.count_columns:
        by_group = {key: each for key, each in series.items() if key.startswith(f"{name}[")}
        columns |= merged_if_alike(name, by_group, options, remarks)
    return replace(periods, columns=columns)


def _with_dates_mark_of_counts(selection: Selection, remarks: Remarks) -> Selection:
    """Take over the counts' `dates_mark`, unless the table has its own, or its dates are headed as starts."""
    options = selection.options
    heading = " ".join(selection.table.names[at] for at in selection.time_columns)
    mark = options.from_counts("dates_mark")
    if options.dates_mark or not mark or (mark == "last" and sounds_like_a_start(heading)):
        return selection
    remarks.note(
        f"As for the counts, a date is the {mark} day of its period. If it is not, use "
        f"{option('dates_mark', 'first' if mark == 'last' else 'last')}."
    )
    return replace(selection, options=replace(options, dates_mark=mark, dates_mark_is_shared=True))


def _with_years_as_dates(selection: Selection, dated: bool) -> Selection:
    """Replace a column of whole years with the first of January of each. Any other table stays as it is."""
    if len(selection.time_columns) != 1:
        return selection
    table, (at,) = selection.table, selection.time_columns
    units = time_words(table.names[at])
    could_be = units == {"year"} or (dated and (units <= {"index", "date"} or table.names[at] == FRAME_INDEX))
    years = np.array([year_in(cell) for cell in sample(table.columns[at]) if text(cell)])
    if not could_be or np.sum(years % 1 == 0) <= 0.7 * len(years):  # The rest may be notes under the table.
        return selection
    columns = list(table.columns)
    dates = [f"{year:.0f}-01-01" if (year := year_in(cell)) % 1 == 0 else cell for cell in columns[at]]
    columns[at] = np.array(dates, object)
    options = replace(selection.options, dates_mark="first", period_days=None)
    return replace(selection, table=replace(table, columns=columns), options=options)


def _periods(tally: Tally, options: Options) -> Covariates:
    """The period for which each dated value holds."""
    times, gaps = tally.times, np.diff(tally.times)
    if times[-1] - times[0] > _MOST_DAYS:
        first, last = time_labels(times[[0, -1]], dated=True)
        raise DataError(f"The covariates run from {first} to {last}, more than 300 years. Correct the dates.")
    months, are_moments = calendar_months(tally), False
    if months and end_on_firsts_of_months(tally, options):
        months = 0
    if tally.lasts is not None:
        firsts, lasts = times, tally.lasts
    elif months and _start_with_the_year(times, months) and not options.period_days:
        firsts, lasts = month_limits(times, months)
    else:
        commonest = int(np.bincount(gaps).argmax()) if len(gaps) else 1
        usual = UNIT_DAYS.get(tally.unit) or options.period_days or commonest
        are_moments = usual > _LONGEST_REGULAR or bool((gaps % usual).any())
        lengths = gaps if options.irregular else np.where(gaps < _LONGEST_HOLD * usual, gaps, usual)
        if options.dates_mark == "last" and tally.unit == "day":
            firsts, lasts = times - np.insert(lengths, 0, usual) + 1, times
        else:
            firsts, lasts = times, times + np.append(lengths, usual) - 1
    return Covariates(firsts, lasts, times if are_moments else (firsts + lasts) / 2, True, 1, tally.covariates)


def _start_with_the_year(times: np.ndarray, months: int) -> bool:
    """Whether the periods are months, quarters or years of the calendar, unlike estimates for each 30 June."""
    first_month = month_limits(times[:1], months)[0].astype("datetime64[D]").astype("datetime64[M]").astype(int)[0]
    return 12 % months == 0 and first_month % months == 0
