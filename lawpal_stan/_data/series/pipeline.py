"""The stages of reading, in order: times, vintage, tally, grid, differences, range and corrections."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from lawpal_stan._data.advice import option
from lawpal_stan._data.options import Options
from lawpal_stan._data.remarks import Remarks, counted, listed, names, quoted
from lawpal_stan._data.rows import as_of
from lawpal_stan._data.rows.row_times import dated_rows
from lawpal_stan._data.rows.selection import Selection
from lawpal_stan._data.rows.times import Times
from lawpal_stan._data.series import closed_days, corrections, extent
from lawpal_stan._data.series.counts import BLANK, EVENTS, NO_ROW, Counts
from lawpal_stan._data.series.grid import on_grid
from lawpal_stan._data.series.tally import Gatherer, Tally
from lawpal_stan._data.tables.objects import with_spans
from lawpal_stan.errors import DataError


@dataclass(frozen=True)
class DatedRows:
    """The rows that have a time. A table of vintages is taken this far once, and further for each date."""

    selection: Selection
    times: Times
    published: np.ndarray | None

    def tally(self, remarks: Remarks) -> tuple[Tally, extent.Bounds]:
        chosen, options = self.selection, self.selection.options
        table, times = chosen.table, self.times
        if self.published is not None:
            used = [*chosen.time_columns, *chosen.count_columns.values()]
            known = as_of.known_rows(table, times, self.published, used, options, remarks)
            table, times = table.rows(known), times.rows(known)
        bounds = extent.bounds_of(times, options)
        needed = extent.needed_rows(times, bounds, options)
        rows = Gatherer(
            table.rows(needed), times.rows(needed), chosen.time_columns, chosen.count_columns, options, remarks
        )
        return rows.gather(), bounds


def with_times(selection: Selection, remarks: Remarks) -> DatedRows:
    options = selection.options
    if not selection.count_columns:
        options = replace(options, absent=options.absent or "zero")
    counts = list(selection.count_columns.values())
    table, times = dated_rows(selection.table, selection.time_columns, counts, options, remarks)
    published = as_of.publication_days(table, options, remarks) if options.as_of_column else None
    return DatedRows(replace(selection, table=table, options=options), times, published)


def counts_of(rows: DatedRows, remarks: Remarks, *, whole: bool = False) -> Counts:
    """With `whole`, every period is kept, even if there are no counts at all."""
    selection, options = rows.selection, rows.selection.options
    tally, bounds = rows.tally(remarks)
    counts = with_spans(on_grid(tally, bounds, options, remarks), selection.attrs or {}, remarks)
    if options.cumulative:
        counts = corrections.differenced(counts, by_region=options.by is not None)
        corrections.warn_of_backlog(counts, bounds[0], remarks)
    if options.closed_on:
        counts = counts.with_events(
            partial(closed_days.given_to_next_report, closed_on=options.closed_on, remarks=remarks)
        )
    counts = extent.within(counts, bounds, remarks)
    if np.isnan(counts.values).all() and not whole:
        raise DataError(f"There are no counts: every value of {names(counts.names)} is missing.", code="no_counts")
    if not whole:
        counts = extent.trimmed(counts, bounds, remarks)
    _report_absent(counts, options, remarks)
    if selection.attrs is None:
        _report_blanks(counts, options, remarks)
    remarks.notes.insert(0, _provenance(selection))
    if not counts.dated and (np.diff(counts.times) > 1).any():  # an index of days, such as 7, 14, 21
        counts = replace(counts, times=np.arange(1, len(counts.times) + 1))
    return replace(counts, dates_mark="last" if rows.times.by_lasts else options.dates_mark)


def read(rows: DatedRows, remarks: Remarks) -> Counts:
    """The counts with the corrections that the options ask for, and the notes on how they were read."""
    options = rows.selection.options

    def corrected(events: Counts) -> Counts:
        if not options.cumulative:
            corrections.warn_if_cumulative(events, remarks)
        closed_days.warn_of_closed_days(events, remarks)
        return corrections.settle_negatives(events, options.negatives, remarks)

    counts = counts_of(rows, remarks).with_events(corrected)
    return replace(counts, notes=(" ".join(remarks.notes), _summary(counts)))


def _report_blanks(counts: Counts, options: Options, remarks: Remarks) -> None:
    blank = (counts.origins == BLANK) & (counts.kinds == EVENTS)
    blank[np.flatnonzero(~np.isnan(counts.values).all(axis=1))[-1] + 1 :] = False
    if (rows := blank.any(axis=1)).any():
        remedy = f" If a blank means no cases, use {option('blank', 'zero')}.{_advice_on_gaps(counts, blank)}"
        remarks.warn(
            f"Blank or marked as missing: {counted(rows.sum(), 'period')}{_in_which(counts, blank)} "
            f"({listed(counts.labels(rows), 3)}).{'' if options.cumulative else remedy}"
        )


def _report_absent(counts: Counts, options: Options, remarks: Remarks) -> None:
    absent = (counts.origins == NO_ROW) & (counts.kinds == EVENTS)
    if not (rows := absent.any(axis=1)).any():
        return
    found = f"{counted(rows.sum(), 'date' if counts.dated else 'period')} with no row{_in_which(counts, absent)}"
    if options.absent == "zero":
        remarks.note(f"Taken as zero: {found}.")
        return
    remedy = f" If they had no cases, use {option('absent', 'zero')}.{_advice_on_gaps(counts, absent)}"
    if options.irregular:
        remedy += ' If some counts cover longer periods than others, give their last days in a column "end".'
    remarks.warn(f"Taken as missing: {found} ({listed(counts.labels(rows), 3)}).{'' if options.cumulative else remedy}")


def _in_which(counts: Counts, cells: np.ndarray) -> str:
    everywhere = cells[cells.any(axis=1)].all()
    return "" if everywhere else f" for {names(np.array(counts.names)[cells.any(axis=0)].tolist(), 3)}"


def _advice_on_gaps(counts: Counts, cells: np.ndarray) -> str:
    """None for the units of a panel that only start later, or end earlier, than the rest."""
    given = ~np.isnan(counts.values)
    gaps = (cells & np.maximum.accumulate(given) & np.maximum.accumulate(given[::-1])[::-1]).any(axis=1)
    return f" {closed_days.advice_on_gaps(counts, np.asarray(cells.any(axis=1)))}" if gaps.any() else ""


def _provenance(selection: Selection) -> str:
    table, options = selection.table, selection.options
    what = names([table.names[at] for at in selection.count_columns.values()], 4) or "one case for each row"
    parts = [f"Read {'the increases of ' * options.cumulative}{what}"]
    if selection.time_columns:
        parts.append(f"by {names([table.names[at] for at in selection.time_columns])}")
    if options.by:
        parts.append(f"for each {quoted(options.by)}")
    parts += [f"where {quoted(name)} is {names(values, 3)}" for name, values in options.where.items()]
    return " ".join(parts) + "."


def _summary(counts: Counts) -> str:
    first, last = counts.labels([0, -1])
    unit = {1: "day", 7: "week"}.get(counts.period_days, f"{counts.period_days}-day period")
    parts = [f"{counted(len(counts.times), unit)} {'from' if counts.dated else 'numbered'} {first} to {last}"]
    if len(counts.names) > 1:
        parts.append(f"{len(counts.names):,} series")
    if (events := counts.kinds == EVENTS).any():
        parts.append(f"total {np.nansum(counts.values[:, events]):,.0f}")
    covered = int((counts.spans - 1).sum())
    parts.append(
        f"{np.isnan(counts.values).sum():,} missing" + f" ({covered:,} covered by a later count)" * (covered > 0)
    )
    advice = "" if counts.dated else f" If the periods have another length, use {option('period_days')}."
    return f"{', '.join(parts)}.{advice}"
