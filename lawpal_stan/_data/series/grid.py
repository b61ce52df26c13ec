"""From a tally to a complete grid. The spacing comes from the dates, and is refused where they leave doubt."""

from dataclasses import replace

import numpy as np

from lawpal_stan._data.advice import option
from lawpal_stan._data.cells.days import time_labels, weekdays_of
from lawpal_stan._data.options import Options
from lawpal_stan._data.remarks import Remarks, a_few, counted
from lawpal_stan._data.rows.times import UNIT_DAYS
from lawpal_stan._data.series.closed_days import GAPS, advice_on_gaps, given_to_next_report
from lawpal_stan._data.series.counts import BLANK, EVENTS, GIVEN, MOST_PERIODS, MOST_VALUES, NO_ROW, Counts
from lawpal_stan._data.series.tally import Tally
from lawpal_stan.errors import DataError

Bounds = tuple[int | None, int | None]

SUSPECT_GAP = 300  # days: nearly a year, as a mistyped year leaves
_LONGEST_GAP = 20 * 365  # days; a longer gap is suspect however many rows lie on each side
LONGEST_EVEN = 28  # days; longer periods of equal length are more likely months that happen to be so


def on_grid(tally: Tally, bounds: Bounds, options: Options, remarks: Remarks) -> Counts:
    """Put the values on a grid that has a row for every period.

    Periods of one length get a row each. Months and other uneven periods go on a daily grid, where each count stands on
    the last day of its window.
    """
    if tally.lasts is not None:
        lengths = tally.lasts - tally.times + 1
        even = (lengths == lengths[0]).all() and not (np.diff(tally.times) % lengths[0]).any()
        _refuse_strays(tally, trusted=None not in bounds or lengths.max() > LONGEST_EVEN)
        if even and lengths[0] <= (options.period_days or LONGEST_EVEN) and not options.irregular:
            return _regular(tally, int(lengths[0]), bounds, options, remarks)
        return _given_windows(tally, tally.times, tally.lasts, options)
    if not (tally.kinds == EVENTS).any():
        return _regular(tally, _sampling_step(tally, options), bounds, options, remarks)
    _refuse_strays(tally, trusted=None not in bounds)
    months = calendar_months(tally)
    by_month = options.irregular or (options.only_covariates and not options.period_days)
    if months and by_month and end_on_firsts_of_months(tally, options):
        months, options = 0, replace(options, irregular=True)
    if months and by_month:
        return _given_windows(tally, *month_limits(tally.times, months), options)
    if options.irregular and not options.cumulative:
        return _windows_between(tally, options, remarks)
    # Two days with cases may both be firsts of months by chance.
    by_chance = tally.unit == "day" and len(tally.times) < 3 and options.absent == "zero"
    if months and not (options.period_days or by_chance):
        raise DataError(
            "The dates are months, which differ in length. "
            f"Use {option('irregular', True)} to let each count cover all the days of its month."
        )
    if tally.dated:
        return _regular(tally, _spacing(tally, options, remarks), bounds, options, remarks)
    return _regular(tally, _index_spacing(tally, options), bounds, options, remarks)


