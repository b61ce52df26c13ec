"""Where a series starts and ends: the options `start` and `end`, and empty rows at either end."""

import numpy as np

from lawpal_stan._data.advice import option
from lawpal_stan._data.cells.date_forms import form_of
from lawpal_stan._data.cells.days import time_labels
from lawpal_stan._data.options import Bound, Options
from lawpal_stan._data.remarks import Remarks, counted, quoted
from lawpal_stan._data.rows.dates import day_of
from lawpal_stan._data.rows.times import Times
from lawpal_stan._data.series.counts import SUPPRESSED, Counts
from lawpal_stan._data.series.grid import SUSPECT_GAP, Bounds
from lawpal_stan.errors import DataError


def bounds_of(times: Times, options: Options) -> Bounds:
    """Return the options `start` and `end` as times of the table's own kind."""
    start, end = _bound("start", options.start, times, options), _bound("end", options.end, times, options)
    if start is not None and end is not None and start > end:
        raise DataError(f"{option('start')} is after {option('end')}.")
    return start, end


def needed_rows(times: Times, bounds: Bounds, options: Options) -> np.ndarray:
    """Return a mask of the rows from `start` to `end`, and of those outside that are needed to understand them.

    The others are dropped early, so that their faults and their spacing do not matter.
    """
    moments = np.unique(times.values)
    start = moments[0] if bounds[0] is None else bounds[0]
    end = moments[-1] if bounds[1] is None else bounds[1]
    if start > moments[-1] and options.absent != "zero" and times.lasts is None and not options.irregular:
        raise nothing_between(moments, times.dated)
    inside = moments[(start <= moments) & (moments <= end)]
    # A neighbour outside shows the spacing, where a window ends, or that the first dates asked for have no row.
    unsure = len(inside) < 3 or options.irregular or options.dates_mark == "last"
    before = moments[(start - SUSPECT_GAP < moments) & (moments < start)]
    after = moments[(end < moments) & (moments < end + SUSPECT_GAP)]
    if options.cumulative or options.closed_on:  # the first count goes back to the last report, however far that is
        start = moments[0]
    elif len(before) and (unsure or inside[0] - start >= np.diff(inside).min()):
        start = before[-1]
    if len(after) and (unsure or end - inside[-1] >= np.diff(inside).min()):
        end = after[0]
    needed = (start <= times.values) & (times.values <= end)
    if not needed.any():
        raise nothing_between(moments, times.dated)
    return needed


def within(counts: Counts, bounds: Bounds, remarks: Remarks) -> Counts:
    """Return the periods from `start` to `end`."""
    start, end = bounds
    first = 0 if start is None else int(np.searchsorted(counts.times, start))
    stop = len(counts.times) if end is None else int(np.searchsorted(counts.times, end, side="right"))
    if first >= stop:
        raise nothing_between(counts.times, counts.dated)
    return counts.rows(first, stop, remarks)


def trimmed(counts: Counts, bounds: Bounds, remarks: Remarks) -> Counts:
    """Drop empty rows from each end that the user has not set. Zeros and suppressed counts are not empty."""
    rows, series = np.nonzero(~np.isnan(counts.values) | (counts.origins == SUPPRESSED))
    ahead = [np.flatnonzero(~np.isnan(column)) for column in counts.covariates.values()]
    first = (rows - counts.spans[rows, series] + 1).min() if bounds[0] is None else 0
    stop = np.concatenate([rows, *ahead]).max() + 1 if bounds[1] is None else len(counts.times)
    if dropped := len(counts.times) - (stop - first):
        remarks.warn(f"Left out {counted(dropped, 'period')} with missing counts, before the first or after the last.")
    return counts.rows(first, stop, remarks)


def _bound(name: str, value: Bound, times: Times, options: Options) -> int | None:
    """Return the option `start` or `end`, as `name` says, as a day or as a number of the index."""
    if value is None:
        return None
    if times.dated:
        time = day_of(value, times.weeks or options.weeks, last=name == "end")
    else:
        time = form.parts[0] if (form := form_of(value)) and form.kind == "number" else None
    if time is None:
        expected = "a date such as 2020-03-01" if times.dated else "a whole number, since the rows have no dates"
        raise DataError(f"{option(name)} must be {expected}, not {quoted(value)}.")
    return time


def nothing_between(times: np.ndarray, dated: bool) -> DataError:
    """Return the error for a `start` and an `end` that leave none of these times."""
    first, last = time_labels(times[[0, -1]], dated)
    return DataError(
        f"There are no counts between {option('start')} and {option('end')}: the rows run from {first} to {last}."
    )
