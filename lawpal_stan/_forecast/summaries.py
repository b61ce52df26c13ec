"""Summaries of a forecast's paths: quantiles, the peak, the chance of passing a threshold, and a scenario's effect."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lawpal_stan._base import arguments
from lawpal_stan._base.arrays import Floats
from lawpal_stan._forecast.series import (
    ALL_INFECTIONS,
    Series,
    check_stratum,
    has_counts,
    infection_flows,
    one_arm,
    pick,
    strata,
    streams,
)
from lawpal_stan._problem.schedules import REPORT, Even
from lawpal_stan.errors import LawpalError

#: The usual label of the sum over strata. `total_label` gives one that no stratum has.
TOTAL = "all strata"
#: The 23 levels that the hubs ask for.
HUB_LEVELS = (0.01, 0.025, *(round(0.05 * step, 2) for step in range(1, 20)), 0.975, 0.99)

# A peak this close to the end of a forecast may not be the true one: counts are noisy, so a path that is still rising
# can be highest a few days before it ends. A week is a judgement. A longer stretch would cast doubt on more true peaks.
_EDGE_DAYS = 7
# A peak's sentence mentions a caveat that applies to this share of the paths, which is one tail of a 90% interval.
_LEAST_SHARE_MENTIONED = 0.05


def total_label(stratum_names: Collection[str]) -> str:
    """Return the label that tables give to the sum over the strata. It differs from the name of every stratum."""
    label = TOTAL
    while label in stratum_names:
        label += " (total)"
    return label


def path_quantiles(paths: Any, levels: Any) -> Floats:
    """Return quantiles along the first axis. Each is a value that some path takes, so those of counts are whole."""
    return np.quantile(paths, levels, axis=0, method="inverted_cdf")


def checked_levels(levels: Any) -> list[float]:
    """Check the levels of quantiles that the user gave, and return them in order, without repeats."""
    checked = sorted({arguments.real(level, "levels") for level in np.ravel(levels).tolist()})
    if not checked or checked[0] <= 0 or checked[-1] >= 1:
        raise LawpalError(f"levels: expected numbers between 0 and 1, not {arguments.shown(levels)}.")
    return checked


def _median_and_interval(probability: float) -> list[float]:
    """Return the levels of the median, and of the lower and upper end of a central interval."""
    if not 0 < arguments.real(probability, "probability") < 1:
        raise LawpalError(f"probability: expected a number between 0 and 1, not {probability}.")
    return [0.5, (1 - probability) / 2, (1 + probability) / 2]


def quantiles(forecast: xr.Dataset, levels: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95)) -> pd.DataFrame:
    """Tabulate quantiles of each stream. Each is a value that some path takes, so the quantiles of counts are whole.

    Args:
        forecast: The result of `fit.forecast`, or one arm of a scenario.
        levels: The levels of the quantiles, each between 0 and 1.

    Returns:
        A row for each stream, stratum and period, and a column for each level. The total over the strata is labelled
        "all strata", or "all strata (total)" if a stratum has that name.

    Example:
        >>> lp.forecasts.quantiles(fit.forecast(14), [0.05, 0.5, 0.95]).loc["cases"]
    """
    checked = checked_levels(levels)
    columns = [f"{100 * level:g}%" for level in checked]
    tables = {}
    total = total_label(one_arm(forecast).indexes.get("stratum", ()))
    for name in counted_streams(forecast):
        for stratum in strata(forecast, name):
            paths = pick(forecast, name, stratum).paths
            values = path_quantiles(paths, checked).T
            tables[name, stratum or total] = pd.DataFrame(values, index=paths.indexes["time"], columns=columns)
    table = pd.concat(tables, names=["stream", "stratum"]).convert_dtypes()
    return table if "stratum" in forecast.dims else table.droplevel("stratum")


def counted_streams(forecast: xr.Dataset) -> list[str]:
    """Return the streams that have a count within the forecast.

    If none has, all are returned, so that the caller goes on to `pick`, whose error explains what is wrong.
    """
    return [name for name in streams(forecast) if has_counts(forecast, name)] or streams(forecast)


@dataclass(frozen=True)
class Peak:
    """The size and time of an epidemic's peak, from the highest value of each path, the past included.

    Print it for a sentence that sums it up.

    Attributes:
        name: The stream, compartment or flow.
        size: The median of the peak's size, and the lower and upper end of its interval.
        time: The same three for the peak's time, as dates or as the numbers of periods.
        probability: The probability of those intervals.
        past: The share of paths whose peak came before the start of the forecast.
        edge: The share of paths whose peak is in the last week of the forecast. Their true peak may be later and
            higher.
        is_whole: Whether the size is a number of people or events, and not a signal or an amount.
        per: Where counts cover uneven numbers of days, the time to which they were scaled, such as "day".

    Example:
        >>> median, lower, upper = lp.forecasts.peak(fit.forecast(60)).size
    """

    name: str
    size: tuple[float, float, float]
    time: tuple[Any, Any, Any]
    probability: float
    past: float
    edge: float
    is_whole: bool = True
    per: str = ""

    def __str__(self) -> str:
        size = [f"{value:,.0f}" if self.is_whole or abs(value) >= 100 else f"{value:.3g}" for value in self.size]
        time = [f"{value:%Y-%m-%d}" if isinstance(value, pd.Timestamp) else f"period {value}" for value in self.time]
        size_text, time_text = (
            middle if low == high else f"{middle} ({self.probability:.0%} interval {low} to {high})"
            for middle, low, high in (size, time)
        )
        quantity = f"{self.name} per {self.per}" if self.per else self.name
        sentences = [f"Peak of {quantity}: {size_text}, at {time_text}."]
        if self.past >= _LEAST_SHARE_MENTIONED:
            sentences.append(f"It is already past in {self.past:.0%} of the paths.")
        if self.edge >= _LEAST_SHARE_MENTIONED:
            sentences.append(
                f"In {self.edge:.0%} of the paths it lies at the end of the forecast, so the true peak may be later "
                "and higher: forecast more periods."
            )
        return " ".join(sentences)


def peak(forecast: xr.Dataset, of: str | None = None, *, stratum: str | None = None, probability: float = 0.9) -> Peak:
    """Estimate the size and time of the peak, whether it is past or still to come.

    A count that covers more days than usual, such as a Monday's after a closed weekend, is first scaled to the usual
    number.

    Args:
        forecast: The result of `fit.forecast`, or one arm of a scenario.
        of: A stream, a compartment or a flow. The default is the first stream.
        stratum: One stratum. By default the strata are added up within each path.
        probability: The probability of the intervals.

    Returns:
        The peak, which prints as a sentence.

    Example:
        >>> print(lp.forecasts.peak(fit.forecast(60), "I"))
    """
    series = pick(one_arm(forecast), of, stratum).per_usual_window()
    levels = _median_and_interval(probability)
    future = series.paths.indexes["time"]
    # Each path is preceded by the past, in which a missing count can never be the peak.
    past = series.past.isel(time=series.past.indexes["time"] < future[0]).fillna(-np.inf)
    n_past = past.sizes["time"]
    curves = np.hstack([np.broadcast_to(past, (len(series.paths), n_past)), series.paths])
    times = past.indexes["time"].append(future)

    peak_index = curves.argmax(axis=1)
    n_edge = min(math.ceil(_EDGE_DAYS / series.window_days), len(future))
    if series.window == REPORT:  # Windows of uneven length must be counted.
        days_after = series.days.sum() - np.cumsum(series.days)
        n_edge = int(np.count_nonzero(days_after < _EDGE_DAYS))
    return Peak(
        name=series.name if stratum is None else f"{series.name} in {stratum}",
        size=tuple(path_quantiles(curves.max(axis=1), levels).tolist()),
        time=tuple(times[path_quantiles(peak_index, levels)].tolist()),
        probability=probability,
        past=float(np.mean(peak_index < n_past)),
        edge=float(np.mean(peak_index >= len(times) - n_edge)),
        is_whole=series.is_whole,
        per=Even(series.window_days).name(1) if series.window == REPORT else "",
    )


def chance_above(
    forecast: xr.Dataset, threshold: float, of: str | None = None, *, stratum: str | None = None
) -> pd.DataFrame:
    """Estimate the chance that a quantity is above a threshold, in each period of a forecast.

    Args:
        forecast: The result of `fit.forecast`, or one arm of a scenario.
        threshold: The value to exceed.
        of: A stream, a compartment or a flow. The default is the first stream.
        stratum: One stratum. By default the strata are added up within each path.

    Returns:
        A row for each period. `then` is the chance of being above the threshold in that period, and `by_then` is the
        chance of having been above it in any period of the forecast up to that one.

    Example:
        >>> lp.forecasts.chance_above(fit.forecast(28), 600, "I")["by_then"].iloc[-1]
    """
    paths = pick(one_arm(forecast), of, stratum).paths
    above = paths.to_numpy() > arguments.real(threshold, "threshold")
    chances = {"then": above.mean(axis=0), "by_then": np.logical_or.accumulate(above, axis=1).mean(axis=0)}
    return pd.DataFrame(chances, paths.indexes["time"])


def difference(scenario: xr.Dataset, *, stratum: str | None = None, probability: float = 0.9) -> pd.DataFrame:
    """Tabulate how much a scenario changes the infections, each stream and each flow.

    Each quantity is added up over the simulated periods. Prevalence and signals cannot be added up, so their peaks are
    compared instead.

    Args:
        scenario: The result of `fit.scenario`, with both arms.
        stratum: One stratum. By default the strata are added up. A stream is left out if it is not observed in that
            stratum or, by default, if it has no total.
        probability: The probability of the interval.

    Returns:
        A row for each quantity. `baseline` and `scenario` are the medians in each arm. `difference` is the median of
        the scenario minus the baseline within a pair of paths, and `lower` to `upper` is its interval. `chance_fewer`
        is the share of pairs in which the scenario has fewer. A stream that is itself called "infections" has the
        row "infections (stream)".

    Example:
        >>> lp.forecasts.difference(fit.scenario({"beta": "0.7 * beta"}, periods=28)).loc["infections"]
    """
    levels = _median_and_interval(probability)
    stream_names = streams(scenario)
    if scenario.sizes.get("arm") != 2:
        raise LawpalError("A difference needs both arms, as fit.scenario returns them.")
    if stratum not in strata(scenario, "compartments"):
        check_stratum(scenario, stream_names[0], stratum)

    names = [ALL_INFECTIONS] if infection_flows(scenario) else []
    names += [name for name in stream_names if has_counts(scenario, name) and stratum in strata(scenario, name)]
    names += list(scenario.indexes["flow"])
    quantities = [pick(scenario, name, stratum) for name in names]
    rows = {}
    for series in quantities:
        baseline, changed = (_total_or_peak(series, arm) for arm in ("baseline", "scenario"))
        medians = [path_quantiles(baseline, 0.5), path_quantiles(changed, 0.5)]
        sizes = [*medians, *path_quantiles(changed - baseline, levels)]
        rows[_row_label(series, names)] = [*(np.rint(sizes) if series.is_whole else sizes), np.mean(changed < baseline)]

    size_columns = ["baseline", "scenario", "difference", "lower", "upper"]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=[*size_columns, "chance_fewer"])
    if all(series.is_whole for series in quantities):
        table = table.astype(dict.fromkeys(size_columns, np.int64))
    return table.rename_axis("quantity")


def _row_label(series: Series, names: list[str]) -> str:
    """Label a row of `difference`. The row "infections" is always the model's own, whatever the streams are called."""
    if series.is_level:
        return f"peak of {series.name}"
    if series.name == "infections" and ALL_INFECTIONS in names:
        return "infections (stream)"
    return "infections" if series.name == ALL_INFECTIONS else series.name


def _total_or_peak(series: Series, arm: str) -> Floats:
    """Reduce each path of one arm to a number: its total over time or, for a level such as prevalence, its peak."""
    paths = series.paths.sel(arm=arm)
    if series.is_level:
        return paths.max("time").to_numpy()
    return paths.sum("time").to_numpy()
