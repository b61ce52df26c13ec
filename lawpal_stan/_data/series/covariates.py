"""Covariates by themselves. They hold for their periods and are never added up, so years and months need no option."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from lawpal_stan._data.cells.days import time_labels
from lawpal_stan._data.cells.text import text, time_words
from lawpal_stan._data.options import EVERY_COLUMN, Bound, Options
from lawpal_stan._data.remarks import Remarks
from lawpal_stan._data.rows.columns import sample
from lawpal_stan._data.rows.decimal_years import year_in
from lawpal_stan._data.rows.row_numbers import FRAME_INDEX
from lawpal_stan._data.rows.selection import Selection, naming_the_file, select
from lawpal_stan._data.rows.times import UNIT_DAYS
from lawpal_stan._data.series import pipeline
from lawpal_stan._data.series.counts import INDEX_NAMES, Counts
from lawpal_stan._data.series.grid import calendar_months, month_limits, on_grid
from lawpal_stan._data.series.tally import Tally
from lawpal_stan._data.tables.objects import has_row_numbers
from lawpal_stan.errors import DataError

_LONGEST_REGULAR = 28  # days; dates further apart, unless they are calendar periods, are moments such as censuses
_MOST_DAYS = 300 * 366


@dataclass(frozen=True)
class Covariates:
    """Each array has a row for each period. Times are days since 1970, or the numbers of a plain index."""

    firsts: np.ndarray
    lasts: np.ndarray
    centres: np.ndarray  # where each value stands, for interpolation
    dated: bool
    period_days: int  # the days in one unit of the times
    columns: Mapping[str, np.ndarray]
    spans: np.ndarray | None = None  # of the counts beside them, if those came through pandas

    @classmethod
    def beside(cls, counts: Counts, *, through_pandas: bool = False) -> Self:
        """Those in a table of counts."""
        firsts, lasts = counts.times, counts.times + (counts.period_days - 1) * counts.dated
        columns = counts.covariates
        if counts.windows is not None:
            kept = (counts.windows[1] >= firsts[0]) & (counts.windows[0] <= lasts[-1])
            firsts, lasts = (days[kept] for days in counts.windows)
            columns = {name: column[(firsts - counts.times[0]).clip(0)] for name, column in columns.items()}
        spans = counts.spans.max(axis=1) if through_pandas else None
        unit = 1 if counts.dated else counts.period_days
        return cls(firsts, lasts, (firsts + lasts) / 2, counts.dated, unit, columns, spans)

    def look_repeated(self, values: np.ndarray) -> bool:
        """Whether they may be those of longer windows, which `read_counts` writes out on each of their days."""
        ends = np.flatnonzero(self.spans > 1) if self.spans is not None else ()
        windows = [values[end + 1 - self.spans[end] : end + 1] for end in ends]  # type: ignore[index]
        return any(window.any() for window in windows) and all((window == window[0]).all() for window in windows)

    def to_frame(self) -> pd.DataFrame:
        if self.dated:
            index = pd.DatetimeIndex(self.firsts.astype("datetime64[D]").astype("datetime64[us]"), name="date")
        else:
            index = pd.Index(self.firsts, name=INDEX_NAMES.get(self.period_days, "period"))
        return pd.DataFrame(dict(self.columns), index)


def read_covariates(
    path: Any,
    columns: str | Sequence[str] | None = None,
    *,
    date: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    by: str | None = None,
    first_date: Bound = None,
    **options: Any,
) -> pd.DataFrame:
    """Read real numbers by day, week, month or year, such as births or temperatures.

    Args:
        path: A file or a DataFrame, in any form that `read_counts` takes.
        columns: The columns to read. By default, all that hold numbers.
        date: The column of dates or of years, if it is not plain to see.
        where: The rows to keep, as `{column: value}`.
        by: A column of strata. Each covariate that differs between them gets columns such as `births[London]`.
        first_date: For a table with no dates, that of its first row. With a year such as 1944 the rows are years,
            and with `"1944-01"` they are months.
        **options: Those of `read_counts` on how to read the file, such as `sheet`, `decimal` or `dates_mark`.

    Returns:
        A column for each covariate, and a row for each period, labelled by its first day.

    Raises:
        DataError: If the table cannot be read, or could be read in more than one way.

    Example:
        >>> read_covariates({"year": [1950, 1951], "births": [810, 795]}).index.year.tolist()
        [1950, 1951]
    """
    checked = Options.from_keywords(count=columns, date=date, where=where, by=by, first_date=first_date, **options)
    return covariates_from(path, checked).to_frame()


def covariates_from(source: Any, options: Options, *, dated: bool = False) -> Covariates:
    """`options.count` names the columns. With `dated`, a plain index that runs 1950, 1951, … can only be years."""
    plain = isinstance(source, pd.DataFrame) and options == Options(count=options.count)
    if plain and options.count in ([], [*source.columns]) and (found := _already_clean(source, dated)):
        return found
    remarks = Remarks()
    with naming_the_file(source):
        selection = select(source, replace(options, count=options.count or [EVERY_COLUMN]), remarks)
        names = list(selection.count_columns)
        # Rows that no column of counts claims are tallied as a line list is, and only their covariates are kept.
        options = replace(selection.options, count=[], covariates=names, absent="missing")
        selection = _with_years_as_dates(replace(selection, count_columns={}, options=options), dated)
        tally, bounds = pipeline.with_times(selection, remarks).tally(remarks)
        found = _periods(tally, options) if tally.dated else Covariates.beside(on_grid(tally, bounds, options, remarks))
    remarks.issue_warnings()
    return found


def _already_clean(frame: pd.DataFrame, dated: bool) -> Covariates | None:
    """The short way, since an optimiser may come here thousands of times."""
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
    days, none = index.to_numpy().astype("datetime64[D]").astype(np.int64), np.zeros((len(index), 0))
    tally = Tally(days, "day", True, [], none, none, columns, np.zeros(0, int))
    return _periods(tally, Options()) if (np.diff(days) > 0).all() else None


def _with_years_as_dates(selection: Selection, dated: bool) -> Selection:
    if len(selection.time_columns) != 1:
        return selection
    table, (at,) = selection.table, selection.time_columns
    units = time_words(table.names[at])
    could_be = units == {"year"} or (dated and (units <= {"index", "date"} or table.names[at] == FRAME_INDEX))
    years = np.array([year_in(cell) for cell in sample(table.columns[at]) if text(cell)])
    if not could_be or np.sum(years % 1 == 0) <= 0.7 * len(years):
        return selection
    columns = list(table.columns)
    dates = [f"{year:.0f}-01-01" if (year := year_in(cell)) % 1 == 0 else cell for cell in columns[at]]
    columns[at] = np.array(dates, object)
    options = replace(selection.options, dates_mark="first", period_days=None)
    return replace(selection, table=replace(table, columns=columns), options=options)


def _periods(tally: Tally, options: Options) -> Covariates:
    times, gaps = tally.times, np.diff(tally.times)
    if times[-1] - times[0] > _MOST_DAYS:
        first, last = time_labels(times[[0, -1]], dated=True)
        raise DataError(f"The covariates run from {first} to {last}, more than 300 years. Correct the dates.")
    months, are_moments = calendar_months(tally), False
    if tally.lasts is not None:
        firsts, lasts = times, tally.lasts
    elif months and _start_with_the_year(times, months):
        firsts, lasts = month_limits(times, months)
    else:
        usual = (
            UNIT_DAYS.get(tally.unit) or options.period_days or (int(np.bincount(gaps).argmax()) if len(gaps) else 1)
        )
        are_moments = usual > _LONGEST_REGULAR or bool((gaps % usual).any())
        # A value holds until the next, unless that is so far off that a row must be missing.
        if options.dates_mark == "last" and tally.unit == "day":
            firsts, lasts = times - np.insert(np.where(gaps < 1.5 * usual, gaps, usual), 0, usual) + 1, times
        else:
            firsts, lasts = times, times + np.append(np.where(gaps < 1.5 * usual, gaps, usual), usual) - 1
    return Covariates(firsts, lasts, times if are_moments else (firsts + lasts) / 2, True, 1, tally.covariates)


def _start_with_the_year(times: np.ndarray, months: int) -> bool:
    """Whether the periods are months, quarters or years of the calendar, unlike estimates for each 30 June."""
    first_month = month_limits(times[:1], months)[0].astype("datetime64[D]").astype("datetime64[M]").astype(int)[0]
    return 12 % months == 0 and first_month % months == 0
