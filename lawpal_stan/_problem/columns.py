"""Finds each of a model's streams among the series that were read, and the days that each of its counts covers.

The result is a `Column` for each stream, still at its own spacing. `alignment.py` then puts them on one timeline.
"""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lawpal_stan._base.arrays import Floats, Ints
from lawpal_stan._data import Counts, Inputs
from lawpal_stan._data.remarks import names
from lawpal_stan._description.parts import Description, Stream
from lawpal_stan._problem.gaps import suspected_sums
from lawpal_stan.errors import DataError, LawpalWarning, option, suggest, worded

#: The reader counts days from 1 January 1970. Adding this gives the number that `date.toordinal` has for the same day.
ORDINAL_OF_1970 = 719_163


@dataclass(frozen=True, eq=False)
class Column:
    """The values of one stream or covariate, in evenly spaced rows."""

    first: pd.Timestamp | int  # the first row's date or, without dates, its number
    period_days: int  # the days in one row
    values: Floats  # (row, stratum)
    spans: Ints  # the rows that each value covers, ending with its own

    @property
    def dated(self) -> bool:
        return isinstance(self.first, pd.Timestamp)

    @property
    def first_day(self) -> int:
        """The day on which the first row starts, as `day_number` counts it."""
        return day_number(self.first, self.period_days)

    @property
    def days(self) -> int:
        """The number of days that all the rows cover."""
        return len(self.values) * self.period_days


def day_number(label: pd.Timestamp | int, period_days: int) -> int:
    """Return the number of the day on which a period starts, so that periods of any lengths can be compared.

    For a date, that is its ordinal. Without dates, period 1 starts on day 0.
    """
    return label.toordinal() if isinstance(label, pd.Timestamp) else (label - 1) * period_days


def period_label(day: int, period_days: int, *, dated: bool) -> pd.Timestamp | int:
    """Return the date or the number of the period that starts on a day. This is the inverse of `day_number`."""
    return pd.Timestamp.fromordinal(day).as_unit("us") if dated else day // period_days + 1


def check_dating(dated: bool, columns: list[Column]) -> None:
    """Refuse the columns unless all have dates or none has, as `dated` says."""
    if any(column.dated != dated for column in columns):
        raise DataError("Some of the series have dates and some do not. Give dates to all of them, or to none.")


def find_streams(model: Description, given: Inputs) -> list[Column]:
    """Return a column for each stream, in the model's order."""
    return [
        stream_column(model, stream, *series_of(model, stream, given), through_pandas=given.through_pandas)
        for stream in model.streams
    ]


def of_strata(name: str, columns: Iterable[str]) -> dict[str, str]:
    """Return the columns that are named as `cases[young]` is for the name `cases`, keyed by their stratum."""
    prefix = f"{name}["
    matching = [column for column in columns if column.startswith(prefix) and column.endswith("]")]
    return {column.removeprefix(prefix).removesuffix("]"): column for column in matching}


def series_of(model: Description, stream: Stream, given: Inputs) -> tuple[Counts, list[str]]:
    """Return the `Counts` that hold a stream, and the names of its series there, in the order of the strata."""
    wanted = _column_names(model, stream, given)
    counts = next((counts for counts in given.counts if set(wanted) <= set(counts.names)), None)
    if counts is None:
        raise DataError(f'Give the strata of "{stream.column}" together, as the columns of one DataFrame.')
    return counts, wanted


def stream_column(
    model: Description, stream: Stream, counts: Counts, wanted: list[str], *, through_pandas: bool = False
) -> Column:
    """Return the `wanted` series of some counts as the column of one stream, with a row for each usual window.

    `through_pandas` says that the counts came as a pandas object, which may have lost the record of its longer windows.
    """
    position = {name: at for at, name in enumerate(counts.names)}
    chosen = [position[name] for name in wanted]
    if counts.windows and not stream.flows:
        counts = _on_dated_days(counts)
    values, spans = counts.values[:, chosen], _shared_spans(stream, counts, chosen)
    if stream.total:
        other_strata = np.full((len(values), model.n_strata - 1), np.nan)  # A total is kept in the first stratum.
        values = np.hstack([_one_total(stream, counts, values), other_strata])
    first = int(counts.times[0])
    if counts.dated:
        first += ORDINAL_OF_1970
        if not stream.flows and counts.dates_mark == "last":
            first += counts.period_days - 1  # A census belongs to the day that the file gave, not its period's first.
    column = Column(period_label(first, 1, dated=True) if counts.dated else first, counts.period_days, values, spans)
    return _in_windows(stream, column, through_pandas)


