"""Turns the user's covariates and numbers tested, at any spacing, into a value for each day.

`by_day` finds each among the tables that were read, and applies the model's rule for it: a lag, interpolation, or
sharing a total among its days. `from_the_start` then lines them all up with the model's first day.
"""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lawpal_stan._base.arrays import Floats, Ints
from lawpal_stan._data import FEWEST_TO_LOOK_CUMULATIVE, Covariates, Inputs, covariates_for, looks_cumulative
from lawpal_stan._data.remarks import names
from lawpal_stan._description.parts import Covariate, Description, Stream
from lawpal_stan._problem.columns import ORDINAL_OF_1970, Column, day_number, of_strata, period_label
from lawpal_stan._problem.observations import completeness_names
from lawpal_stan._problem.request import request_for
from lawpal_stan._problem.timeline import Timeline, lead_days
from lawpal_stan.errors import DataError, LawpalWarning, suggest, worded


def given_covariates(model: Description, data: Any, *, dated: bool) -> Inputs:
    """Read an argument that holds covariates alone. `dated` says whether the model's periods have dates."""
    return Inputs(covariates=covariates_for(request_for(model), data, dated=dated))


def by_day(model: Description, given: Inputs, period_days: int = 1, n_days: int = 0) -> dict[str, Column]:
    """Return a daily column for each covariate, under its name, and for each column of numbers tested.

    `period_days` and `n_days` describe the counts. They matter only for rows that have no dates: if there are fewer of
    those than `n_days`, each is taken to be a period, and otherwise a day.
    """
    found = {}
    for name in model.covariates:
        rule = model.covariate_rules[name]
        place = "covariates" if rule.column == name else f"covariates.{name}"
        rows, values = _find(model, rule.column, given, place)
        found[name] = _daily(name, _in_days(rows, period_days, n_days), values, rule)
    for stream in model.streams:
        if stream.tested and (given.counts or _table_with(model, stream.tested, given)):
            _check_tested_name(model, stream, to_simulate=not given.counts)
            rows, values = _find(model, stream.tested, given, f"observe.{stream.name}.tested", stream.total)
            rows = _in_days(rows, period_days, n_days)
            if not given.counts:
                # A simulated survey is made once, however long it is until the next. So unless a row is a week, its
                # number tested holds only on its first day.
                is_week = rows.lasts - rows.firsts + 1 == 7
                rows = replace(rows, lasts=np.where(is_week, rows.lasts, rows.firsts))
            found[stream.tested] = _daily(stream.tested, rows, values, Covariate(stream.tested))
    return found


def _check_tested_name(model: Description, stream: Stream, *, to_simulate: bool) -> None:
    """Refuse a name for the column of numbers tested if results could not hold them under that name."""
    place, name = f"observe.{stream.name}.tested", str(stream.tested)
    if "/" in name:
        raise DataError(f"{place}: a saved fit cannot hold a name with a slash. Rename it.")
    taken = {"time", "covariate_t", "stratum"}
    for each in model.streams:
        taken |= {f"{each.name}_days", *completeness_names(each)}
    if to_simulate:
        taken |= {"replicate", "reporting", "stream", "compartment", "compartments", "flow", "flows"}
        taken |= {*model.paths, *model.hidden_paths}
    if name in taken:
        raise DataError(f'{place}: results use the name "{name}" for something else. Rename that column.')


def _table_with(model: Description, column: str, given: Inputs) -> tuple[Covariates, list[str]] | None:
    """Return the table that has a column, and its names there: one for all strata, or one for each.

    The result is None if no table has it.
    """
    # One town's counts may be read from a table of many, and its covariates then come from the same town's column.
    own = [name for counts in given.counts if len(counts.names) == 1 for name in counts.names]
    for rows in given.covariates:
        if column in rows.columns:
            return rows, [column]
        parts = of_strata(column, rows.columns)
        if model.strata and parts:
            if absent := [name for name in model.strata.names if name not in parts]:
                raise DataError(
                    f'"{column}" has no values for {names(absent, 5)}{suggest(absent[0], parts)}', column=column
                )
            return rows, [parts[name] for name in model.strata.names]
        if len(own) == 1 and own[0] in parts:
            return rows, [parts[own[0]]]
    return None


