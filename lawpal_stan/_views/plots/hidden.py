"""Plots of what is not observed: compartments, flows, the reporting probability, and defines that change with time."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from scipy.special import ndtri

from lawpal_stan._filter.hidden_paths import gamma_quantile
from lawpal_stan._views.plots import style

_BAND_EDGES = [f"{100 * share:g}%" for share in style.QUANTILES]


def intervals(
    statistics: xr.Dataset,
    units: Mapping[str, str],
    strata: str | Sequence[str] | None,
    truth: xr.Dataset | None = None,
) -> Figure:
    """Draw a median and bands for each variable named in `units`, which gives the label of its axis.

    The variables are on (statistic, time[, stratum]), as `Fit.filter` returns them. Any `truth` is a dashed line.
    """
    shown = style.panels(statistics, units, strata)
    figure, axes = style.grid(len(shown), style.columns_for(shown), height=2.8 if len(shown) == 1 else None)
    for ax, panel in zip(axes, shown, strict=True):
        series, label = panel.of(statistics).sel(statistic=_BAND_EDGES), units[panel.name]
        style.ribbons(ax, series["time"].to_numpy(), series.to_numpy())
        if truth is not None:
            known = panel.of(truth)
            ax.plot(known["time"], known, color=style.DATA, linewidth=1, linestyle="--", label="truth")
        style.finish(ax, panel.title, series, label)
        # A compartment that hardly empties, such as S, would be a flat line on an axis from zero.
        if label == "people" and ax.dataLim.y0 > 0.5 * ax.dataLim.y1:
            ax.autoscale(axis="y")
        # A probability that passes one half is shown against its whole range.
        if label == "probability" and 0.5 < ax.dataLim.y1 <= 1:
            ax.set_ylim(0, 1.02)
    style.align(axes)
    return style.legend(figure)


def from_moments(
    mean: xr.DataArray, sd: xr.DataArray, highest: float = np.inf, *, signed: bool = False
) -> xr.DataArray:
    """Turn a filter's means and standard deviations into the quantiles that `intervals` draws.

    They are those of a gamma distribution, cut off at `highest`. For a `signed` quantity, such as an effect, they are
    those of a normal distribution.
    """
    centre, spread = mean.to_numpy(), sd.to_numpy()
    edges = [centre + z * spread if signed else gamma_quantile(centre, spread, z) for z in ndtri(style.QUANTILES)]
    quantiles = xr.DataArray(np.minimum(edges, highest), mean.coords, ("statistic", *mean.dims))
    return quantiles.assign_coords(statistic=_BAND_EDGES)
