"""Choosing a backtest's origins, which are the times that it forecasts from."""

import math
from typing import Any

import numpy as np
import pandas as pd

from lawpal_stan._base import arguments
from lawpal_stan._problem.periods import Periods
from lawpal_stan._problem.timeline import Timeline
from lawpal_stan._studies.backtest.baselines import FEWEST_COUNTS
from lawpal_stan.errors import DataError, LawpalError

# The least data that a chosen origin leaves to fit. It is a judgement: a fit to less says more about the priors than
# about the model, and asking for more leaves fewer origins.
_SHORTEST_PAST_DAYS = 21


def chosen_origins(timeline: Timeline, horizon: int, origins: Any) -> list[int]:
    """Return the origins in order, each as the number of the timeline's rows that its fit sees.

    `origins` is the user's argument: a list of dates or of periods' numbers, or the most origins to choose.
    """
    periods = Periods(timeline)
    if isinstance(origins, str) or np.iterable(origins):
        chosen = {_rows_up_to(periods, label) for label in arguments.several(origins)}
        if not chosen:
            raise LawpalError("origins: list at least one, or give their number.")
        return sorted(chosen)
    number = arguments.whole(origins, "origins", 1, 10**5)
    edges = periods.edges
    longest_window = max(timeline.schedule(stream).usual for stream in range(len(timeline.strides)))
    fewest_periods = round(FEWEST_COUNTS * longest_window / periods.schedule.usual)
    earliest = max(math.ceil(_SHORTEST_PAST_DAYS / periods.usual_days), fewest_periods)
    n_periods = len(edges) - 1
    latest = n_periods - horizon
    if latest < earliest:
        raise DataError(
            f"There are {n_periods} periods of data, too few for {earliest} to fit and {horizon} to forecast. "
            "Shorten the horizon, or list the origins."
        )
    # Origins are whole weeks apart, so that each horizon always falls on the same day of the week.
    week = max(7 // periods.usual_days, 1)
    widest_spacing = (latest - earliest) // max(number - 1, 1)
    spacing = max(widest_spacing // week, 1) * week
    return sorted(int(edges[seen]) for seen in range(latest, earliest - 1, -spacing)[:number])


def chosen_dates(published: pd.DatetimeIndex, last: pd.Timestamp, origins: Any) -> list[pd.Timestamp]:
    """Return the origins for a table of vintages, as the days on which forecasts are made.

    If `origins` is a number, they are spread evenly over the days of publication up to `last`.
    """
    if isinstance(origins, str) or np.iterable(origins):
        dates = {arguments.date(arguments.plain(label, "origins"), "origins") for label in arguments.several(origins)}
        if not dates:
            raise LawpalError("origins: list at least one, or give their number.")
        return sorted(map(pd.Timestamp, dates))
    number = arguments.whole(origins, "origins", 1, 10**5)
    usable = published[published <= last]
    if usable.empty:
        raise DataError(
            f"The first vintage is of {published[0]:%Y-%m-%d}, too late to leave a whole horizon of counts. "
            "Shorten the horizon, or list the origins."
        )
    positions = np.linspace(len(usable) - 1, 0, number).round().astype(int)  # backwards, so that one origin is the last
    return sorted(usable[np.unique(positions)])


def _rows_up_to(periods: Periods, label: Any) -> int:
    """Return the number of rows up to the end of the period that a user named. It must not be the last period.

    A period that has several rows, as a month has, may be named by any of them.
    """
    timeline, label = periods.timeline, arguments.plain(label, "origins")
    label = pd.Timestamp(arguments.date(label, "origins")) if timeline.dated else arguments.real(label, "origins")
    if label not in timeline.index[: periods.edges[-2]]:
        spacing = f"every {timeline.period_days} day(s)" if periods.are_rows else f"by the {periods.name}"
        raise DataError(
            f"origins: {str(label).removesuffix(' 00:00:00')} is not a period of the data with a later one to score. "
            f"They run from {timeline.label(0)} to {timeline.label(-1)}, {spacing}."
        )
    return int(periods.edges[periods.edges > timeline.index.get_loc(label)][0])
