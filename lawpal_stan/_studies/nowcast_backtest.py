"""Backtests of nowcasts: how well they would have done on earlier days, going by what the counts then became."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from lawpal_stan._base import arguments
from lawpal_stan._base.seeds import repeatable_seed
from lawpal_stan._data import Triangle, read_triangle
from lawpal_stan._forecast.nowcast.nowcaster import LONGEST_DELAY, Nowcaster, as_dates, check_history, days_of
from lawpal_stan._forecast.nowcast.summaries import USUAL_LEVELS, quantile_table
from lawpal_stan._studies.backtest.scores import SCORES, score
from lawpal_stan.errors import DataError, option

_WARM_UP_RELEASES = 8  # An origin that is chosen for the user has at least this many behind it.


def backtest(
    table: Any,
    max_delay: int = 28,
    origins: int | Sequence[Any] = 30,
    *,
    window: int = 1,
    levels: Sequence[float] = USUAL_LEVELS,
    samples: int = 1_000,
    seed: int | None = None,
    holidays: Any = (),
    **options: Any,
) -> pd.DataFrame:
    """Nowcast from earlier days, and score each nowcast against what the count was `max_delay` days after its date.

    Each nowcast is the one that `lp.nowcast` gives with that day as `as_of`, so it sees nothing that came later.

    Args:
        table: The vintages, as for `lp.nowcast`.
        max_delay: As for `lp.nowcast`.
        origins: The days from which to nowcast, or how many of the latest releases to take whose counts have all
            settled.
        window: The number of periods to add up before scoring. A sum is labelled by its last period.
        levels: The levels of the quantiles to include in the table.
        samples: The number of draws in each nowcast.
        seed: The same seed gives the same result. By default it is 0.
        holidays: As for `lp.nowcast`.
        **options: Those of `read_counts`. With `as_of`, the whole backtest ends on that day.

    Returns:
        A row for each `origin`, `stratum` and `time` that was open at the origin and has settled since. `age` is the
        days from that period's date to the origin, `reported` its count then, and `observed` what it became. After the
        quantiles come the scores `crps`, `wis` and `log_crps`, for which lower is better, and whether the 50% and 90%
        intervals held the count. `uncorrected` is the error of `reported`, to compare with `crps` or `wis`.

    Example:
        >>> import pandas as pd
        >>> triangle = pd.DataFrame({"date": pd.date_range("2025-03-01", periods=40), "d0": 50, "d1": 30, "d2": 20})
        >>> scores = lp.nowcasts.backtest(triangle, max_delay=2, origins=3)
        >>> scores.groupby("age")["uncorrected"].mean().tolist()
        [50.0, 20.0]
    """
    max_delay, seed = arguments.whole(max_delay, "max_delay", 1, LONGEST_DELAY), repeatable_seed(seed)
    reading = read_triangle(table, max_delay, options)
    nowcaster = Nowcaster(reading.triangle, holidays)
    triangle = nowcaster.triangle
    window = arguments.whole(window, "window", 1, len(triangle.starts))
    has_settled = triangle.starts + triangle.oldest_age <= triangle.today
    observed = _running_sums(np.where(has_settled[:, None], triangle.settled, np.nan), window)

    parts = []
    for day in _origins(triangle, origins):
        draws, then = nowcaster.draws(day, samples, seed), triangle.as_of(day)
        first_open = int(np.searchsorted(then.starts, day - then.oldest_age, side="right"))
        first = max(first_open - window + 1, 0)
        sums, reported = (_running_sums(each[..., first:, :], window) for each in (draws, then.latest))
        truth = observed[first : len(then.starts)]
        periods, series = np.nonzero(~np.isnan(sums[0] + truth))
        if not len(periods):
            continue
        starts, cells = then.starts[first + periods], (periods, series)
        labels = {
            "origin": as_dates(np.full(len(periods), day)),
            "stratum": np.array(triangle.names)[series],
            "time": as_dates(then.firsts[first + periods]),
            "age": day - starts - triangle.date_age,
            "reported": reported[cells],
            "observed": truth[cells],
        }
        scores = score(truth[cells], sums[:, *cells])[SCORES].assign(uncorrected=np.abs(truth - reported)[cells])
        parts.append(pd.concat([pd.DataFrame(labels), quantile_table(sums[:, *cells], levels), scores], axis=1))
    if not parts:
        raise DataError(
            f"None of the counts that were open at those origins has settled, which takes {max_delay} days. Choose "
            f"earlier origins, or a smaller {option('max_delay')}."
        )
    return pd.concat(parts, ignore_index=True).drop(columns=[] if reading.is_stratified else ["stratum"])


def _running_sums(values: np.ndarray, window: int) -> np.ndarray:
    """Sums on (…, period, series) over the `window` periods that end with each. They are NaN where there are fewer."""
    padding = [(0, 0)] * (values.ndim - 2) + [(window - 1, 0), (0, 0)]
    padded = np.pad(values, padding, constant_values=np.nan)
    if padded.shape[-2] < window:
        return values
    return np.lib.stride_tricks.sliding_window_view(padded, window, axis=-2).sum(axis=-1)


def _origins(triangle: Triangle, origins: Any) -> list[int]:
    if not isinstance(origins, numbers.Real):
        days = np.unique(days_of(origins, "origins"))
        if not len(days) or days[0] < triangle.releases[0] or days[-1] > triangle.today:
            first, last = as_dates(np.array([triangle.releases[0], triangle.today])).strftime("%Y-%m-%d")
            raise DataError(f"origins: give days from {first} to {last}, between which the counts were published.")
        return days.tolist()
    wanted = arguments.whole(origins, "origins", 1, 100_000)
    check_history(triangle)
    first_period = triangle.starts[~np.isnan(triangle.values[:, :-1]).all(axis=(1, 2))][0]
    days = triangle.releases[_WARM_UP_RELEASES:]
    days = days[(days >= first_period + triangle.oldest_age) & (days <= triangle.today - triangle.oldest_age)]
    if not len(days):
        raise DataError(
            "There is too little history for a backtest, which must learn the delay before each origin and see the "
            f"counts settle after it. Give a longer table, or a smaller {option('max_delay')}.",
            code="too_little_history",
        )
    return days[-wanted:].tolist()
