"""Infers when a stream's counts fall due: every so many periods, by calendar months, or on the days that are open.

A `Schedule` lets a timeline be continued past its data. It is inferred from the `Windows` of the stream's recent
counts, because every form of the data keeps those, saved fits included. Periods are positions on the timeline, counted
from 0. A schedule also applies before the timeline's start and after its end.
"""

from __future__ import annotations

import statistics
from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from lawpal_stan._base.arrays import Ints
from lawpal_stan._data import Closures

Marks = NDArray[np.bool_]

WEEK = 7
REPORT = "report"  # what a window is called where they differ in length by design
_DAYS_IN_A_MONTH = 365.25 / 12
_SHORTEST_MONTH = 28
_DAY = np.timedelta64(1, "D")
_SATURDAY = 5  # as `date.weekday` numbers it

# These are judgements. A longer look back is less upset by holidays, and slower to see that an agency has changed.
# A schedule must explain most of the windows in whichever of these two stretches is the longer.
_RECENT_WINDOWS = 12
_RECENT_DAYS = 21
# This many like windows in a row make a pattern. Two do not: Christmas and New Year close the same weekday twice.
_RUN = 3


class Schedule(ABC):
    """A rule for the periods in which a stream's windows end."""

    @abstractmethod
    def is_due(self, periods: Ints) -> Marks:
        """Return whether a window ends with each of these periods."""

    @property
    @abstractmethod
    def usual(self) -> int:
        """The number of periods in a usual window."""

    def name(self, period_days: int) -> str:
        """Return what one window is called, such as "week"."""
        return REPORT

    def ends(self, after: int, stop: int) -> Ints:
        """Return the periods in which a window ends, among those strictly between `after` and `stop`."""
        periods = np.arange(after + 1, stop)
        return periods[self.is_due(periods)]


@dataclass(frozen=True)
class Even(Schedule):
    """Windows of one length, such as days or weeks."""

    length: int
    one_end: int = -1  # any period in which a window ends

    def is_due(self, periods: Ints) -> Marks:
        return (periods - self.one_end) % self.length == 0

    @property
    def usual(self) -> int:
        return self.length

    def name(self, period_days: int) -> str:
        days = self.length * period_days
        return {1: "day", WEEK: "week"}.get(days, f"{days} days")


@dataclass(frozen=True)
class Months(Schedule):
    """Calendar months, quarters or years, on a timeline of days."""

    months: int
    first_date: np.datetime64  # of the timeline
    one_start: np.datetime64  # the first day of any of these months
    due_at_start: bool = False  # as a census may be; a sum is due on the last day

    def is_due(self, periods: Ints) -> Marks:
        dates = self.first_date + periods
        # A day is the last of a window if the next day is the first of one.
        month, day = _month_and_day(dates if self.due_at_start else dates + _DAY)
        known_month, known_day = _month_and_day(self.one_start)
        return (day == known_day) & ((month - known_month) % self.months == 0)

    @property
    def usual(self) -> int:
        return round(self.months * _DAYS_IN_A_MONTH)

    def name(self, period_days: int) -> str:
        return {1: "month", 3: "quarter", 12: "year"}.get(self.months, f"{self.months} months")


@dataclass(frozen=True)
class OpenDays(Schedule):
    """A count on every day but the closed ones, whose events come with the next count."""

    closed_weekly: tuple[int, ...]  # those among the timeline's first seven days that are closed in every week
    closed_once: tuple[int, ...] = ()

    def is_due(self, periods: Ints) -> Marks:
        return ~np.isin(periods % WEEK, self.closed_weekly) & ~np.isin(periods, self.closed_once)

    @property
    def usual(self) -> int:
        return 1


@dataclass(frozen=True)
class Listed(Schedule):
    """Windows that follow no rule. Only those that are listed are known, so it cannot go on past the last."""

    listed: tuple[int, ...]

    def is_due(self, periods: Ints) -> Marks:
        return np.isin(periods, self.listed)

    @property
    def usual(self) -> int:
        recent_lengths = np.diff(self.listed[-_RECENT_WINDOWS:]).tolist()
        return int(statistics.median_high(recent_lengths)) if recent_lengths else 1

    def name(self, period_days: int) -> str:
        is_even = (np.diff(self.listed) == self.usual).all()
        return Even(self.usual).name(period_days) if is_even else super().name(period_days)