def _find(model: Description, column: str, given: Inputs, place: str, total: bool = False) -> tuple[Covariates, Floats]:
    """Return the table that has a column, and its values on (row, stratum or 1). A missing column is refused.

    `place` is the key of the model that errors name. With `total`, there must be a single column for all the strata.
    """
    if not (held := _table_with(model, column, given)):
        present = [name for rows in given.covariates for name in rows.columns]
        if parts := of_strata(column, present):
            raise DataError(f'{place}: "{column}" has a column for each of {names([*parts], 3)}. Give only one.')
        present += [name for counts in given.counts for name in counts.names]
        raise DataError(
            f'{place}: the data have no column "{column}"{suggest(column, present)}', code="no_column", column=column
        )
    rows, columns = held
    if total and len(columns) > 1:
        raise DataError(f'{place}: the stream adds up the strata, so give "{column}" as one column for them all.')
    return rows, np.column_stack([rows.columns[name] for name in columns])


def _in_days(rows: Covariates, period_days: int, n_days: int) -> Covariates:
    """Return the rows with their times in days, as `day_number` counts them. `by_day` explains the arguments."""
    if rows.dated:
        firsts, lasts, centres = (times + ORDINAL_OF_1970 for times in (rows.firsts, rows.lasts, rows.centres))
        return replace(rows, firsts=firsts, lasts=lasts, centres=centres)
    too_few_to_be_days = rows.period_days == 1 and len(rows.firsts) < n_days
    days = period_days if too_few_to_be_days else rows.period_days
    firsts, lasts = (rows.firsts - 1) * days, rows.lasts * days - 1
    return replace(rows, firsts=firsts, lasts=lasts, centres=(firsts + lasts) / 2)


def _daily(name: str, rows: Covariates, values: Floats, rule: Covariate) -> Column:
    """Spread a covariate's rows over their days, by the model's rule. A day for which there is no value is NaN."""
    if rule.per_day is not False:  # None means that the user must say, unless the rows are single days.
        values = _per_day(name, rows, values, rule)
    days = np.arange(rows.firsts[0], rows.lasts[-1] + 1)
    if rule.interpolate:
        daily = np.full((len(days), values.shape[1]), np.nan)
        for stratum, series in enumerate(values.T):
            if (known := np.flatnonzero(~np.isnan(series))).size:
                inside = slice(rows.firsts[known[0]] - days[0], rows.lasts[known[-1]] - days[0] + 1)
                daily[inside, stratum] = np.interp(days[inside], rows.centres[known], series[known])
    else:
        row = np.searchsorted(rows.lasts, days)
        daily = np.where((days >= rows.firsts[row])[:, None], values[row], np.nan)
    first = period_label(int(days[0]) + rule.lag, 1, dated=rows.dated)
    return Column(first, 1, daily, np.ones(len(daily), dtype=np.int64))


def _per_day(name: str, rows: Covariates, values: Floats, rule: Covariate) -> Floats:
    """Divide each row's total, such as a week's doses, by its days. Values that may not be totals are refused."""
    lengths = rows.lasts - rows.firsts + 1
    if rows.look_repeated(values):
        raise DataError(
            f"covariates.{name}: it has the same value on all the days of each count's window, so it is not clear "
            "whether that is a day's or the window's. Give it as a table of its own, with one row for each period."
        )
    if rule.per_day is None and lengths.max() > 1:
        raise DataError(
            f"covariates.{name}: it gives a number of people, and its rows cover up to {lengths.max()} days. If each "
            "value is a total over its row, set per_day = true, which divides it by the days; if it is the number "
            "on each of those days, set per_day = false."
        )
    if all(looks_cumulative(rule.column, series, FEWEST_TO_LOOK_CUMULATIVE) for series in values.T):
        remedy = worded(
            python="lp.read_covariates(path, cumulative=True)", command_line="--covariates-option cumulative"
        )
        warnings.warn(
            f"covariates.{name}: each value is taken as the amount for its own period, but they hardly ever fall. "
            f"If they are running totals, read them from a table of their own, with {remedy}.",
            LawpalWarning,
            stacklevel=2,
        )
    return values / lengths[:, None]


def from_the_start(
    model: Description, first: pd.Timestamp | int, period_days: int, covariates: dict[str, Column]
) -> dict[str, Floats]:
    """Return each covariate on (day since the model's start, stratum or 1), padded with NaN to one length.

    `first` is the label of the first period of data. The model starts before that if it has a lead-in.
    """
    start = day_number(first, period_days) - lead_days(model, first)
    length = max([1, *(column.first_day - start + column.days for column in covariates.values())])
    daily = {}
    for name, column in covariates.items():
        offset = column.first_day - start
        daily[name] = np.full((length, column.values.shape[1]), np.nan)
        kept = column.values[max(-offset, 0) :]  # without the days before the model's start
        first_kept = max(offset, 0)
        daily[name][first_kept : first_kept + len(kept)] = kept
    return daily


