"""The figures of a simulation-based calibration, with a panel for each parameter."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from lawpal_stan._views.plots import style

# The probability of the grey band, for each bar or level taken alone. A figure has dozens of those, so with a 90% or
# 95% band some would fall outside it by chance.
_BAND = 0.99
_CALIBRATED = f"{_BAND:.0%} range if calibrated"


def plot_ranks(counts: pd.DataFrame) -> Figure:
    """Draw histograms of the truth's rank. `counts` has a row for each bin, and a column for each parameter."""
    figure, axes = style.grid(counts.shape[1])
    edges = np.linspace(0, 1, len(counts) + 1)
    for ax, (name, heights) in zip(axes, counts.items(), strict=True):
        band = stats.binom.interval(_BAND, heights.sum(), 1 / len(counts))
        ax.axhspan(*band, color=style.RULE, linewidth=0, label=_CALIBRATED)
        ax.bar(edges[:-1], heights, np.diff(edges), align="edge", color=style.MODEL, alpha=0.7, edgecolor="white")
        ax.set_xlim(0, 1)
        ax.set_xlabel("rank of the truth", fontsize=9, color=style.INK)
        style.heading(ax, str(name))
    return style.legend(figure)


def plot_coverage(coverage: pd.DataFrame, fits: int) -> Figure:
    """Draw how often intervals held the truth, out of so many `fits`.

    `coverage` has a row for each probability of the interval, and a column for each parameter.
    """
    figure, axes = style.grid(coverage.shape[1])
    levels = coverage.index.to_numpy()
    band = np.array(stats.binom.interval(_BAND, fits, levels)) / fits
    for ax, (name, shares) in zip(axes, coverage.items(), strict=True):
        ax.fill_between(levels, *band, color=style.RULE, linewidth=0, label=_CALIBRATED)
        ax.plot(levels, shares, color=style.MODEL, label="share that held the truth")
        ax.set(xlim=(0, 1), ylim=(0, 1.02))
        ax.set_xlabel("probability of the interval", fontsize=9, color=style.INK)
        style.heading(ax, str(name))
    return style.legend(figure)
