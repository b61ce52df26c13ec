"""Plots that diagnose the sampler: traces, ranks, pairs and energy.

Most take `Entries`, a dict from each label to its draws on (chain, draw). Where they take `diverging`, that says which
draws diverged, on the same dimensions.

ArviZ has all of these plots, and users can call it on `Fit.idata`. But it takes seconds to import and to draw, and
every report needs them. So they are drawn here, except for the rank plot, which uses ArviZ for its statistical test.
"""

import math

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lawpal_stan._inference.convergence import LOWEST_BFMI, bfmi, mixing_table
from lawpal_stan._views.plots import style
from lawpal_stan._views.plots.parameters import Entries, histogram
from lawpal_stan.errors import LawpalError, option

# These limits are judgements, which trade detail against the time to draw and the room on a page.
_MOST_DRAWN = 500  # draws from each chain, in a trace or a pair plot
_FEWEST_RANKED, _MOST_RANKED = 25, 100  # draws from each chain, in a rank plot
_MOST_PAIRED = 10  # entries in a pair plot, which then has 45 panels
_MOST_COMPARED = 200  # entries whose correlations are computed, to choose those for a pair plot
_TRACE_COLUMNS, _RANK_COLUMNS = 3, 4


def worst_mixing(entries: Entries, ess: dict[str, float], most: int) -> Entries:
    """Keep the `most` entries with the smallest effective sample size, in their original order."""
    worst = sorted(entries, key=lambda label: np.nan_to_num(ess.get(label, np.inf)))[:most]
    return {label: draws for label, draws in entries.items() if label in worst}


def most_correlated(entries: Entries, most: int) -> Entries:
    """Keep the `most` entries that have the strongest rank correlation with some other entry.

    Among very many entries, only the scalar parameters and an evenly spaced subset of the rest are compared.
    """
    if len(entries) <= most:
        return entries
    scalars = [label for label in entries if "[" not in label]
    evenly_spaced = list(entries)[:: math.ceil(len(entries) / _MOST_COMPARED)]
    labels = list(dict.fromkeys([*scalars, *evenly_spaced]))
    thinned = _thinned(entries)
    values = np.array([entries[label][:, thinned].ravel() for label in labels])
    ranks = values.argsort().argsort()  # Sorting the order gives each value's rank.
    strongest = np.abs(np.corrcoef(ranks) - np.eye(len(ranks))).max(axis=1)
    kept = {labels[at] for at in np.argsort(-strongest, kind="stable")[:most]}
    return {label: draws for label, draws in entries.items() if label in kept}


def trace(entries: Entries, diverging: np.ndarray) -> Figure:
    """Draw each entry's chains against the number of the draw, with a tick below wherever one diverged."""
    figure, axes = style.grid(len(entries), min(len(entries), _TRACE_COLUMNS), height=1.4)
    thinned = _thinned(entries)
    divergent = np.flatnonzero(diverging.any(axis=0))
    lowest_panels = axes[-_TRACE_COLUMNS:]
    for ax, (label, draws) in zip(axes, entries.items(), strict=True):
        ax.set_prop_cycle(color=style.PALETTE)
        ax.plot(thinned, draws[:, thinned].T, linewidth=0.5)
        if divergent.size:
            bottom = np.zeros(len(divergent))
            ax.plot(divergent, bottom, "|", color=style.INK, markersize=9, transform=ax.get_xaxis_transform())
        ax.margins(x=0.01)
        ax.locator_params(nbins=3)
        if ax not in lowest_panels:
            ax.set_xticks([])
        style.heading(ax, label)
    return figure


def pairs(entries: Entries, diverging: np.ndarray) -> Figure:
    """Draw a triangle of scatter plots, one for each pair of entries, with divergent draws in another colour."""
    if not 2 <= len(entries) <= _MOST_PAIRED:
        raise LawpalError(f"parameters: a pair plot takes from 2 to {_MOST_PAIRED} numbers, not {len(entries)}.")
    labels, thinned = list(entries), _thinned(entries)
    side = len(entries) - 1
    figure = style.sheet(min(1.6 * len(entries), style.PAGE_WIDTH))
    cells = figure.add_gridspec(side, side)
    for row, y_label in enumerate(labels[1:]):
        for column, x_label in enumerate(labels[: row + 1]):
            ax = style.tidy(figure.add_subplot(cells[row, column]))
            x, y = entries[x_label], entries[y_label]
            x_shown, y_shown = x[:, thinned].ravel(), y[:, thinned].ravel()
            ax.plot(x_shown, y_shown, "o", color=style.MODEL, markersize=2.2, alpha=0.3, mew=0)
            ax.plot(x[diverging], y[diverging], "o", color=style.DATA, markersize=4, mew=0)
            ax.locator_params(nbins=3)
            at_left, at_bottom = column == 0, row == side - 1
            ax.tick_params(labelleft=at_left, labelbottom=at_bottom)
            if at_bottom:
                ax.set_xlabel(style.plain(x_label), fontsize=9, color=style.INK)
            if at_left:
                ax.set_ylabel(style.plain(y_label), fontsize=9, color=style.INK)
    return figure


