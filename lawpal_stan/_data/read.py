"""`read_counts`: the right series from a file, or a message that names the cause."""

import os
from collections.abc import Mapping, Sequence
from typing import IO, Any, Literal

import pandas as pd

from lawpal_stan._data.options import Bound, Options
from lawpal_stan._data.remarks import Remarks
from lawpal_stan._data.rows.selection import Choose, naming_the_file, select
from lawpal_stan._data.series import pipeline
from lawpal_stan._data.series.counts import Counts


def read_counts(
    path: str | os.PathLike[str] | IO[Any] | pd.Series | pd.DataFrame,
    count: str | Sequence[str] | None = None,
    *,
    date: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    by: str | None = None,
    covariates: str | Sequence[str] = (),
    cumulative: bool = False,
    sum_rows: bool = False,
    line_list: bool = False,
    sheet: str | int | None = None,
    start: Bound = None,
    end: Bound = None,
    absent: Literal["missing", "zero"] | None = None,
    missing: str | Sequence[str] = (),
    negatives: Literal["keep", "missing", "take-back"] = "keep",
    dates_mark: Literal["first", "last"] | None = None,
    irregular: bool = False,
    period_days: int | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    weeks: Literal["iso", "mmwr"] | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    as_of: Bound = None,
    as_of_column: str | None = None,
    real: bool | str | Sequence[str] = False,
    blank: Literal["missing", "zero"] = "missing",
    closed_on: str | Sequence[str] = (),
    first_date: Bound = None,
) -> pd.Series | pd.DataFrame:
    """Read counts onto a complete, regular grid of periods, each labelled by its first day, with NaN for missing.

    Args:
        path: A text file, a workbook, Parquet or JSON records, perhaps compressed; `-` for standard input; or an open
            file, a Series or a DataFrame.
        count: The column of counts, a list of them, or `"*"` for all. Needed only if several columns hold numbers.
        date: The column of dates or of a plain index; or the columns of year and week, or of year, month and day.
        where: The rows to keep, as `{column: value}`. A list of values keeps each of them.
        by: A column for each of whose values to make a series.
        covariates: Columns of real numbers to carry along unchanged. They may go on past the last count.
        cumulative: The counts are running totals, to be differenced.
        sum_rows: Add up the rows that share a date.
        line_list: Each row is one case.
        sheet: A workbook's sheet, by name or by number from 1.
        start: The first period to keep.
        end: The last period to keep.
        absent: What a date with no row means. It is missing unless the file is a line list.
        missing: More marks of a missing value, such as `"-999"`.
        negatives: Keep negative corrections, make them missing, or take them back from the counts before.
        dates_mark: Which day of its period a date in the file is. The first, unless this says otherwise.
        irregular: Each count covers the days from its date up to the next, or since the one before if `dates_mark`
            is `"last"`, or its calendar month.
        period_days: The length of a period, where the dates do not show it.
        date_order: The order of day, month and year, where the dates do not show it.
        weeks: How weeks are numbered, where the file does not show it.
        decimal: The decimal mark, where the numbers do not show it.
        encoding: The encoding of a text file, if it is not detected rightly.
        as_of: For a table that says when each value was published: read it as it stood on this day, and not as it
            stands at its end. See also `read_vintages`.
        as_of_column: The column of those dates, if it is not called `as_of`.
        real: The columns that hold a signal such as a concentration, and not counts; or True for all. Their values
            may be fractional or negative, and their dates unevenly spaced.
        blank: What an empty cell means. Marks such as `NA` are always missing.
        closed_on: The days whose cases come with the next report, if they are zero, blank or have no row: days of the
            week as in `"sat,sun"`, dates, or `"gaps"` for every period that has no count.
        first_date: The date of the first row, for a table that has none or only numbers its rows. With a year such as
            1944 the rows are years, and with `"1944-01"` they are months.

    Returns:
        A Series; or a DataFrame if `count` is a list, or with `by` or `covariates`. Its `attrs` hold `period_days`,
        `notes` on what was understood, and `spans`: for each column (`""` for a Series), the rows whose count covers
        several periods, and how many.

    Raises:
        DataError: If the counts cannot be read, or could be read in more than one way.

    Example:
        >>> table = {"date": ["2024-01-05", "2024-01-08"], "cases": [11, 36]}
        >>> read_counts(table, closed_on="sat,sun").attrs["spans"]
        {'': {'2024-01-08': 3}}
    """
    options = Options.from_keywords(**{name: value for name, value in locals().items() if name != "path"})
    return counts_from(path, options).to_pandas(options.gives_frame(count))


def counts_from(source: Any, options: Options, choose: Choose | None = None) -> Counts:
    remarks = Remarks()
    with naming_the_file(source):
        counts = pipeline.read(pipeline.with_times(select(source, options, remarks, choose), remarks), remarks)
    remarks.issue_warnings()
    return counts
