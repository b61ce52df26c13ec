"""Running totals, and the negative counts by which agencies correct earlier ones."""

import re
from dataclasses import replace

import numpy as np

from lawpal_stan._data.advice import option
from lawpal_stan._data.remarks import Remarks, counted, names, quoted
from lawpal_stan._data.series.counts import Counts
from lawpal_stan.errors import DataError

# The thresholds in this module are judgements, which trade a missed fault against a needless warning.
_FEW_CASES = 20  # A jump or a fall of up to this many may well be chance.
_HOW_TO_GIVE_STARTS = 'give the first day of each total in a column "start", and call the column of its dates "end"'


def negative_choices() -> str:
    """Return the advice on negative counts, as the end of a sentence."""
    return (
        f"treat them as missing with {option('negatives', 'missing')}, or take them back from the days before, which "
        f"keeps the total, with {option('negatives', 'take-back')}"
    )


def differenced(totals: Counts, restarts: np.ndarray | None, remarks: Remarks, *, by_region: bool) -> Counts:
    """Return the increases of running totals. An increase after a gap spans the gap.

    The first total is its own increase. So is the first after each of the `restarts`, which are the days on which the
    file says that its totals start again. If it gives none, a total that collapses at the turn of a year is taken to be
    one for the year to date. `by_region` says that the series are the regions of one table.
    """
    values, spans = totals.values.copy(), totals.spans.copy()
    restarted = np.zeros(values.shape, bool)
    for column, series in enumerate(totals.values.T):
        rows = np.flatnonzero(~np.isnan(series))
        values[rows[1:], column] = np.diff(series[rows])
        spans[rows[1:], column] = np.diff(rows)
        if restarts is None:
            anew = rows[1:][_collapses_at_new_year(totals, rows, series[rows])]
        else:
            last_days = totals.times[rows] + totals.period_days - 1
            since = restarts[np.searchsorted(restarts, last_days, side="right") - 1]
            is_anew = np.diff(since, prepend=since[:1]) > 0
            anew = rows[is_anew]
            periods_since = (last_days - since)[is_anew] // totals.period_days + 1
            spans[anew, column] = np.minimum(spans[anew, column], periods_since)
        values[anew, column], restarted[anew, column] = series[anew], True
    _refuse_ups_and_downs(totals, values, by_region)
    if restarts is None and restarted.any():
        remarks.warn(
            f"The totals are taken to start again from zero with the new year: {totals.places(restarted, 3)}. To say "
            f"when they start, {_HOW_TO_GIVE_STARTS}."
        )
    # A fall that is larger than what is left has halved the total. Totals of a few cases do that by chance.
    if (collapsed := -values > totals.values + _FEW_CASES).any():
        remarks.warn(
            f"A total falls by more than half: {totals.places(collapsed, 3)}. That is taken as a correction. If the "
            f"totals start again each season, {_HOW_TO_GIVE_STARTS}."
        )
    return replace(totals, values=values, spans=spans)