def energy(stats: xr.Dataset) -> Figure:
    """Draw the energy diagnostics of NUTS: each chain's BFMI, and the spread of the energy beside that of its steps.

    BFMI is the Bayesian fraction of missing information. It is low where the steps are too small to explore the energy.
    """
    if "energy" not in stats:
        raise LawpalError(
            f"Only a fit with {option('method', 'nuts')} has energies to plot. Use plot_trace or plot_rank."
        )
    energies = stats["energy"].to_numpy()
    figure, (left, right) = style.grid(2, 2, height=2.2)
    left.plot(np.arange(len(energies)), bfmi(energies), "o", color=style.MODEL)
    left.axhline(LOWEST_BFMI, color=style.INK, linewidth=0.8, linestyle="--")
    left.set(ylim=(0, 1.15 * max(left.dataLim.y1, 1)), xlim=(-0.5, len(energies) - 0.5))
    left.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    left.set_xlabel("chain", fontsize=9, color=style.INK)
    style.heading(left, "BFMI")
    centred = energies - energies.mean(axis=1, keepdims=True)
    limit = 4 * centred.std() or 1
    histogram(right, centred.ravel(), -limit, limit, fill=True, color=style.MODEL, alpha=0.6, label="marginal")
    histogram(right, np.diff(energies).ravel(), -limit, limit, color=style.DATA, linewidth=1.3, label="transition")
    right.set_yticks([])
    style.heading(right, "Energy")
    return style.legend(figure)


def rank(entries: Entries) -> Figure:
    """Draw ArviZ's rank plot, which shows whether each chain's draws are spread evenly among those of all chains.

    Its test assumes independent draws, so they are first thinned to about the effective sample size.
    """
    import arviz_plots

    if (chains := len(next(iter(entries.values())))) < 2:
        raise LawpalError(f"A rank plot compares chains, and this fit has only one. Fit with {option('chains', 4)}.")
    style.check_panels(len(entries))
    ess_per_chain = mixing_table(entries)["ess_bulk"].fillna(0).min() / chains
    thinned = _thinned(entries, int(np.clip(ess_per_chain, _FEWEST_RANKED, _MOST_RANKED)))
    # A name in a DataTree cannot contain "/", so that is replaced by the division sign that looks like it.
    draws = {
        style.plain(label).replace("/", "∕"): (("chain", "draw"), values[:, thinned])
        for label, values in entries.items()
    }
    height = 1.4 * math.ceil(len(entries) / _RANK_COLUMNS) + 0.3
    plot = arviz_plots.plot_rank(
        xr.DataTree.from_dict({"posterior": xr.Dataset(draws, {"chain": np.arange(chains), "draw": thinned})}),
        backend="matplotlib",
        # ArviZ 0.8's envelope for several chains is slow, and fills the whole panel. That for one is slightly generous.
        stats={"ecdf_pit": {"n_chains": 1}},
        col_wrap=_RANK_COLUMNS,
        color=list(style.PALETTE),
        visuals={"xlabel": False},
        figure_kwargs={"figsize": (style.PAGE_WIDTH, height), "FigureClass": style.Sheet},
    )
    figure: Figure = plot.viz["figure"].item()
    figure.set_layout_engine("constrained")
    for ax in figure.axes:  # Restyle ArviZ's panels to match the other figures.
        ax.set_visible(ax.axison)
        title = ax.get_title()
        ax.set_title("")
        style.tidy(ax).set_title(title, loc="left", fontsize=10, color=style.INK, y=1)
        ax.yaxis.label.set(fontsize=9, color=style.INK)
        ax.locator_params(nbins=4)
        for line in ax.lines:
            line.set_linewidth(1.1)
    return figure


def _thinned(entries: Entries, most: int = _MOST_DRAWN) -> np.ndarray:
    """Return the indices of evenly spaced draws, at most `most` of them for each chain."""
    n_draws = next(iter(entries.values())).shape[1]
    return np.arange(0, n_draws, math.ceil(n_draws / most))
