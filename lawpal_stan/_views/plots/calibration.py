"""The figures of a calibration, with a panel for each parameter."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from lawpal_stan._views.plots import style

_BAND = 0.99  # for each bar or level alone; a figure has dozens, so a narrower band would be left by chance
_CALIBRATED = f"{_BAND:.0%} range if calibrated"


def plot_ranks(counts: pd.DataFrame) -> Figure:
    """`counts` has a row for each bin of the ranks."""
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
    """`coverage` has a row for each probability of the interval."""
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
