"""The times that a backtest forecasts from."""

import math
from typing import Any

import numpy as np
import pandas as pd

from lawpal_stan._base import arguments
from lawpal_stan._problem.timeline import Timeline
from lawpal_stan._studies.backtest.baselines import FEWEST_COUNTS
from lawpal_stan.errors import DataError, LawpalError

_SHORTEST_PAST = 21  # days


def chosen_origins(timeline: Timeline, horizon: int, origins: Any) -> list[int]:
    """As the number of periods that each fit sees."""
    if isinstance(origins, str) or np.iterable(origins):
        chosen = {_period(timeline, label) + 1 for label in ([origins] if isinstance(origins, str) else origins)}
        if not chosen:
            raise LawpalError("origins: list at least one, or give their number.")
        return sorted(chosen)
    number = arguments.whole(origins, "origins", 1, 10**5)
    earliest = max(math.ceil(_SHORTEST_PAST / timeline.period_days), FEWEST_COUNTS * max(timeline.strides))
    if (latest := timeline.n_periods - horizon) < earliest:
        raise DataError(
            f"There are {timeline.n_periods} periods of data, too few for {earliest} to fit and {horizon} to forecast. "
            "Shorten the horizon, or list the origins."
        )
    week = max(7 // timeline.period_days, 1)
    spacing = max((latest - earliest) // max(number - 1, 1) // week, 1) * week
    return sorted(range(latest, earliest - 1, -spacing)[:number])


def chosen_dates(published: pd.DatetimeIndex, last: pd.Timestamp, origins: Any) -> list[pd.Timestamp]:
    """For vintages: the days on which forecasts are made. A number takes those of vintages, evenly up to `last`."""
    if isinstance(origins, str) or np.iterable(origins):
        dates = {arguments.date(arguments.plain(label, "origins"), "origins") for label in arguments.several(origins)}
        if not dates:
            raise LawpalError("origins: list at least one, or give their number.")
        return sorted(map(pd.Timestamp, dates))
    number, usable = arguments.whole(origins, "origins", 1, 10**5), published[published <= last]
    if usable.empty:
        raise DataError(
            f"The first vintage is of {published[0]:%Y-%m-%d}, too late to leave a whole horizon of counts. "
            "Shorten the horizon, or list the origins."
        )
    return sorted(usable[np.unique(np.linspace(len(usable) - 1, 0, number).round().astype(int))])


def _period(timeline: Timeline, label: Any) -> int:
    label = arguments.plain(label, "origins")
    label = pd.Timestamp(arguments.date(label, "origins")) if timeline.dated else arguments.real(label, "origins")
    if label not in timeline.index[:-1]:
        raise DataError(
            f"origins: {str(label).removesuffix(' 00:00:00')} is not a period of the data with a later one to score. "
            f"They run from {timeline.label(0)} to {timeline.label(-1)}, every {timeline.period_days} day(s)."
        )
    return int(timeline.index.get_loc(label))
