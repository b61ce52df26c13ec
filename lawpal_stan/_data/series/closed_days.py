"""Days on which an agency does not report, and whose cases come with its next report."""

from dataclasses import replace

import numpy as np

from lawpal_stan._data.advice import option
from lawpal_stan._data.cells.days import weekdays_of
from lawpal_stan._data.remarks import Remarks, counted, names
from lawpal_stan._data.series.closures import GAPS, WEEKDAYS, Closures
from lawpal_stan._data.series.counts import GIVEN, SUPPRESSED, Counts
from lawpal_stan.errors import DataError

_WEEKS_EXAMINED = (4, 12)
# How unlikely the zeros in one run must be, as minus the log of their chance if counts were as erratic as geometric
# ones. It is a judgement: less would warn of sparse counts, and more would miss closed days in short series.
_EVIDENCE_NEEDED = 8


def given_to_next_report(counts: Counts, closed_on: list[str], remarks: Remarks) -> Counts:
    """Make closed days missing, and let each count also cover the closed days just before it.

    A day that is listed as closed but has cases is a report like any other.
    """
    blank = np.isnan(counts.values) & (counts.origins != SUPPRESSED)
    closed = _listed_days(counts, closed_on)[:, None] & (blank | (counts.values == 0))
    if GAPS in closed_on:
        closed |= blank & from_first_to_last(~blank)
    rows = np.arange(len(closed))[:, None]
    last_open = np.maximum.accumulate(np.where(closed, -1, rows))
    # Shifted by one, so that entry n is the last open row before row n.
    open_before = np.vstack([np.full_like(last_open[:1], -1), last_open])
    reach = rows - np.take_along_axis(open_before, np.maximum(rows - counts.spans + 1, 0), axis=0)
    values = np.where(closed, np.nan, counts.values)
    remarks.note(f"Given to the next report: {counted(closed.any(axis=1).sum(), 'day')} with none.")
    if not closed[0].any() and _listed_days(replace(counts, times=counts.times[:1] - 1), closed_on)[0]:
        remarks.note(
            "The first count is taken to cover its own day alone. If it also holds the closed days before the "
            f"file starts, begin a day later with {option('start')}."
        )
    spans = np.where(np.isnan(values), 1, np.maximum(reach, counts.spans))
    return replace(counts, values=values, spans=spans, origins=np.where(closed, GIVEN, counts.origins))


def from_first_to_last(mask: np.ndarray) -> np.ndarray:
    """Return a mask that is true in each column from its first true cell to its last."""
    return np.maximum.accumulate(mask) & np.maximum.accumulate(mask[::-1])[::-1]


def _listed_days(counts: Counts, closed_on: list[str]) -> np.ndarray:
    """Return a mask of the rows that `closed_on` names, by their day of the week or by their date."""
    if set(closed_on) - {GAPS} and not counts.dated:
        raise DataError(f"These counts have no dates, so only {option('closed_on', GAPS)} has a meaning.")
    closures = Closures.named(closed_on)
    return np.isin(weekdays_of(counts.times), closures.weekdays) | np.isin(counts.times, closures.dates)


def advice_on_gaps(counts: Counts, gaps: np.ndarray) -> str:
    """What to do if the rows in the mask `gaps` were days with no report."""
    choice = GAPS
    if counts.dated and counts.period_days == 1:
        weekdays = weekdays_of(counts.times)
        if gaps[np.isin(weekdays, weekdays[gaps])].all() and len(set(weekdays[gaps])) < 7:
            choice = _short_names(weekdays[gaps])
    return f"If their cases are in the next count, use {option('closed_on', choice)}."


