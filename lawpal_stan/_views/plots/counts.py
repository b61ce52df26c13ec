"""Plots of predicted counts against observed ones.

Bands show how large the predictions are. Single paths, in a spaghetti plot, also show how noisy they are.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lawpal_stan._views.plots import style

#: The streams to draw, each with the label of its vertical axis, or with None if it is a plain count.
Units = Mapping[str, str | None]


class Prediction(NamedTuple):
    """The observed counts of one fit, its predictions of them, and the streams to draw."""

    observed: xr.Dataset  # each stream on (time[, stratum])
    predicted: xr.Dataset  # each stream on (sample, time[, stratum])
    streams: Units


#: A function that fills one panel, given the observed counts and the predicted ones.
Painter = Callable[[Axes, xr.DataArray, xr.DataArray], None]

_BOLD_PATHS = 2  # A few paths are drawn darker than the rest, so that the eye can follow them from end to end.


def paint_bands(ax: Axes, observed: xr.DataArray, predicted: xr.DataArray) -> None:
    """Draw the predictions as a median with bands, and the observed counts as points."""
    style.bands(ax, predicted, "sample")
    style.points(ax, observed)


def paint_spaghetti(ax: Axes, observed: xr.DataArray, predicted: xr.DataArray) -> None:
    """Draw each prediction as a line. The observed counts are a line too, so that their noise is easy to compare."""
    time, paths = predicted["time"].to_numpy(), predicted.to_numpy()
    ax.plot(time, paths.T, color=style.MODEL, alpha=0.16, linewidth=0.7)
    ax.plot(time, paths[:_BOLD_PATHS].T, color=style.MODEL, alpha=0.8, linewidth=0.9, label="predicted paths")
    # The periods with a missing count break the line, and a count between two gaps needs a marker to be seen.
    counts = observed.reindex(time=time).to_numpy()
    present = np.pad(~np.isnan(counts), 1)
    alone = list(present[1:-1] & ~present[:-2] & ~present[2:])
    ax.plot(time, counts, ".-", color=style.DATA, linewidth=1.6, markevery=alone, label="observed")


def predictions(
    columns: Mapping[str, Prediction],
    paint: Painter,
    strata: str | Sequence[str] | None,
    log: bool,
    whole_range: bool = False,
) -> Figure:
    """Draw a panel for each stream and stratum of each named fit.

    Several fits get a column each, and share the scale of each row. One fit, whose name may be "", fills a grid.
    Predictions far above the counts run off the top, unless the `whole_range` is wanted.
    """
    first = next(iter(columns.values()))
    shown = style.panels(first.predicted, first.streams, strata)
    n_fits = len(columns)
    if n_fits == 1:
        figure, axes = style.grid(len(shown), style.columns_for(shown))
    else:
        figure, axes = style.grid(len(shown) * n_fits, n_fits, height=3.2 if len(shown) == 1 else None)

    for row, panel in enumerate(shown):
        row_axes = axes[row * n_fits : (row + 1) * n_fits]
        ranges = []
        for ax, (name, prediction) in zip(row_axes, columns.items(), strict=True):
            observed, predicted = panel.of(prediction.observed), panel.of(prediction.predicted)
            paint(ax, observed, predicted)
            style.count_scale(ax, log, observed)
            title = f"{name}: {panel.title}" if name and len(shown) > 1 else name or panel.title
            style.finish(ax, title, predicted, unit(predicted, first.streams) if ax is row_axes[0] else "")
            ranges.append(_range(observed, predicted))
        margin = 1.5 if log else 1.05
        lowest, highest = np.min(ranges), np.max(ranges) or 1
        counts = np.concatenate([panel.of(prediction.observed) for prediction in columns.values()])
        for ax in row_axes:
            ax.set_ylim(margin * lowest, margin * highest)
            if not whole_range:
                style.keep_readable(ax, counts)
    style.align(axes)
    return style.legend(figure)


def _range(observed: xr.DataArray, predicted: xr.DataArray) -> tuple[float, float]:
    """Return the range that holds zero, the counts and the 90% band. An extreme path may leave it."""
    values = np.concatenate([[0], observed, np.quantile(predicted, [0.05, 0.95], axis=0).ravel()])
    return np.nanmin(values), np.nanmax(values)


def unit(series: xr.DataArray, units: Units) -> str:
    """Return the label of a stream's vertical axis, such as "weekly count"."""
    if measure := units[str(series.name)]:
        return measure
    window_days = series[f"{series.name}_days"]
    lengths = np.unique(window_days)
    label = {1: "daily count", 7: "weekly count"}.get(int(lengths[0]), "count") if len(lengths) == 1 else "count"
    spans_several_periods = (lengths > window_days.attrs["period_days"]).any()
    return f"{label},\nat its window's end" if spans_several_periods else label
