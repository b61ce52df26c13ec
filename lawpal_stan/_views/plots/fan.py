"""The fan chart."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from lawpal_stan._base import arguments
from lawpal_stan._forecast.series import Series, pick, strata
from lawpal_stan._forecast.summaries import counted_streams, path_quantiles

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FEWEST_SHOWN = 21  # periods of the past
_MOST_PANELS = 12  # for one quantity

# Matplotlib takes a second to import, which a forecast without a figure should not pay.


def plot(
    forecast: xr.Dataset,
    of: str | Sequence[str] | None = None,
    *,
    stratum: str | None = None,
    threshold: float | None = None,
    history: int | None = None,
) -> Figure:
    """A fan chart of a forecast, or of both arms of a scenario, after the last `history` periods before it.

    Args:
        forecast: From `fit.forecast` or `fit.scenario`.
        of: The streams, compartments or flows to show. By default, every stream.
        stratum: The one to show. By default each has a panel or, if they are more than 12, the total and the most
            populous.
        threshold: Where to draw a line.
        history: By default as many periods as are forecast, and at least 21.

    Returns:
        A Matplotlib figure.

    Example:
        >>> lp.forecasts.plot(fit.forecast(28), threshold=600).savefig("fan.png")
    """
    from lawpal_stan._views.plots import style

    streams, n_periods = counted_streams(forecast), forecast.sizes["time"]
    names = streams if of is None else [of] if isinstance(of, str) else of
    history = max(n_periods, _FEWEST_SHOWN) if history is None else arguments.whole(history, "history", 0, 10**6)
    times = forecast.indexes["filtered_time"].append(forecast.indexes["time"])
    since = times[max(forecast.sizes["filtered_time"] - history, 0)]
    line = None if threshold is None else arguments.real(threshold, "threshold")
    shown = [(pick(forecast, name, place), place) for name in names for place in _places(forecast, name, stratum)]

    figure, axes = style.grid(len(shown))
    for ax, (series, place) in zip(axes, shown, strict=True):
        past = series.past.sel(time=slice(since, None))
        if series.is_stream:
            style.points(ax, past)
        elif past.size:
            ax.plot(past["time"], past.median("sample"), color=style.INK, linewidth=1, label="filtered")
        _fans(ax, series.paths)
        if line is not None:
            ax.axhline(line, color=style.INK, linewidth=0.8, linestyle="--", label="threshold")
        style.finish(ax, style.Panel(series.name, place).title, series.paths, _unit(series))
    return style.legend(figure)


def _places(forecast: xr.Dataset, name: str, stratum: str | None) -> list[str | None]:
    """Each stratum or, where they are too many for a page, any total and the most populous."""
    every = strata(forecast, name)
    if "stratum" in forecast.dims and every == [None]:
        return every
    if stratum or len(every) <= _MOST_PANELS + 1:
        return [stratum] if stratum else [place for place in every if place] or every
    people = forecast["compartments"].isel(arm=0, sample=0, time=0, missing_dims="ignore").sum("compartment")
    return [*[None] * (None in every), *people.to_series().nlargest(_MOST_PANELS).index][:_MOST_PANELS]


def _fans(ax: Axes, paths: xr.DataArray) -> None:
    from lawpal_stan._views.plots import style

    arms = [("median", paths, style.MODEL)]
    if "arm" in paths.dims:
        colours = {"baseline": style.PRIOR, "scenario": style.MODEL}
        arms = [(arm, paths.sel(arm=arm), colours[arm]) for arm in paths.indexes["arm"]]
    for label, arm, colour in arms:
        time, levels = arm["time"].to_numpy(), path_quantiles(arm, style.QUANTILES)
        style.ribbons(ax, time, levels, colour, label)
        if len(time) == 1:  # A band of one period has no width.
            ax.vlines(np.repeat(time, 2), levels[:2, 0], levels[:2:-1, 0], colour, linewidth=8, alpha=0.25)
            ax.plot(time, levels[2], "_", color=colour, markersize=8)


def _unit(series: Series) -> str:
    if series.is_level:
        return "people" if series.is_whole else ""
    return {1: "per day", 7: "per week"}.get(series.window_days, f"per {series.window_days} days")