def _collapses_at_new_year(totals: Counts, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each total but the first, whether it follows a New Year, is under half of the last, and stays low."""
    before, after = values[:-1], values[1:]
    next_but_one = np.append(values[2:], -np.inf)[: len(after)]
    collapses = (after < before / 2) & (next_but_one < before)
    if not (totals.dated and collapses.any()):
        return np.zeros(len(after), bool)
    # A year of numbered weeks may start a few days to either side of 1 January.
    earliest, latest = totals.times[rows[:-1]] - 4, totals.times[rows[1:]] + totals.period_days + 3
    year_before, year_after = (days.astype("datetime64[D]").astype("datetime64[Y]") for days in (earliest, latest))
    return collapses & (year_after > year_before)


def _refuse_ups_and_downs(totals: Counts, increases: np.ndarray, by_region: bool) -> None:
    """Refuse totals whose falls are both common and large. True corrections are rare or small."""
    # Regions are judged together, since a small one may have as many corrections as cases.
    every = list(range(len(totals.names)))
    judged_together = [every] if by_region else [[at] for at in every]
    for chosen in judged_together:
        changes = increases[:, chosen]
        falls, rises = -changes[changes < 0], changes[changes > 0]
        if len(falls) >= max(2, len(rises) / 3) and falls.sum() >= rises.sum() / 4:
            raise DataError(
                f"The values of {names([totals.names[at] for at in chosen], 3)} fall {len(falls):,} times, so they "
                f"are not running totals. Leave out {option('cumulative', True)}: as they stand, they add up to "
                f"{np.nansum(totals.values[:, chosen]):,.0f}.",
                code="not_cumulative",
            )


def warn_of_backlog(increases: Counts, start: int | None, remarks: Remarks) -> None:
    """Warn of a first total that is over five times any of the next seven increases, and so holds earlier cases."""
    increases = increases.events()
    backlog = np.zeros(increases.values.shape, bool)
    for column, series in enumerate(increases.values.T):
        rows = np.flatnonzero(~np.isnan(series))[:8]
        if len(rows) > 2 and series[rows[0]] > max(_FEW_CASES, 5 * series[rows[1:]].max()):
            backlog[rows[0], column] = start is None or start <= increases.times[rows[0]]
    if backlog.any():
        remarks.warn(
            f"The first total is taken as one period's count, but seems to hold earlier cases: "
            f"{increases.places(backlog)}. To leave it out, begin one period later with {option('start')}."
        )


def warn_if_cumulative(counts: Counts, remarks: Remarks, fewest: int = 6) -> None:
    """Warn of the series that look like running totals, though the user has not said that they are."""
    pairs = zip(counts.names, counts.values.T, strict=True)
    if suspects := [name for name, series in pairs if looks_cumulative(name, series, fewest)]:
        remarks.warn(
            f"The counts in {names(suspects, 3)} hardly ever fall, so they look cumulative. "
            f"If they are running totals, read them with {option('cumulative', True)}."
        )


def looks_cumulative(name: str, series: np.ndarray, fewest: int) -> bool:
    """Whether a series all but never falls, and either has at least `fewest` values or is named as a total."""
    changes = np.diff(series[~np.isnan(series)])
    rises, falls = np.count_nonzero(changes > 0), np.count_nonzero(changes < 0)
    named_so = re.search(r"[ck]umul|(^|[\W_])cum", name, re.IGNORECASE)
    is_long_enough = rises >= 4 and len(changes) + 1 >= fewest
    return bool(falls <= rises / 20 and (is_long_enough or (named_so and rises > 0)))


def settle_negatives(counts: Counts, choice: str, remarks: Remarks) -> Counts:
    """Keep negative counts, make them missing or take them back, as the option `negatives` chooses, and say so."""
    negative = counts.values < 0
    if not negative.any():
        return counts
    found = f"{counted(negative.sum(), 'negative count')}: {counts.places(negative)}"
    if choice == "keep":
        remarks.warn(f"{found}. Before fitting, {negative_choices()}.")
        return counts
    if choice == "missing":
        remarks.warn(f"Taken as missing, {found}.")
        return counts.without(negative)
    remarks.warn(f"Taken back from the days before, {found}.")
    return _taken_back(counts)


def _taken_back(counts: Counts) -> Counts:
    """Take each correction from the latest counts before it, as if no running total had exceeded a later one."""
    totals = np.nancumsum(counts.values, axis=0)
    if (totals < 0).any():
        row, column = np.argwhere(totals < 0)[0]
        raise DataError(
            f"The correction of {counts.as_in_file(row)[0]} in {quoted(counts.names[column])} is larger than all the "
            f"counts before it, so it cannot be taken back. Use {option('negatives', 'missing')}."
        )
    lowest_later = np.minimum.accumulate(totals[::-1])[::-1]
    values = np.diff(lowest_later, axis=0, prepend=0)
    return replace(counts, values=np.where(np.isnan(counts.values), np.nan, values))