def _on_dated_days(counts: Counts) -> Counts:
    """Put each value of a table with uneven rows, such as months, on the day by which its row is dated.

    The reader puts a value on the last day of its row, as a sum over all the row's days. But a census, a sample or a
    signal describes one day.
    """
    values = counts.values.copy()
    if counts.dates_mark != "last":
        rows, columns = np.nonzero(counts.spans > 1)
        values[rows, columns] = np.nan
        values[rows + 1 - counts.spans[rows, columns], columns] = counts.values[rows, columns]
    return replace(counts, values=values, spans=np.ones_like(counts.spans))


def _shared_spans(stream: Stream, counts: Counts, chosen: list[int]) -> Ints:
    """Return the number of rows that each count covers. The strata share a timeline, so they must agree on it."""
    values, spans = counts.values[:, chosen], counts.spans[:, chosen]
    given, longest = ~np.isnan(values), spans.max(axis=1)
    clash = (given & (spans != longest[:, None])).any(axis=1)
    for row in np.flatnonzero(longest > 1):  # No stratum may have a count within another's window.
        clash[row] |= given[row + 1 - longest[row] : row].any()
    if clash.any():
        row = clash.argmax()
        date, name = counts.labels(row)[0], counts.names[chosen[spans[row].argmax()]]
        raise DataError(
            f'The strata of "{stream.column}" cover different windows: the count of {date} in "{name}" covers '
            f"{longest[row]} periods, unlike the others. Make the counts that differ missing.",
            date=date,
        )
    return longest


def _one_total(stream: Stream, counts: Counts, values: Floats) -> Floats:
    """Return a total over the strata as one column.

    In a long table it may be written in one of the rows of its date, or repeated in them all. Rows that differ are
    refused.
    """
    low, high = np.fmin.reduce(values, axis=1), np.fmax.reduce(values, axis=1)
    if (differ := low < high).any():
        date = counts.labels(differ)[0]
        raise DataError(
            f'observe.{stream.name}: the stream adds up the strata, but "{stream.column}" differs between them on '
            f"{date}. Give their total as one column, or let the stream count each stratum.",
            date=date,
        )
    return low[:, None]


def _column_names(model: Description, stream: Stream, given: Inputs) -> list[str]:
    """Return the names of the series that hold a stream: a single one, or one for each stratum.

    If the model has only one stream, the series need not have its name.
    """
    name = stream.column
    present = [series for counts in given.counts for series in counts.names]
    is_only_stream = len(model.streams) == 1
    if model.n_strata == 1 or stream.total:
        if name in present:
            return [name]
        if is_only_stream and len(present) == 1:
            return present
    found = of_strata(name, present)
    if model.strata and is_only_stream and not found:  # The series may be named by their strata alone.
        found = {column: column for column in present}
    if not (model.strata and found):
        wanted = f"{name}[{model.strata.names[0]}]" if model.strata and not stream.total else name
        raise DataError(
            f'observe.{stream.name}: the data have no column "{wanted}"{suggest(wanted, present)}',
            code="no_column",
            column=wanted,
        )
    if stream.total:
        return list(found.values())
    _check_same_strata(name, model.strata.names, found, given)
    return [found[stratum] for stratum in model.strata.names]


def _check_same_strata(name: str, strata: Sequence[str], found: Mapping[str, str], given: Inputs) -> None:
    """Refuse data that lack one of the model's strata, or have counts for another. `found` has each one's series."""
    blank: set[str] = set()
    for counts in given.counts:
        blank.update(np.array(counts.names)[np.isnan(counts.values).all(axis=0)])
    expected = set(strata)
    faults = []
    if lacking := [stratum for stratum in strata if stratum not in found]:
        faults.append(f"lack {names(lacking, 5)}")
    if extra := [stratum for stratum, series in found.items() if stratum not in expected and series not in blank]:
        faults.append(f"also have {names(extra, 5)}")
    if faults:
        raise DataError(
            f'strata.names: the model has {names(strata, 5)}, but for "{name}" the data '
            f"{', and '.join(faults)}. Make them the same.",
            code="other_strata",
        )