def extend_beyond_counts(timeline: Timeline, counts: Floats) -> None:
    """Fill in the timeline's covariates, in place, for strata whose counts start later or end earlier than others'.

    The model runs for every stratum on all days, so it needs their covariates on those days too. They take the nearest
    known value, with a warning.
    """
    model = timeline.model
    by_stratum = [not stream.total for stream in model.streams]
    counted = np.asarray(~np.isnan(counts[:, by_stratum]).all(axis=1))  # (period, stratum)
    first_period, last_period = _first_and_last(counted)
    first_counted = timeline.lead_days + timeline.period_days * first_period
    last_counted = timeline.lead_days + timeline.period_days * (last_period + 1) - 1
    starts_late, ends_early = first_counted > first_counted.min(), last_counted < last_counted.max()
    for name in model.covariates:
        values = timeline.covariates[name]
        known: Any = ~np.isnan(values)
        if not model.strata or values.shape[1] == 1 or known.all():
            continue
        days, strata = np.arange(len(values))[:, None], np.arange(values.shape[1])
        first_known, last_known = _first_and_last(known)
        before = starts_late & (days < first_known) & (days < first_counted)
        after = ends_early & (days > last_known) & (days > last_counted)
        # A day that no stratum has, or a stratum with no value at all, stays missing. The timeline refuses it if used.
        filled = (before | after) & known.any(axis=1)[:, None] & known.any(axis=0)
        if filled.any():
            nearest = np.where(before, values[first_known, strata], values[last_known, strata])
            values[filled] = nearest[filled]
            which = names([model.strata.names[at] for at in np.flatnonzero(filled.any(axis=0))], 3)
            warnings.warn(
                f'For {which}, "{name}" starts later or ends earlier than for the rest, as the counts do. The model '
                "runs for every stratum on all days, so the nearest value is used on the others.",
                LawpalWarning,
                stacklevel=2,
            )


def _first_and_last(marks: np.ndarray) -> tuple[Ints, Ints]:
    """Return the first and the last marked row of each column. For one with no mark, they are its first and last."""
    return marks.argmax(axis=0), len(marks) - 1 - marks[::-1].argmax(axis=0)


def later_covariates(
    model: Description, data: Any, lengths: Ints, *, dated: bool, name: str | None = None
) -> dict[str, Column]:
    """Return a daily column for each covariate in a table that was given for a forecast.

    With `name`, the data are the values of that covariate alone. Rows without dates are the coming periods, whose
    numbers of days are `lengths`, and no lag is applied to them.
    """
    rules = {each: model.covariate_rules[each] for each in ([name] if name else model.covariates)}
    request = replace(request_for(model), streams=(), covariates={each: rule.column for each, rule in rules.items()})
    given = Inputs(covariates=covariates_for(request, {name: data} if name else data, dated=dated))
    # If the table has none of them, looking for the first will say so.
    held = [each for each, rule in rules.items() if _table_with(model, rule.column, given)] or list(rules)
    found = {}
    for each in held:
        rule = rules[each]
        rows, values = _find(model, rule.column, given, "covariates")
        if rows.dated:
            found[each] = _daily(each, _in_days(rows, 1, 0), values, rule)
        else:
            found[each] = _daily(each, _as_periods(each, rows, lengths), values, replace(rule, lag=0))
    return found


def _as_periods(name: str, rows: Covariates, lengths: Ints) -> Covariates:
    """Return rows that have no dates as consecutive periods of these lengths, with their days counted from 0."""
    if (n_rows := int(rows.lasts[-1] - rows.firsts[0]) + 1) != len(lengths):
        raise DataError(
            f'covariates: "{name}" has {n_rows} values without dates, so it needs exactly one for each '
            f"of the {len(lengths)} period(s) after the data."
        )
    edges = np.append(0, np.cumsum(lengths))
    firsts, lasts = edges[rows.firsts - rows.firsts[0]], edges[rows.lasts - rows.firsts[0] + 1] - 1
    return replace(rows, firsts=firsts, lasts=lasts, centres=(firsts + lasts) / 2)