def warn_of_closed_days(counts: Counts, remarks: Remarks) -> None:
    """Warn of days of the week that are always zero, at times when the other days have many cases.

    Agencies that stop reporting at weekends, or report weekly, often keep a row for each day and fill it with 0.
    """
    zero = counts.values == 0
    # A pattern needs more than two weeks to show, and zeros among counts of three or fewer are no surprise.
    if counts.period_days != 1 or len(zero) < 15 or not zero.any() or not (counts.values > 3).any():
        return
    evidence, closed, first = _most_suspect_weeks(counts.values, zero)
    if not (suspects := np.flatnonzero(evidence > 0)).size:
        return
    worst = suspects[evidence[suspects].argmax()]
    rows = np.flatnonzero(closed[worst])
    found = f"{names([counts.names[at] for at in suspects], 3)}, in the weeks from {counts.labels(first[worst])[0]},"
    weekly = ", so it seems to be reported weekly" if len(rows) == 6 else ""
    if counts.dated:
        weekdays = np.sort(weekdays_of(counts.times[rows]))
        days = ", ".join(WEEKDAYS[number].capitalize() for number in weekdays)
        remedy = f"read the counts with {option('closed_on', _short_names(weekdays))}"
    else:
        days = f"the same {counted(len(rows), 'day')} of each week"
        remedy = f"make those blank, and read the counts with {option('closed_on', GAPS)}"
    remarks.warn(
        f"{found} is always zero on {days}{weekly}. A fit would take those for days with no cases. "
        f"If their cases are in the next report, {remedy}."
    )


def _most_suspect_weeks(values: np.ndarray, zero: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find, in each series, the run of weeks in which days that are always zero are least likely to be chance.

    Three arrays are returned, with an entry for each series: the evidence beyond what is needed; a mask of the closed
    days of the week, in the order of the first seven rows; and the row at which the run starts.
    """

    def by_week(cells: np.ndarray) -> np.ndarray:
        """Return running sums on (week, day of the week, series), which start with a week of zeros."""
        return np.pad(cells, ((7, -len(cells) % 7), (0, 0))).reshape(-1, 7, cells.shape[1]).cumsum(axis=0)

    # A geometric count with mean m is zero with the chance 1 / (1 + m).
    surprise = by_week(np.where(zero, np.log1p(_nearby_level(values)), 0))
    zeros, reports = by_week(zero), by_week(values > 0)

    n_weeks = len(zeros) - 1
    lengths = sorted({n_weeks, *(min(length, n_weeks) for length in _WEEKS_EXAMINED)})
    starts = np.concatenate([np.arange(n_weeks - length + 1) for length in lengths])
    stops = np.concatenate([np.arange(length, n_weeks + 1) for length in lengths])
    closed = (reports[stops] == reports[starts]) & (zeros[stops] - zeros[starts] >= 2)
    evidence = np.where(closed, surprise[stops] - surprise[starts], 0).sum(axis=1)

    needed = _EVIDENCE_NEEDED + np.log(evidence.size)  # Bonferroni's correction, for all the runs and series
    best, series = evidence.argmax(axis=0), np.arange(values.shape[1])
    return evidence[best, series] - needed, closed[best, :, series], 7 * starts[best]


def _nearby_level(values: np.ndarray) -> np.ndarray:
    """Return the daily mean of the quieter of the weeks before and after each day.

    Taking the quieter one means that the zeros just before or after an outbreak are no surprise.
    """
    totals = np.vstack([np.zeros(values.shape[1]), np.cumsum(np.nan_to_num(values).clip(0), axis=0)])
    rows = np.arange(len(values))
    before = totals[rows] - totals[(rows - 7).clip(0)]
    after = totals[(rows + 8).clip(max=len(rows))] - totals[rows + 1]
    in_first_week, in_last_week = rows[:, None] < 7, rows[::-1, None] < 7
    return np.minimum(np.where(in_first_week, after, before), np.where(in_last_week, before, after)) / 7


def _short_names(weekdays: np.ndarray) -> str:
    """Write days of the week as `closed_on` takes them, such as `sat,sun`."""
    return ",".join(WEEKDAYS[number][:3] for number in np.unique(weekdays))