@dataclass(frozen=True, eq=False)
class Windows:
    """The windows of one stream's counts, in order, from which its schedule is inferred."""

    ends: Ints  # the last period of each window
    lengths: Ints  # in periods
    grid: Even  # the stream's own rows, which are its windows unless some counts cover several
    period_days: int
    first_date: np.datetime64 | None  # of the timeline, if it has dates

    def schedule_of_sums(self, closures: Closures) -> Schedule:
        """Infer the schedule of counts that add up the events in their windows."""
        if (self.lengths == self.grid.length).all() and not closures:
            return self.grid
        if pattern := self._months() or self._whole_weeks():
            return pattern
        if self._has_daily_dates and closures:
            return self._open_days(closures)
        candidates: list[Schedule] = [self.grid, self._commonest_length()]
        if self.grid.length * self.period_days == 1:
            candidates.insert(1, self._open_days(Closures()))
        best = max(candidates, key=self._share_explained)  # A tie goes to the first, which is the simplest.
        return best if self._share_explained(best) > 1 / 2 else Listed(tuple(self.ends.tolist()))

    def schedule_of_levels(self) -> Schedule:
        """Infer the schedule of values that belong to one day. Unless they are monthly, every row has one."""
        if not self._has_daily_dates or len(self.ends) < _RUN:
            return self.grid
        assert self.first_date is not None
        dates = self.first_date + self.ends[-_RECENT_WINDOWS:]
        for starts, due_at_start in ((dates, True), (dates + _DAY, False)):
            month, day = _month_and_day(starts)
            if (day == day[0]).all() and day[0] < _SHORTEST_MONTH:
                return Months(int(np.gcd.reduce(np.diff(month))), self.first_date, starts[-1], due_at_start)
        return self.grid

    @property
    def _has_daily_dates(self) -> bool:
        """Whether the stream has a row for each day, and those have dates."""
        return self.first_date is not None and self.grid.length * self.period_days == 1

    def _months(self) -> Months | None:
        """Return calendar months, if most of the last few windows are whole ones. One may be cut short."""
        if self.first_date is None or self.period_days > 1:
            return None
        ends, lengths = self.ends[-_RUN:], self.lengths[-_RUN:]
        edges = self.first_date + ends + _DAY  # the day after each window
        first_month, first_day = _month_and_day(edges - lengths)
        next_month, next_day = _month_and_day(edges)
        is_whole = (first_day == next_day) & (first_day < _SHORTEST_MONTH)
        by_chance = (lengths == lengths[0]).all() and not is_whole.all()  # as with windows of 13 weeks
        start_on_different_days = len(set(first_day[is_whole])) > 1
        if is_whole.mean() <= 1 / 2 or by_chance or start_on_different_days:
            return None
        months = int(np.gcd.reduce((next_month - first_month)[is_whole]))
        return Months(months, self.first_date, edges[is_whole][-1])

    def _whole_weeks(self) -> Even | None:
        """Return even windows if the last few are all the same whole number of weeks, whatever came before them."""
        length = int(self.lengths[-1])
        is_run = len(self.lengths) >= _RUN and (self.lengths[-_RUN:] == length).all()
        return Even(length, int(self.ends[-1])) if is_run and length * self.period_days % WEEK == 0 else None

    def _commonest_length(self) -> Even:
        """Return even windows of the commonest recent length, which end where most windows of that length do."""
        ends, lengths = self._recent()
        length = int(np.bincount(lengths).argmax())
        commonest_end = int(np.bincount(ends[lengths == length] % length).argmax())
        return Even(length, commonest_end)

    def _open_days(self, closures: Closures) -> Schedule:
        """Infer which days of the week have reports, and return their schedule with the user's closed dates."""
        reports = self.ends
        short = self.lengths <= WEEK  # A longer window is an outage, and says nothing of the days of the week.
        pairs = zip(self.ends[short], self.lengths[short], strict=True)
        skipped = np.array([day for end, length in pairs for day in range(end - length + 1, end)], dtype=np.int64)
        days = np.union1d(reports, skipped)
        first_day = 0 if self.first_date is None else int(self.first_date.astype(np.int64))

        closed = []
        for position in range(WEEK):
            weekday = None if self.first_date is None else pd.Timestamp(self.first_date + position * _DAY).weekday()
            was_skipped = np.isin(days[days % WEEK == position], skipped)
            if _is_closed(was_skipped, weekday, closures):
                closed.append(position)
        holidays = tuple(date - first_day for date in closures.dates if date - first_day not in reports)
        open_days = [position for position in range(WEEK) if position not in closed]
        if len(open_days) == 1:
            return Even(WEEK, open_days[0])
        has_later_holiday = max(holidays, default=-1) > self.ends[-1]
        return OpenDays(tuple(closed), holidays) if open_days and (closed or has_later_holiday) else self.grid

    def _recent(self) -> tuple[Ints, Ints]:
        """Return the ends and the lengths of the recent windows, by which a schedule is judged."""
        n_lately = np.count_nonzero((self.ends[-1] - self.ends) * self.period_days < _RECENT_DAYS)
        n_recent = max(int(n_lately), _RECENT_WINDOWS)
        return self.ends[-n_recent:], self.lengths[-n_recent:]

    def _share_explained(self, schedule: Schedule) -> float:
        """Return the share of the recent windows that are exactly windows of the schedule."""
        ends, lengths = self._recent()
        due = schedule.ends(int(ends[0] - lengths[0]) - 1, int(ends[-1]) + 1).tolist()
        expected = set(pairwise(due))
        return float(np.mean([window in expected for window in zip(ends - lengths, ends, strict=True)]))


def _is_closed(was_skipped: Marks, weekday: int | None, closures: Closures) -> bool:
    """Return whether a day of the week is closed.

    `was_skipped` says, for each week in order, whether that day's events were reported with a later day's.
    """
    if weekday in closures.weekdays:  # The user's word holds, unless reports on that day have plainly resumed.
        return len(was_skipped) < 2 or bool(was_skipped[-_RUN:].any())
    if len(was_skipped) < 2:  # One gap is no pattern, unless it is the only weekend that the data have.
        return bool(was_skipped.any()) and weekday is not None and weekday >= _SATURDAY
    # It is closed if it was skipped in each of the last few weeks, or in all but one of twice as many.
    has_one_exception = len(was_skipped) > _RUN and np.count_nonzero(~was_skipped[-2 * _RUN :]) == 1
    return bool(was_skipped[-_RUN:].all()) or has_one_exception


def _month_and_day(dates: NDArray[np.datetime64] | np.datetime64) -> tuple[Ints, Ints]:
    """Return the months since 1970, and the days since the first of the month."""
    days: Any = np.asarray(dates)
    months = days.astype("datetime64[M]")
    return months.astype(np.int64), (days - months).astype(np.int64)
