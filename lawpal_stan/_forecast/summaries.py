"""Numbers from the paths of a forecast: quantiles, the peak, the chance of passing a threshold, paired differences."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lawpal_stan._base import arguments
from lawpal_stan._base.arrays import Floats
from lawpal_stan._forecast.series import Series, has_counts, infection_flows, one_arm, pick, strata, streams
from lawpal_stan.errors import LawpalError

#: The label of the sum over strata.
TOTAL = "all strata"
#: The 23 levels that the hubs ask for.
HUB_LEVELS = (0.01, 0.025, *(round(0.05 * step, 2) for step in range(1, 20)), 0.975, 0.99)

_EDGE_DAYS = 7  # Counts are noisy, so a path that is still rising may be highest a few days before its end.
_WORTH_SAYING = 0.05


def path_quantiles(paths: Any, levels: Any) -> Floats:
    """Along the first axis. Each is a value that some path takes, so the quantiles of counts are whole."""
    return np.quantile(paths, levels, axis=0, method="inverted_cdf")


def checked_levels(levels: Any) -> list[float]:
    checked = sorted({arguments.real(level, "levels") for level in np.ravel(levels).tolist()})
    if not checked or checked[0] <= 0 or checked[-1] >= 1:
        raise LawpalError(f"levels: expected numbers between 0 and 1, not {arguments.shown(levels)}.")
    return checked


def _median_and_interval(probability: float) -> list[float]:
    if not 0 < arguments.real(probability, "probability") < 1:
        raise LawpalError(f"probability: expected a number between 0 and 1, not {probability}.")
    return [0.5, (1 - probability) / 2, (1 + probability) / 2]


def quantiles(forecast: xr.Dataset, levels: Sequence[float] = (0.05, 0.25, 0.5, 0.75, 0.95)) -> pd.DataFrame:
    """Quantiles of each stream. Each is a value that some path takes, so those of counts are whole.

    Args:
        forecast: From `fit.forecast`, or one arm of a scenario.
        levels: Numbers between 0 and 1.

    Returns:
        A row for each stream, stratum and period, and a column for each level. The total is "all strata".

    Example:
        >>> lp.forecasts.quantiles(fit.forecast(14), [0.05, 0.5, 0.95]).loc["cases"]
    """
    checked, tables = checked_levels(levels), {}
    for name in counted_streams(one_arm(forecast)):
        for stratum in strata(forecast, name):
            paths = pick(forecast, name, stratum).paths
            columns = [f"{100 * level:g}%" for level in checked]
            tables[name, stratum or TOTAL] = pd.DataFrame(
                path_quantiles(paths, checked).T, paths.indexes["time"], columns
            )
    table = pd.concat(tables, names=["stream", "stratum"]).convert_dtypes()
    return table if "stratum" in forecast.dims else table.droplevel("stratum")


def counted_streams(forecast: xr.Dataset) -> list[str]:
    """The streams that have a count in the forecast, or else all of them, for `pick` to refuse."""
    return [name for name in streams(forecast) if has_counts(forecast, name)] or streams(forecast)


@dataclass(frozen=True)
class Peak:
    """The highest value of each path, the past included. Print it for a sentence.

    Attributes:
        name: The stream, compartment or flow.
        size: The median, and the ends of the interval.
        time: Likewise: dates, or the numbers of periods.
        probability: That of the intervals.
        past: The chance that the peak came before the forecast starts.
        edge: The chance that it lies in the forecast's last week, so that the true one may be later and higher.
        is_whole: Whether it is a number of people or events, and not a signal.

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

    def __str__(self) -> str:
        size = [f"{value:,.0f}" if self.is_whole or abs(value) >= 100 else f"{value:.3g}" for value in self.size]
        time = [f"{value:%Y-%m-%d}" if isinstance(value, pd.Timestamp) else f"period {value}" for value in self.time]
        size_text, time_text = (
            middle if low == high else f"{middle} ({self.probability:.0%} interval {low} to {high})"
            for middle, low, high in (size, time)
        )
        sentences = [f"Peak of {self.name}: {size_text}, at {time_text}."]
        if self.past >= _WORTH_SAYING:
            sentences.append(f"It is already past in {self.past:.0%} of the paths.")
        if self.edge >= _WORTH_SAYING:
            sentences.append(
                f"In {self.edge:.0%} of the paths it lies at the end of the forecast, so the true peak may be later "
                "and higher: forecast more periods."
            )
        return " ".join(sentences)


