"""Finding each stream among the columns of the data, and the windows that its counts cover."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from lawpal_stan._base.arrays import Floats, Ints
from lawpal_stan._data import Counts, Inputs
from lawpal_stan._data.remarks import names
from lawpal_stan._description.parts import Description, Stream
from lawpal_stan._problem.gaps import suspected_sums
from lawpal_stan.errors import DataError, LawpalWarning, option, suggest, worded

ORDINAL_OF_1970 = 719_163  # The reader counts days from there.


@dataclass(frozen=True, eq=False)
class Column:
    """One stream or covariate, on its own regular grid."""

    first: pd.Timestamp | int
    period_days: int
    values: Floats  # (row, stratum)
    spans: Ints  # the rows that each value covers, ending with its own

    @property
    def dated(self) -> bool:
        return isinstance(self.first, pd.Timestamp)

    @property
    def first_day(self) -> int:
        return day_number(self.first, self.period_days)

    @property
    def days(self) -> int:
        return len(self.values) * self.period_days


def day_number(label: pd.Timestamp | int, period_days: int) -> int:
    """Where a period starts, on a count of days. Period 1 starts on day 0, whatever its length."""
    return label.toordinal() if isinstance(label, pd.Timestamp) else (label - 1) * period_days


def period_label(day: int, period_days: int, *, dated: bool) -> pd.Timestamp | int:
    """The inverse of `day_number`."""
    return pd.Timestamp.fromordinal(day).as_unit("us") if dated else day // period_days + 1


def check_dating(dated: bool, columns: list[Column]) -> None:
    if any(column.dated != dated for column in columns):
        raise DataError("Some of the series have dates and some do not. Give dates to all of them, or to none.")


def find_streams(model: Description, given: Inputs) -> list[Column]:
    """A column for each stream, in the model's order."""
    return [
        stream_column(model, stream, *series_of(model, stream, given), through_pandas=given.through_pandas)
        for stream in model.streams
    ]


def of_strata(name: str, columns: Iterable[str]) -> dict[str, str]:
    """The columns such as `cases[young]`, by their stratum."""
    return {c[len(name) + 1 : -1]: c for c in columns if c.startswith(f"{name}[") and c.endswith("]")}


def series_of(model: Description, stream: Stream, given: Inputs) -> tuple[Counts, list[str]]:
    """The counts that hold a stream, and the names of its series among them, in the order of the strata."""
    wanted = _column_names(model, stream, given)
    counts = next((counts for counts in given.counts if set(wanted) <= set(counts.names)), None)
    if counts is None:
        raise DataError(f'Give the strata of "{stream.column}" together, as the columns of one DataFrame.')
    return counts, wanted


def stream_column(
    model: Description, stream: Stream, counts: Counts, wanted: list[str], *, through_pandas: bool = False
) -> Column:
    """The `wanted` series of some counts as one stream, on the grid of its windows."""
    position = {name: at for at, name in enumerate(counts.names)}
    chosen = [position[name] for name in wanted]
    if counts.windows and not stream.flows:
        counts = _on_dated_days(counts)
    values, spans = counts.values[:, chosen], _shared_spans(stream, counts, chosen)
    if stream.total:
        values = np.pad(_one_total(stream, counts, values), ((0, 0), (0, model.n_strata - 1)), constant_values=np.nan)
    first = int(counts.times[0])
    if counts.dated:  # A census belongs to the day that the file gave, and not to its period's first.
        first += ORDINAL_OF_1970 + (counts.period_days - 1) * (not stream.flows and counts.dates_mark == "last")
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
    """The strata have one timeline, so those with a count in a window must agree on it."""
    values, spans = counts.values[:, chosen], counts.spans[:, chosen]
    given, longest = ~np.isnan(values), spans.max(axis=1)
    clash = (given & (spans != longest[:, None])).any(axis=1)
    for row in np.flatnonzero(longest > 1):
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
    """In a long table, a total stands in one of the rows of its date, or in all of them."""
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
    name, present = stream.column, [name for counts in given.counts for name in counts.names]
    one_column, only_stream = model.n_strata == 1 or stream.total, len(model.streams) == 1
    if one_column and (name in present or (only_stream and len(present) == 1)):
        return [name] if name in present else present
    found = of_strata(name, present)
    if model.strata and only_stream and not found:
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
    empty = {name for counts in given.counts for name in np.array(counts.names)[np.isnan(counts.values).all(axis=0)]}
    strata = set(model.strata.names)
    lacking = [stratum for stratum in model.strata.names if stratum not in found]
    if (extra := [each for each, column in found.items() if each not in strata and column not in empty]) or lacking:
        faults = [f"lack {names(lacking, 5)}"] * bool(lacking) + [f"also have {names(extra, 5)}"] * bool(extra)
        raise DataError(
            f'strata.names: the model has {names(model.strata.names, 5)}, but for "{name}" the data '
            f"{', and '.join(faults)}. Make them the same.",
            code="other_strata",
        )
    return [found[stratum] for stratum in model.strata.names]


def _in_windows(stream: Stream, column: Column, through_pandas: bool) -> Column:
    """The column on the grid of the stream's `window`, if it has one."""
    rows = np.flatnonzero(~np.isnan(column.values).all(axis=1))
    spacing = int(np.gcd.reduce(np.diff(rows))) * column.period_days
    plain = (column.spans == 1).all()
    if not stream.flows and not plain:
        what = "prevalence" if stream.compartments else "what it observes"
        raise DataError(
            f"observe.{stream.name}: {what} is a number on one day, not a sum over a window. Read it without "
            f"{option('closed_on')}, {option('cumulative')} or {option('irregular')}, which make one value cover "
            "several days."
        )
    if stream.window in (None, column.period_days):
        if not stream.flows or stream.window:
            return column
        if plain and len(rows) > 2 and spacing >= 7 > column.period_days:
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
    spread_out = spacing % stream.window == 0 and rows.size > 1
    if not column.dated and column.period_days == 1 and not spread_out:
        return replace(column, period_days=stream.window)
    if not plain or stream.window % column.period_days or spacing % stream.window:
        raise DataError(
            f"observe.{stream.name}.window: the dates of the counts are not {stream.window} days apart. "
            "Leave the window out, and the dates decide it."
        )
    return _thinned(stream, column, stream.window, rows)


def _warn_of_sums(stream: Stream, column: Column) -> None:
    if (rows := suspected_sums(column.values[:, : 1 if stream.total else None].sum(axis=1), column.spans)).size:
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


def _thinned(stream: Stream, column: Column, window: int, rows: Ints) -> Column:
    """From a fine grid that has a count in the first row of each window, and blanks between."""
    stride = window // column.period_days
    skipped = int(rows[0]) % stride if rows.size else 0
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
