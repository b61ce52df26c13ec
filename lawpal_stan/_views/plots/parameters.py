"""The plot of each parameter's posterior under its prior, which shows how much the data said about it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lawpal_stan._base.arrays import Floats
from lawpal_stan._description.priors import Prior
from lawpal_stan._inference.convergence import varies
from lawpal_stan._views.plots import style

#: Draws on (chain, draw), by a label such as "beta" or "mu[65+]".
Entries = dict[str, Floats]

_COLUMNS, _BINS = 4, 30


def prior_posterior(posterior: Entries, priors: Mapping[str, Prior | Floats]) -> Figure:
    """Draw a panel for each entry. Its prior is a distribution or, for a derived quantity, an array of draws."""
    figure, axes = style.grid(len(posterior), min(len(posterior), _COLUMNS), height=1.6)
    for ax, (label, draws) in zip(axes, posterior.items(), strict=True):
        style.heading(ax, label)
        ax.set_yticks([])
        ax.spines["left"].set_visible(False)
        ax.xaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5, 10]))
        finite = draws[np.isfinite(draws)]
        if varies(finite.reshape(1, -1)):  # A constant has no density, and its panel stays empty.
            _densities(ax, finite, priors.get(label))
    return style.legend(figure)


def _densities(ax: Axes, draws: Floats, prior: Prior | Floats | None) -> None:
    """Draw a histogram of the draws, without their extreme tails, and the prior as a line."""
    low, high = np.quantile(draws, [0.002, 0.995])
    heights = histogram(ax, draws, low, high, fill=True, color=style.MODEL, alpha=0.6, label="posterior")
    look: dict[str, Any] = {"color": style.INK, "linewidth": 1.1, "label": "prior"}
    if prior is not None:
        # Widen the axis towards the ends of the prior, but by at most the posterior's width on each side. Under a
        # vague prior, the posterior would otherwise shrink to a line.
        ends = prior.quantile([0.005, 0.995]) if isinstance(prior, Prior) else np.nanquantile(prior, [0.005, 0.995])
        low, high = np.clip(ends, [2 * low - high, high], [low, 2 * high - low])
    if isinstance(prior, Prior):
        grid = np.linspace(low, high, 202)[1:-1]  # without the ends, where the density may be infinite
        ax.plot(grid, np.exp(prior.log_density(grid)), **look)
    elif prior is not None and np.isfinite([low, high]).all():
        histogram(ax, prior.ravel(), low, high, baseline=None, **look)
    ax.set_ylim(0, min(ax.get_ylim()[1], 2 * heights.max()))


def histogram(ax: Axes, draws: Floats, low: float, high: float, **look: Any) -> Floats:
    """Draw a histogram from `low` to `high` on the scale of a density, and return the heights of its bars."""
    counts, edges = np.histogram(draws, _BINS, (low, high))
    heights = counts / len(draws) / np.diff(edges)
    ax.stairs(heights, edges, **look)
    return heights
