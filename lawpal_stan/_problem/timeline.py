"""Time, at three scales.

A *step* is one move of the model. A *period* is one row of the data and of every result, and a whole number of steps.
A *window* is the run of periods that one count covers. Days are counted from 0, the first day of data, so t = day + 1.

Months and other uneven windows lie on a timeline of days. Each stream's `Schedule` says where its later windows end,
and `periods.py` says what the user then means by a period.
"""

from __future__ import annotations

import datetime
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lawpal_stan._base.arrays import Floats, Ints
from lawpal_stan._data import Closures
from lawpal_stan._description.calendars import covered
from lawpal_stan._description.delays import Delay
from lawpal_stan._description.parser import DATE_PREFIX
from lawpal_stan._description.parts import DAY_OF_YEAR, YEAR, Description, Effect, StateEffect, tested_symbol
from lawpal_stan._description.system import FIRST_STEP, NEW_DAY, arrival_symbol, completeness_symbol, revision_symbols
from lawpal_stan._problem.schedules import Even, Schedule, Windows
from lawpal_stan.errors import DataError, option

MAX_STEPS = 100_000


class Completeness(NamedTuple):
    """How much of its final value each count has reached, on (period, stratum)."""

    share: Floats  # above 1 where revisions tend to remove cases
    sd: Floats  # of the log of the share