def _in_windows(stream: Stream, column: Column, through_pandas: bool) -> Column:
    """Return the column with a row for each `window` of the stream, if the model gives one.

    If it does not, each count is taken to cover its own row, with a warning where the counts suggest otherwise.
    """
    rows = np.flatnonzero(~np.isnan(column.values).all(axis=1))
    spacing = int(np.gcd.reduce(np.diff(rows))) * column.period_days  # Counts are a multiple of this many days apart.
    each_covers_one_row = (column.spans == 1).all()
    if not stream.flows and not each_covers_one_row:
        what = "prevalence" if stream.compartments else "what it observes"
        raise DataError(
            f"observe.{stream.name}: {what} is a number on one day, not a sum over a window. Read it without "
            f"{option('closed_on')}, {option('cumulative')} or {option('irregular')}, which make one value cover "
            "several days."
        )
    if stream.window in (None, column.period_days):
        if not stream.flows or stream.window:
            return column
        looks_weekly_or_longer = len(rows) > 2 and spacing >= 7 and column.period_days < 7
        if each_covers_one_row and looks_weekly_or_longer:
            warnings.warn(
                f'"{stream.column}" has a count only every {spacing} days, and each is taken to cover '
                f"{column.period_days} day(s). Say which is meant with window = {spacing} or window = "
                f"{column.period_days} in [observe.{stream.name}].",
                LawpalWarning,
                stacklevel=2,
            )
        elif through_pandas:
            _warn_of_sums(stream, column)
        return column
    assert stream.window
    are_windows_apart = spacing % stream.window == 0 and rows.size > 1
    if not column.dated and column.period_days == 1 and not are_windows_apart:
        return replace(column, period_days=stream.window)  # Without dates, each row is taken to be one window.
    if not each_covers_one_row or stream.window % column.period_days or spacing % stream.window:
        raise DataError(
            f"observe.{stream.name}.window: the dates of the counts are not {stream.window} days apart. "
            "Leave the window out, and the dates decide it."
        )
    return _one_row_per_window(stream, column, stream.window, rows)


def _warn_of_sums(stream: Stream, column: Column) -> None:
    """Warn of counts that are recorded as one row, but seem to include the blank rows before them."""
    totals = column.values[:, 0] if stream.total else column.values.sum(axis=1)
    rows = suspected_sums(totals, column.spans)
    if rows.size:
        day = column.first_day + int(rows[0]) * column.period_days
        label = period_label(day, column.period_days, dated=column.dated)
        warnings.warn(
            f'In "{stream.column}", {len(rows)} count(s) after blanks seem to cover those too, starting with '
            f"{f'{label:%Y-%m-%d}' if column.dated else f'period {label}'}, but each is taken to cover "
            f"{column.period_days} day(s). pd.concat, join and DataFrame lose what read_counts knew of that: combine "
            "series in a dict, or before reading them, or read them with Model.read. If the counts are "
            f"right as they are, set window = {column.period_days} in [observe.{stream.name}].",
            LawpalWarning,
            stacklevel=2,
        )


def _one_row_per_window(stream: Stream, column: Column, window: int, rows: Ints) -> Column:
    """Return a column with one row for each window, from one that has blank rows between its counts.

    Each count is taken to be in the first row of its window. `rows` are those that have a count.
    """
    stride = window // column.period_days
    skipped = int(rows[0]) % stride if rows.size else 0  # the rows before the first window
    if not column.dated and (skipped or column.first_day % window):
        raise DataError(
            f"observe.{stream.name}: with no dates, it is not clear which {window} days each count covers. "
            + worded(
                python="Give the data dates, or give this stream alone in a dict, with one row for each window.",
                command_line=f"Give the data dates, as {option('first_date')} does.",
            )
        )
    if stream.flows and skipped and (skipped == stride - 1 or rows[-1] == len(column.values) - 1):
        warnings.warn(
            f'Each count of "{stream.column}" is taken to cover the {window} days from its date on, but they stand '
            "as if dated by their last day. If so, move each to the row of its first day."
            + worded(
                python=' Or give them in a dict, as a series of their own that is read with dates_mark="last".',
                command_line="",
            ),
            LawpalWarning,
            stacklevel=2,
        )
    first = period_label(column.first_day + skipped * column.period_days, window, dated=column.dated)
    return Column(first, window, column.values[skipped::stride], column.spans[skipped::stride])
