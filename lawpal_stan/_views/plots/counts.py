"""Predicted counts against observed ones: bands show their size, and single paths show their texture."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lawpal_stan._views.plots import style

#: The streams to draw, each with what it measures if that is not a count.
Units = Mapping[str, str | None]


class Prediction(NamedTuple):
    observed: xr.Dataset  # each stream on (time[, stratum])
    predicted: xr.Dataset  # each stream on (sample, time[, stratum])
    streams: Units


Painter = Callable[[Axes, xr.DataArray, xr.DataArray], None]

_BOLD_PATHS = 2


def paint_bands(ax: Axes, observed: xr.DataArray, predicted: xr.DataArray) -> None:
    style.bands(ax, predicted, "sample")
    style.points(ax, observed)


def paint_spaghetti(ax: Axes, observed: xr.DataArray, predicted: xr.DataArray) -> None:
    """The data are a line like the paths, so that the eye compares like with like."""
    time, paths = predicted["time"].to_numpy(), predicted.to_numpy()
    ax.plot(time, paths.T, color=style.MODEL, alpha=0.16, linewidth=0.7)
    ax.plot(time, paths[:_BOLD_PATHS].T, color=style.MODEL, alpha=0.8, linewidth=0.9, label="predicted paths")
    # The periods with a missing count break the line, and a count between two gaps needs a marker to be seen.
    counts = observed.reindex(time=time).to_numpy()
    present = np.pad(~np.isnan(counts), 1)
    alone = list(present[1:-1] & ~present[:-2] & ~present[2:])
    ax.plot(time, counts, ".-", color=style.DATA, linewidth=1.6, markevery=alone, label="observed")


def predictions(
    columns: Mapping[str, Prediction], paint: Painter, strata: str | Sequence[str] | None, log: bool
) -> Figure:
    """One fit's panels in a grid, under the name "", or several fits in a column each, on the same scale."""
    first = next(iter(columns.values()))
    shown = style.panels(first.predicted, first.streams, strata)
    across = len(columns) if len(columns) > 1 else style.columns_for(shown)
    figure, axes = style.grid(len(shown) * len(columns), across, height=3.2 if len(shown) == 1 < len(columns) else None)
    for row, panel in enumerate(shown):
        beside = axes[row * len(columns) :][: len(columns)]
        for ax, (name, (observed, predicted, _)) in zip(beside, columns.items(), strict=True):
            series = panel.of(predicted)
            paint(ax, panel.of(observed), series)
            style.count_scale(ax, log, panel.of(observed))
            title = f"{name}: {panel.title}" if name and len(shown) > 1 else name or panel.title
            style.finish(ax, title, series, unit(series, first.streams) if ax is beside[0] else "")
        ends = [_range(panel.of(each.observed), panel.of(each.predicted)) for each in columns.values()]
        for ax in beside:
            ax.set_ylim(*np.multiply([np.min(ends), np.max(ends) or 1], 1.5 if log else 1.05))
    style.align(axes)
    return style.legend(figure)


def _range(observed: xr.DataArray, predicted: xr.DataArray) -> tuple[float, float]:
    """Wide enough for zero, the data and the 90% band. One path that explodes must not flatten the rest."""
    values = np.concatenate([[0], observed, np.quantile(predicted, [0.05, 0.95], axis=0).ravel()])
    return np.nanmin(values), np.nanmax(values)


def unit(series: xr.DataArray, units: Units) -> str:
    if measure := units[str(series.name)]:
        return measure
    covered = series[f"{series.name}_days"]
    days = np.unique(covered)
    unit = {1: "daily count", 7: "weekly count"}.get(int(days[0]), "count") if len(days) == 1 else "count"
    return f"{unit},\nat its window's end" if (days > covered.attrs["period_days"]).any() else unit