def _refuse_strays(tally: Tally, trusted: bool) -> None:
    """Refuse a few dates far from all the rest, unless the user has given both ends of the series."""
    times = tally.times
    if len(times) < 2 or trusted:
        return
    split = int(np.diff(times).argmax()) + 1
    gap = times[split] - times[split - 1]
    strays, rest = sorted((times[split:], times[:split]), key=len)
    lonely = len(rest) > 1 and len(strays) <= max(1, len(times) // 10) and gap > 3 * np.median(np.diff(rest))
    if gap > _LONGEST_GAP or (lonely and gap > max(SUSPECT_GAP, rest[-1] - rest[0])):
        first, last = time_labels(rest[[0, -1]], tally.dated)
        raise DataError(
            f"{a_few(time_labels(strays, tally.dated))}: {counted(gap, 'day' if tally.dated else 'period')} away from "
            f"the other rows, which run from {first} to {last}. Correct it if it is mistyped, "
            f"or set both ends of the series with {option('start')} and {option('end')}."
        )


def calendar_months(tally: Tally) -> int:
    """How many months each count covers, if all dates are firsts or all are ends of months; otherwise 0."""
    if not tally.dated or tally.unit in UNIT_DAYS or (tally.unit == "day" and len(tally.times) < 2):
        return 0
    for days in (tally.times.astype("datetime64[D]"), (tally.times + 1).astype("datetime64[D]")):
        months = days.astype("datetime64[M]")
        if (months == days).all():
            return int(np.gcd.reduce(np.diff(months.astype(int)))) or 1
    return 0


def end_on_firsts_of_months(tally: Tally, options: Options) -> bool:
    """Whether the user has said that dates such as 1 February end their periods, which then are not calendar months.

    A running total as of 1 February is one such. Its increase belongs to January, and not to February.
    """
    days = tally.times.astype("datetime64[D]")
    said_so = options.dates_mark == "last" and not options.dates_mark_is_shared
    return said_so and tally.unit == "day" and bool((days.astype("datetime64[M]") == days).all())


def _spacing(tally: Tally, options: Options, remarks: Remarks) -> int:
    """Return the days in a period of dated counts: from the options, from their unit, or else from their gaps."""
    gaps = np.diff(tally.times)
    common = int(np.gcd.reduce(gaps))
    if options.period_days:
        if (off := gaps % options.period_days != 0).any():
            before, after = time_labels(tally.times[off.argmax() :][:2], dated=True)
            raise DataError(f"{before} and {after} are not a whole number of {options.period_days}-day periods apart.")
        return options.period_days
    if options.irregular or set(options.closed_on) - {GAPS}:
        return 1
    if tally.unit in UNIT_DAYS:
        return UNIT_DAYS[tally.unit]
    if common in (0, 7):  # a single date, or whole weeks
        return common or 1
    usual = int(np.bincount(gaps).argmax())
    dominant = np.mean(gaps == usual) > 1 / 2 and (len(gaps) > 1 or usual % 7 == 0)
    gaps_are_expected = options.cumulative or options.absent == "zero"
    if dominant and usual == common > 1 and (len(gaps) > 2 or not gaps_are_expected):
        remarks.warn(
            f"The dates are {common} days apart, so each count is taken to cover {common} days. "
            f"Confirm it with {option('period_days', common)}, or use {option('period_days', 1)} if they are daily."
        )
        return common
    # Running totals are right on any grid that holds their dates, and so are counts whose gaps are known zeros.
    nearly_weekly = dominant and usual == 7
    if (
        options.cumulative
        or options.closed_on
        or (options.absent == "zero" and not nearly_weekly)
        or np.mean(gaps == 1) >= 1 / 3
        or len(gaps) == 1
    ):
        return 1
    odd = int(np.argmax(gaps % usual != 0))
    before, after = time_labels(tally.times[odd : odd + 2], dated=True)
    raise DataError(
        f"The dates are unevenly spaced, from {gaps.min()} to {gaps.max()} days apart (see {before} and {after}). "
        f"If each count covers the days since the date before it, use {option('irregular', True)} and "
        f"{option('dates_mark', 'last')}; if the days up to the next date, {option('irregular', True)} alone. If the "
        f"counts are daily, use {option('period_days', 1)}, with {option('absent', 'zero')} if dates with no row had "
        "no cases.",
        code="uneven_dates",
    )


def _sampling_step(tally: Tally, options: Options) -> int:
    """Return a step that holds all the dates of samples or signals. Each belongs to its own day, so any will do."""
    if not tally.dated:
        return 1
    common = int(np.gcd.reduce(np.diff(tally.times)))
    usual = options.period_days or UNIT_DAYS.get(tally.unit) or (7 if common else 1)
    return usual if common % usual == 0 else 1


def _index_spacing(tally: Tally, options: Options) -> int:
    """Return the step of a plain index. If it goes 7, 14, 21, the user must say whether its rows are weeks."""
    common = int(np.gcd.reduce(np.diff(tally.times)))
    if common <= 1 or len(tally.times) < 3:
        return 1
    if options.period_days:
        return common if options.period_days == common else 1
    raise DataError(
        f"The index goes up in steps of {common}. If each count covers {common} days, use "
        f"{option('period_days', common)}; if the periods between are missing days, use {option('period_days', 1)}."
    )


def _grid(first: int, last: int, step: int, tally: Tally) -> np.ndarray:
    """Return the times from `first` to `last`, unless that many would pass the limits on size."""
    periods = (last - first) // step + 1
    if periods > MOST_PERIODS or periods * len(tally.names) > MOST_VALUES:
        start, end = time_labels([first, last], tally.dated)
        raise DataError(
            f"From {start} to {end} is {periods:,} periods, for {len(tally.names):,} series. The limits are "
            f"{MOST_PERIODS:,} periods and {MOST_VALUES:,} values. Cut it with {option('start')} and {option('end')}."
        )
    return np.arange(first, last + 1, step)


def _regular(tally: Tally, step: int, bounds: Bounds, options: Options, remarks: Remarks) -> Counts:
    """Return the counts on a grid of periods that are all `step` long."""
    plain_days = tally.unit == "day" and tally.lasts is None
    marks_last = options.dates_mark == "last" and plain_days
    times = tally.times - (step - 1) if marks_last else tally.times
    first, last = int(times[0]), int(times[-1])
    if options.absent == "zero" and not options.cumulative:
        # The zeros reach out to `start` and `end`, by whole periods.
        start, end = bounds
        if start is not None and start < first:
            first -= (first - start) // step * step
        if end is not None:
            last = max(last, end)
    grid = _grid(first, last, step, tally)
    rows = (times - first) // step

    def spread(values: np.ndarray, elsewhere: float) -> np.ndarray:
        full = np.full((len(grid), *values.shape[1:]), elsewhere, values.dtype)
        full[rows] = values
        return full

    values, origins = spread(tally.values, np.nan), spread(tally.origins, NO_ROW)
    if options.absent == "zero":
        values = _with_zeros(values, (origins == NO_ROW) & (tally.kinds == EVENTS), options)
    if options.cumulative and step > 1 and plain_days and not options.dates_mark:
        remarks.warn(
            "Each date is taken as the first day of its period. If a running total counts up to its date, "
            f"use {option('dates_mark', 'last')}."
        )
    covariates = {name: spread(column, np.nan) for name, column in tally.covariates.items()}
    period_days = step if tally.dated else options.period_days or UNIT_DAYS.get(tally.unit, 1)
    spans = np.ones(values.shape, int)
    counts = Counts(grid, tally.dated, period_days, tally.names, values, spans, origins, covariates, tally.kinds)
    return counts if tally.limits is None else replace(counts, limits=spread(tally.limits, np.nan))


def _with_zeros(values: np.ndarray, absent: np.ndarray, options: Options) -> np.ndarray:
    """Fill the `absent` cells as having no cases: with 0, or for a running total with the total before."""
    if not options.cumulative:
        return np.where(absent, 0.0, values)
    latest = np.maximum.accumulate(np.where(absent, 0, np.arange(1, len(values) + 1)[:, None]))
    return np.take_along_axis(np.vstack([np.zeros(values.shape[1]), values]), latest, axis=0)


def _given_windows(tally: Tally, firsts: np.ndarray, lasts: np.ndarray, options: Options) -> Counts:
    """Return a daily grid on which each count stands on the last day of its window, with a span."""
    counts = _daily_grid(tally, firsts, lasts, slice(None))
    window = np.searchsorted(lasts, counts.times)
    absent = (counts.times < firsts[window])[:, None] | (tally.origins[window] == NO_ROW)
    ends = lasts - counts.times[0]
    counts.values[ends], counts.origins[ends] = tally.values, tally.origins
    counts.spans[ends] = np.where(np.isnan(tally.values), 1, (lasts - firsts + 1)[:, None])
    counts.origins[absent] = NO_ROW
    if options.absent != "zero":
        return counts
    # One zero for each stretch with no row, or for each of the other series' windows in it.
    closes = np.union1d(ends, (firsts - counts.times[0] - 1)[1:])
    lengths = np.diff(closes, prepend=-1)[:, None]
    counts.values[closes] = _with_zeros(counts.values[closes], absent[closes], options)
    counts.spans[closes] = np.where(absent[closes], lengths, counts.spans[closes])
    return counts


def _windows_between(tally: Tally, options: Options, remarks: Remarks) -> Counts:
    """As `_given_windows`, where each window reaches from one of a series' own dates to the next."""
    marks_last = options.dates_mark == "last"
    firsts, lasts = _between_dates(tally.times, marks_last)
    if not len(firsts):
        raise DataError(f"{option('irregular', True)} needs at least two dates.")
    bounded = slice(1, None) if marks_last else slice(None, -1)
    counts = _daily_grid(tally, firsts, lasts, bounded)
    open_ended: set[int] = set()
    for column, has_row in enumerate((tally.origins != NO_ROW).T):
        times, values = tally.times[has_row], tally.values[has_row, column]
        first, last = _between_dates(times, marks_last)
        ends = last - counts.times[0]
        counts.values[ends, column] = values[bounded]
        counts.spans[ends, column] = np.where(np.isnan(values[bounded]), 1, last - first + 1)
        counts.origins[ends, column] = tally.origins[has_row, column][bounded]
        open_ended |= set(times[~np.isnan(values)]) - set(times[bounded])
    if open_ended:
        remarks.warn(
            f"Left out the count of {a_few(time_labels(sorted(open_ended), tally.dated))}, since no date shows where "
            f"its window {'starts' if marks_last else 'ends'}. To keep it, add a row with that date and a blank count."
        )
    if marks_last and (firsts == lasts).all() and (counts.origins == BLANK).any():
        # With a row for every day, the blank ones are all that can make the reports irregular.
        return counts.with_events(lambda events: given_to_next_report(events, [GAPS], remarks))
    if not options.dates_mark and tally.dated:
        _warn_of_weekends(counts, ~np.isin(counts.times, tally.times), remarks)
    return counts


def _warn_of_weekends(counts: Counts, absent: np.ndarray, remarks: Remarks) -> None:
    """Warn if the days with no row are mostly weekends, whose cases usually come in the next report."""
    if absent.any() and np.mean(weekdays_of(counts.times[absent]) >= 5) > 0.7:
        remarks.warn(
            "Weekends have no rows, and the count before each is taken to cover it, which is unusual. "
            f"{advice_on_gaps(counts, absent)[:-1]} in place of {option('irregular', True)}."
        )


def _daily_grid(tally: Tally, firsts: np.ndarray, lasts: np.ndarray, rows: slice) -> Counts:
    """Return a daily grid with no counts yet, and the covariates of the tally's `rows` on each day of their windows."""
    grid = _grid(firsts[0], lasts[-1], 1, tally)
    window, shape = np.searchsorted(lasts, grid), (len(grid), len(tally.names))
    covariates = {
        name: np.where(grid >= firsts[window], column[rows][window], np.nan)
        for name, column in tally.covariates.items()
    }
    cells = np.full(shape, np.nan), np.ones(shape, int), np.full(shape, GIVEN)
    return Counts(grid, tally.dated, 1, tally.names, *cells, covariates, tally.kinds, (firsts, lasts))


def _between_dates(times: np.ndarray, marks_last: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and last days of the windows between neighbouring times."""
    return (times[:-1] + 1, times[1:]) if marks_last else (times[:-1], times[1:] - 1)


def month_limits(times: np.ndarray, months: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the first and last days of periods of so many months, given the first days of all or the last days."""
    days = times.astype("datetime64[D]")
    own = days.astype("datetime64[M]")
    length = np.timedelta64(months, "M")
    start = own if (own == days).all() else own + np.timedelta64(1, "M") - length
    return start.astype("datetime64[D]").astype(int), (start + length).astype("datetime64[D]").astype(int) - 1