def peak(forecast: xr.Dataset, of: str | None = None, *, stratum: str | None = None, probability: float = 0.9) -> Peak:
    """The size and time of the highest value, past or to come.

    Args:
        forecast: From `fit.forecast`, or one arm of a scenario.
        of: A stream, a compartment or a flow. By default, the first stream.
        stratum: One stratum. By default they are added up, path by path.
        probability: That of the intervals.

    Returns:
        The peak, which prints as a sentence.

    Example:
        >>> print(lp.forecasts.peak(fit.forecast(60), "I"))
    """
    series, levels = pick(one_arm(forecast), of, stratum), _median_and_interval(probability)
    future = series.paths.indexes["time"]
    past = series.past.isel(time=series.past.indexes["time"] < future[0]).fillna(-np.inf)
    n_past = past.sizes["time"]
    whole = np.hstack([np.broadcast_to(past, (len(series.paths), n_past)), series.paths])
    highest, times = whole.argmax(axis=1), past.indexes["time"].append(future)
    n_edge = min(math.ceil(_EDGE_DAYS / series.window_days), len(future))
    return Peak(
        name=series.name if stratum is None else f"{series.name} in {stratum}",
        size=tuple(path_quantiles(whole.max(axis=1), levels).tolist()),
        time=tuple(times[path_quantiles(highest, levels)].tolist()),
        probability=probability,
        past=float(np.mean(highest < n_past)),
        edge=float(np.mean(highest >= len(times) - n_edge)),
        is_whole=series.is_whole,
    )


def chance_above(
    forecast: xr.Dataset, threshold: float, of: str | None = None, *, stratum: str | None = None
) -> pd.DataFrame:
    """The chance of a value above a threshold.

    Args:
        forecast: From `fit.forecast`, or one arm of a scenario.
        threshold: The value to pass.
        of: A stream, a compartment or a flow. By default, the first stream.
        stratum: One stratum. By default they are added up, path by path.

    Returns:
        For each period, the chance `then`, and `by_then` in any period of the forecast so far.

    Example:
        >>> lp.forecasts.chance_above(fit.forecast(28), 600, "I")["by_then"].iloc[-1]
    """
    paths = pick(one_arm(forecast), of, stratum).paths
    above = paths.to_numpy() > arguments.real(threshold, "threshold")
    chances = {"then": above.mean(axis=0), "by_then": np.logical_or.accumulate(above, axis=1).mean(axis=0)}
    return pd.DataFrame(chances, paths.indexes["time"])


def difference(scenario: xr.Dataset, *, stratum: str | None = None, probability: float = 0.9) -> pd.DataFrame:
    """What a scenario changes: in the total of the infections, of each stream and of each flow, over its periods.

    Prevalence has a peak in place of a total. `baseline`, `scenario` and `difference` are medians, and `lower` and
    `upper` bound the paired difference. `chance_fewer` is the share of pairs in which the scenario has fewer.

    Args:
        scenario: Both arms, from `fit.scenario`.
        stratum: One stratum. By default they are added up. A stream that cannot be given so is left out.
        probability: That of the interval.

    Returns:
        A row for each quantity.

    Example:
        >>> lp.forecasts.difference(fit.scenario({"beta": "0.7 * beta"}, periods=28)).loc["infections"]
    """
    levels, counted = _median_and_interval(probability), [s for s in streams(scenario) if has_counts(scenario, s)]
    if scenario.sizes.get("arm") != 2:
        raise LawpalError("A difference needs both arms, as fit.scenario returns them.")
    if stratum not in strata(scenario, "compartments"):
        pick(scenario, None, stratum)  # which names the mistake
    counted, rows, all_whole = [name for name in counted if stratum in strata(scenario, name)], {}, True
    for name in [*["infections"] * bool(infection_flows(scenario)), *counted, *scenario.indexes["flow"]]:
        series = pick(scenario, name, stratum)
        all_whole &= series.is_whole
        baseline, changed = (_overall(scenario, series, arm) for arm in ("baseline", "scenario"))
        sizes = [
            *(path_quantiles(arm, 0.5) for arm in (baseline, changed)),
            *path_quantiles(changed - baseline, levels),
        ]
        label = f"peak of {name}" if series.is_level else name
        rows[label] = [*(np.rint(sizes) if series.is_whole else sizes), np.mean(changed < baseline)]
    columns = ["baseline", "scenario", "difference", "lower", "upper", "chance_fewer"]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("quantity")
    return table.astype(dict.fromkeys(columns[:-1], np.int64)) if all_whole else table


def _overall(scenario: xr.Dataset, series: Series, arm: str) -> Floats:
    paths = series.paths.sel(arm=arm)
    if series.is_level:
        return paths.max("time").to_numpy()
    windows = scenario[f"{series.name}_days"] / series.window_days if series.is_stream else 1  # undoes `pick`'s scaling
    return (paths * windows).sum("time").to_numpy()
