"""Plots of one-step predictions, which predict each count from the counts before it, and of their residuals.

A residual is also called a score. Under a true model, the scores have a standard normal distribution.
"""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lawpal_stan._views.plots import counts, style

_HIGHEST_SCORE = 4  # where the heat map's colours are deepest; a true model passes it once in 16,000 counts
_USUAL_SCORE = 1.645  # Under a true model, 90% of the scores are within this distance of zero.
_MOST_NAMED = 15  # strata named on the heat map's axis, so that the names do not overlap


def predictions(
    observed: xr.Dataset,
    quantiles: xr.Dataset,
    outliers: xr.Dataset,
    shown: Sequence[style.Panel],
    units: counts.Units,
    log: bool,
) -> Figure:
    """Draw the counts over the bands of their predictions.

    `quantiles` has each of `style.QUANTILES` along its first dimension. `outliers` is NaN except at the outliers.
    """
    figure, axes = style.grid(len(shown), style.columns_for(shown))
    for ax, panel in zip(axes, shown, strict=True):
        series = panel.of(observed)
        style.ribbons(ax, series["time"].to_numpy(), panel.of(quantiles).to_numpy())
        style.points(ax, series)
        _ring(ax, panel.of(outliers))
        style.count_scale(ax, log, series)
        style.finish(ax, panel.title, series, counts.unit(series, units))
        style.keep_readable(ax, series.to_numpy())
    style.align(axes)
    return style.legend(figure)


def by_series(scores: xr.Dataset, outliers: xr.Dataset, shown: Sequence[style.Panel]) -> Figure:
    """Draw the scores of each stream and stratum as points, over the band that should hold 90% of them."""
    figure, axes = style.grid(len(shown), style.columns_for(shown), height=2)
    for ax, panel in zip(axes, shown, strict=True):
        series = panel.of(scores)
        ax.axhspan(
            -_USUAL_SCORE, _USUAL_SCORE, alpha=0.18, label="90% under a true model", color=style.MODEL, linewidth=0
        )
        ax.axhline(0, color=style.MODEL, linewidth=0.8)
        style.points(ax, series, "residual")
        _ring(ax, series.sel(time=panel.of(outliers)["time"]))
        style.finish(ax, panel.title, series, "standard deviations")
    style.align(axes)
    return style.legend(figure)


def by_stratum(scores: xr.Dataset, streams: Sequence[str]) -> Figure:
    """Draw each stream's scores as a heat map with a row for each stratum. An error common to all forms a stripe."""
    figure, axes = style.grid(len(streams), 1, height=3.6)
    for ax, name in zip(axes, streams, strict=True):
        table = scores[name].dropna("time", how="all").transpose("stratum", "time")
        rows = np.arange(len(table))
        ax.pcolormesh(table["time"], rows, table, cmap="RdBu_r", vmin=-_HIGHEST_SCORE, vmax=_HIGHEST_SCORE)
        named = rows[:: math.ceil(len(rows) / _MOST_NAMED)]
        ax.set_yticks(named, [style.plain(stratum) for stratum in pd.Index(table["stratum"])[named]])
        ax.invert_yaxis()
        style.heading(
            ax, f"{name}: red above the prediction, and blue below, deepest at {_HIGHEST_SCORE} standard deviations"
        )
        style.time_axis(ax, table)
    return figure


def _ring(ax: Axes, marked: xr.DataArray) -> None:
    if marked.size:
        ax.plot(marked["time"], marked, "o", color=style.INK, fillstyle="none", markersize=9, label="outlier", zorder=4)