@dataclass(frozen=True, eq=False)
class Timeline:
    model: Description
    first: pd.Timestamp | int  # the label of the first period
    period_days: int
    spans: Ints  # (period, stream): the periods in the window that ends here; 0 where none ends
    strides: tuple[int, ...]  # for each stream, the periods in one row of its data
    last_days: tuple[int, ...]  # for each stream, the last day that a count covers, before any cut
    covariates: Mapping[str, Floats]  # (day since the model's start, stratum); they may run past the last period
    completeness: Mapping[str, Completeness] = field(default_factory=dict, kw_only=True)  # of streams that are revised
    vintages: Mapping[str, str] = field(default_factory=dict, kw_only=True)  # their triangles, packed, for nowcasts
    closures: Mapping[str, Closures] = field(default_factory=dict, kw_only=True)  # of streams read with `closed_on`
    patterns: Mapping[str, Schedule] = field(default_factory=dict, kw_only=True)  # where windows are not plain rows

    def __post_init__(self) -> None:
        step = self.model.step
        row, remedy = "each row of the data covers", ', or set "window" in [observe] if each count covers more days'
        if (self.spans > 1).any():
            row, remedy = "the counts cover months or other uneven windows, which are measured in units of", ""
        for days, what, advice in ((self.period_days, row, remedy), (self.lead_days, "the lead-in is", "")):
            if abs(round(days / step) * step - days) > 1e-6 * days:
                raise DataError(
                    f"step: {what} {days} day(s), which is not a whole number of steps of {step:g}. "
                    f"Use step = 1 or another that divides it{advice}."
                )
        if self.n_steps > MAX_STEPS:
            raise DataError(
                f"step: that makes {self.n_steps:,} steps, and the limit is {MAX_STEPS:,}. Use a longer one."
            )

    @property
    def dated(self) -> bool:
        return isinstance(self.first, pd.Timestamp)

    @property
    def n_periods(self) -> int:
        return len(self.spans)

    @cached_property
    def lead_days(self) -> int:
        return lead_days(self.model, self.first)

    @property
    def steps_per_period(self) -> int:
        return round(self.period_days / self.model.step)

    def first_step(self, period: int | Ints) -> Ints:
        return np.asarray(round(self.lead_days / self.model.step) + period * self.steps_per_period)

    @property
    def n_steps(self) -> int:
        return int(self.first_step(self.n_periods))

    @cached_property
    def index(self) -> pd.Index:
        """The label of each period: its first date, or its number."""
        if self.dated:
            return pd.date_range(self.first, periods=self.n_periods, freq=f"{self.period_days}D", name="time")
        return pd.Index(self.first + np.arange(self.n_periods), name="time")

    def label(self, period: int) -> str:
        return f"{self.index[period]:%Y-%m-%d}" if self.dated else f"period {self.index[period]}"

    @cached_property
    def t(self) -> Floats:
        """The time at the start of each step."""
        return np.round(1 - self.lead_days + np.arange(self.n_steps) * self.period_days / self.steps_per_period, 9)

    @cached_property
    def period_of_step(self) -> Ints:
        """Negative in the lead-in."""
        return (np.arange(self.n_steps) - self.first_step(0)) // self.steps_per_period

    def windows(self, stream: int) -> tuple[Ints, Ints]:
        """The first and the last step of each of a stream's windows. All but flows are read as the dated day ends."""
        ends = np.flatnonzero(self.spans[:, stream])
        if not self.model.streams[stream].flows:
            return self.first_step(ends), self.first_step(ends) + math.ceil(1 / self.model.step - 1e-3) - 1
        return self.first_step(ends + 1 - self.spans[ends, stream]), self.first_step(ends + 1) - 1

    def _marks(self, end: int) -> NDArray[np.bool_]:
        marks = np.zeros((self.n_steps, len(self.model.streams)), dtype=bool)
        for stream in range(marks.shape[1]):
            marks[self.windows(stream)[end], stream] = True
        return marks

    @cached_property
    def opens(self) -> NDArray[np.bool_]:
        """(step, stream): whether a window starts with this step."""
        return self._marks(0)

    @cached_property
    def closes(self) -> NDArray[np.bool_]:
        """(step, stream): whether a window ends with this step."""
        return self._marks(1)

    def window_means(self, stream: int, values: Floats) -> Floats:
        """Values by step, with the last step of each window given their mean over it."""
        first, last = self.windows(stream)
        running = np.concatenate([np.zeros_like(values[:1]), np.cumsum(values, axis=0)])
        means = values.copy()
        means[last] = ((running[last + 1] - running[first]).T / (last + 1 - first)).T
        return means

    def position(self, effect: Effect | StateEffect) -> Floats:
        """The start of each step, in the effect's intervals since the first day of data."""
        return (self.t - 1) / (effect.every or (self.period_days if effect.kind == "noise" else 7))

    @cached_property
    def series(self) -> dict[str, Floats]:
        """The symbols that time alone decides, on (step or 1, stratum or 1)."""
        model = self.model
        series = {"t": self.t, NEW_DAY: self.t % 1 == 0, FIRST_STEP: np.arange(self.n_steps) == 0, **self._calendar()}
        series |= {name: self._covariate(name) for name in model.covariates}
        for name in model.used:
            if name.startswith(DATE_PREFIX):
                series[name] = np.array([self.day_of(name.removeprefix(DATE_PREFIX)) + 1])
        for effect in model.state_effects:
            if effect.kind in ("walk", "noise") or effect.every:
                interval = np.floor(self.position(effect))
                series[effect.knots] = np.diff(interval, prepend=interval[0])
        for number, stream in enumerate(model.streams):
            if stream.delay and stream.dated_by == "event":
                series |= self._completeness(number, stream.delay)
            if stream.revised:
                series |= self._revised(stream.name)
            if stream.tested:
                series[tested_symbol(stream.name)] = self._tested(number, stream.tested)
        return {name: np.asarray(values, dtype=float).reshape(len(values), -1) for name, values in series.items()}

    def day_of(self, date: object) -> int:
        return _day_of(date, self.first)

    @cached_property
    def _days(self) -> Ints:
        """The day on which each step starts, counted from the model's start."""
        return np.floor(self.t - self.t[0]).astype(np.int64)

    @property
    def n_days(self) -> int:
        """The days that the model runs, with any lead-in."""
        return self.lead_days + self.n_periods * self.period_days

    def _step_means(self, daily: Floats) -> Floats:
        """Values on (day since the model's start, stratum), averaged over the part of each day that a step covers."""
        edges = np.append(self.t - self.t[0], self.n_days)
        days = np.minimum(edges.astype(np.int64), self.n_days - 1)
        running = (np.cumsum(daily, axis=0) - daily)[days] + (edges - days)[:, None] * daily[days]
        within_a_day = (edges[1:] <= days[:-1] + 1)[:, None]
        return np.where(within_a_day, daily[days[:-1]], np.diff(running, axis=0) / np.diff(edges)[:, None])

    def _calendar(self) -> dict[str, Floats]:
        """The day of the year, the year, and the share of each step that falls on each named set of days."""
        if not (wanted := sorted(self.model.used & {DAY_OF_YEAR, YEAR, *self.model.calendar})):
            return {}
        if not isinstance(self.first, pd.Timestamp):
            raise DataError(
                f'"{wanted[0].lstrip("#")}" needs the calendar, and the counts have no dates. Give them dates; or, to '
                f"simulate, give {option('start', '2024-01-01')}."
            )
        dates = pd.date_range(self.first - pd.Timedelta(days=self.lead_days), periods=self.n_days)
        today = dates[self._days]
        day = np.asarray(today.day_of_year) + self.t % 1
        series = {DAY_OF_YEAR: day, YEAR: np.asarray(today.year) + (day - 1) / (365 + np.asarray(today.is_leap_year))}
        for name, spans in self.model.calendar.items():
            series[name] = self._step_means(covered(spans, dates)[:, None].astype(float))
        return {name: series[name] for name in wanted}

    def _daily(self, column: str) -> Floats:
        """A column's values for each day that the model runs, with NaN where it has none."""
        known = self.covariates[column][: self.n_days]
        return np.vstack([known, np.full((self.n_days - len(known), known.shape[1]), np.nan)])

    def _covariate(self, name: str) -> Floats:
        """A step takes the value of its first day; or of all its days, if they are amounts such as doses."""
        daily, is_amount = self._daily(name), self.model.covariate_rules[name].per_day is not False
        days = np.arange(self.n_days) if is_amount else np.unique(self._days)
        if (gaps := days[~np.isfinite(daily[days]).all(axis=1)]).size:
            missing, strata = ~np.isfinite(daily[gaps[0]]), self.model.strata
            place = f' in "{strata.names[missing.argmax()]}"' if strata and not missing.all() else ""
            raise DataError(
                f'The covariate "{name}" has no value for {gaps.size} day(s), starting with '
                f"{self.day_label(gaps[0] - self.lead_days)}{place}. "
                "It needs one for every day that the model runs, any lead-in or forecast included.",
                column=name,
            )
        return self._step_means(daily) if is_amount else daily[self._days]

    def day_label(self, day: float) -> str:
        """A day, counted from 0 for the first day of data, as the user knows it."""
        day = math.floor(day)
        return f"{self.first + pd.Timedelta(days=day):%Y-%m-%d}" if self.dated else f"day {day + 1}"

    def _tested(self, stream: int, column: str) -> Floats:
        """Zero where nobody was tested. After the last count, as many are tested as last time, unless the data say."""
        daily = self._daily(column)
        later = np.arange(self.n_days) - self.lead_days > self.last_days[stream]
        carried = pd.DataFrame(daily).where(lambda tested: tested > 0).ffill().to_numpy()
        return np.nan_to_num(np.where(later[:, None] & np.isnan(daily), carried, daily))[self._days]

    def _revised(self, stream: str) -> dict[str, Floats]:
        by_period = self.completeness_of(stream)
        periods = np.maximum(self.period_of_step, 0)
        return {name: values[periods] for name, values in zip(revision_symbols(stream), by_period, strict=True)}

    def completeness_of(self, stream: str) -> Completeness:
        """For a stream that is revised. Counts that came without their history, and later ones, are taken as final."""
        is_total = next(each.total for each in self.model.streams if each.name == stream)
        shape = self.n_periods, 1 if is_total else self.model.n_strata
        whole = Completeness(np.ones(shape), np.zeros(shape))
        for values, learned in zip(whole, self.completeness.get(stream, ()), strict=False):
            values[: len(learned)] = learned[: len(values)]
        return whole

    def _completeness(self, number: int, delay: Delay) -> dict[str, Floats]:
        """The share of each window's events whose reports are in. Later windows stand for their final counts."""
        stream = self.model.streams[number]
        as_of = self.day_of(stream.as_of) if stream.as_of else self.last_days[number]
        waited = np.where(self.t - 1 >= self.last_days[number] + 1, np.inf, as_of - np.floor(self.t - 1))
        arrived = self.window_means(number, (waited[:, None] >= np.arange(delay.longest + 1)).astype(float))
        if not delay.is_known:
            return {arrival_symbol(stream.name, days): column for days, column in enumerate(arrived.T)}
        shares = np.minimum(arrived @ [share.value for share in delay.shares], 1)
        return {completeness_symbol(stream.name): np.where(arrived[:, -1] == 1, 1, shares)}

    def schedule(self, stream: int) -> Schedule:
        """When a stream's counts fall due, within the data and after them."""
        return self.patterns.get(self.model.streams[stream].name) or self._rows(stream)

    def _rows(self, stream: int) -> Even:
        return Even(self.strides[stream], int(max(np.flatnonzero(self.spans[:, stream]), default=-1)))

    def with_patterns(self, counted: NDArray[np.bool_]) -> Timeline:
        """With each stream's schedule inferred from its windows. `counted` marks counts on (period, stream)."""
        first_date = np.datetime64(self.first.date()) if isinstance(self.first, pd.Timestamp) else None
        patterns = {}
        for number, stream in enumerate(self.model.streams):
            spans, rows = self.spans[:, number], self._rows(number)
            # A blank row says nothing of when counts are due, but a long window does, even if its count is left out.
            ends = np.flatnonzero((counted[:, number] & (spans > 0)) | (spans > rows.length))
            if not ends.size:
                continue
            windows = Windows(ends, spans[ends], rows, self.period_days, first_date)
            closures = self.closures.get(stream.name, Closures())
            schedule = windows.schedule_of_sums(closures) if stream.flows else windows.schedule_of_levels()
            if not (isinstance(schedule, Even) and schedule.length == rows.length):
                patterns[stream.name] = schedule
        return replace(self, patterns=patterns)

    def with_blanks_in_pattern(self, counted: NDArray[np.bool_]) -> Timeline:
        """With each run of blank rows made into the windows that were due, so that a missing month is a month."""
        spans = self.spans.copy()
        for number, stream in enumerate(self.model.streams):
            if stream.flows and stream.name in self.patterns:
                is_blank = (spans[:, number] == 1) & ~counted[:, number]
                runs = np.flatnonzero(np.diff(is_blank, prepend=False, append=False)).reshape(-1, 2)
                for first, stop in runs.tolist():
                    self._lay_windows(spans, number, first - 1, stop)
        return replace(self, spans=spans)

    def last_window(self, stream: int) -> int:
        """The period in which a stream's last window ends, or -1. Blank rows are no windows if it has a pattern."""
        spans = self.spans[:, stream]
        is_window = spans > 0
        if self.model.streams[stream].name in self.patterns and self.last_days:
            up_to_last_count = np.arange(self.n_periods) <= self.last_days[stream] // self.period_days
            is_window &= up_to_last_count | (spans > self.strides[stream])
        return int(max(np.flatnonzero(is_window), default=-1))

    def resized(self, n_periods: int) -> Timeline:
        """The first periods of this timeline, or this timeline continued by each stream's schedule."""
        spans = np.zeros((n_periods, len(self.strides)), dtype=np.int64)
        spans[: self.n_periods] = self.spans[:n_periods]
        if n_periods > self.n_periods:
            for stream in range(len(self.strides)):
                self._lay_windows(spans, stream, self.last_window(stream), n_periods)
        return replace(self, spans=spans)

    def _lay_windows(self, spans: Ints, stream: int, after: int, stop: int) -> None:
        """Write into `spans` the windows that a stream's schedule has between two periods, in place of any others."""
        ends = self.schedule(stream).ends(after, stop)
        spans[after + 1 : stop, stream] = 0
        spans[ends, stream] = np.diff(ends, prepend=after) if self.model.streams[stream].flows else self.strides[stream]


def lead_days(model: Description, first: pd.Timestamp | int) -> int:
    """The days for which the model runs before the data start."""
    if not model.start:
        return model.lead_in
    if (days := -_day_of(model.start, first)) < 0:
        raise DataError(f"start: {model.start} is after the first date of the data, {first:%Y-%m-%d}. Cut the data.")
    return days


def _day_of(date: object, first: pd.Timestamp | int) -> int:
    if not isinstance(first, pd.Timestamp):
        raise DataError(f"The date {date} means nothing for counts without dates. Give them dates, or use t.")
    return (datetime.date.fromisoformat(str(date)) - first.date()).days
