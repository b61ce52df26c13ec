"""How the sampler fared. Each function takes a dict from a label to its draws on (chain, draw).

ArviZ has all of these, and `Fit.idata` serves it. But it takes seconds to import and to draw, and every report needs
them, so only the rank plot, with its test, is ArviZ's.
"""

import math

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lawpal_stan._posterior.diagnosis import LOWEST_BFMI, bfmi
from lawpal_stan._posterior.summary import mixing_table
from lawpal_stan._views.plots import style
from lawpal_stan._views.plots.parameters import Entries, histogram
from lawpal_stan.errors import LawpalError, option

_MOST_DRAWN, _MOST_RANKED, _MOST_PAIRED, _MOST_COMPARED = 500, 100, 10, 200


def worst_mixing(entries: Entries, ess: dict[str, float], most: int) -> Entries:
    """Those with the fewest effective draws, in their own order."""
    worst = sorted(entries, key=lambda label: np.nan_to_num(ess.get(label, np.inf)))[:most]
    return {label: draws for label, draws in entries.items() if label in worst}


def most_correlated(entries: Entries, most: int) -> Entries:
    """Those with the strongest rank correlation to any other. Of very many, an even spread is compared."""
    if len(entries) <= most:
        return entries
    labels = list(entries)
    single = [label for label in labels if "[" not in label]
    labels = list(dict.fromkeys([*single, *labels[:: math.ceil(len(labels) / _MOST_COMPARED)]]))
    ranks = np.array([entries[label][:, _kept(entries)].ravel() for label in labels]).argsort().argsort()
    strength = np.abs(np.corrcoef(ranks) - np.eye(len(ranks))).max(axis=1)
    kept = {labels[at] for at in np.argsort(-strength, kind="stable")[:most]}
    return {label: draws for label, draws in entries.items() if label in kept}


def trace(entries: Entries, diverging: np.ndarray) -> Figure:
    figure, axes = style.grid(len(entries), min(len(entries), 3), height=1.4)
    kept, marked = _kept(entries), np.flatnonzero(diverging.any(axis=0))
    for ax in axes[:-3]:
        ax.set_xticks([])
    for ax, (label, draws) in zip(axes, entries.items(), strict=True):
        ax.set_prop_cycle(color=style.PALETTE)
        ax.plot(kept, draws[:, kept].T, linewidth=0.5)
        if marked.size:
            ax.plot(marked, 0 * marked, "|", color=style.INK, markersize=9, transform=ax.get_xaxis_transform())
        ax.margins(x=0.01)
        ax.locator_params("both" if ax in axes[-3:] else "y", nbins=3)
        style.heading(ax, label)
    return figure


def pairs(entries: Entries, diverging: np.ndarray) -> Figure:
    if not 2 <= len(entries) <= _MOST_PAIRED:
        raise LawpalError(f"parameters: a pair plot takes from 2 to {_MOST_PAIRED} numbers, not {len(entries)}.")
    labels, kept, side = list(entries), _kept(entries), len(entries) - 1
    figure = style.sheet(min(1.6 * len(entries), 9))
    places = figure.add_gridspec(side, side)
    for row, column in np.transpose(np.tril_indices(side)).tolist():
        ax, x, y = (
            style.tidy(figure.add_subplot(places[row, column])),
            entries[labels[column]],
            entries[labels[row + 1]],
        )
        ax.plot(x[:, kept].ravel(), y[:, kept].ravel(), "o", color=style.MODEL, markersize=2.2, alpha=0.3, mew=0)
        ax.plot(x[diverging], y[diverging], "o", color=style.DATA, markersize=4, mew=0)
        ax.locator_params(nbins=3)
        ax.tick_params(labelleft=column == 0, labelbottom=row == side - 1)
        ax.set_xlabel(style.plain(labels[column]) * (row == side - 1), fontsize=9, color=style.INK)
        ax.set_ylabel(style.plain(labels[row + 1]) * (column == 0), fontsize=9, color=style.INK)
    return figure


def energy(stats: xr.Dataset) -> Figure:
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
    reach = 4 * centred.std() or 1
    histogram(right, centred.ravel(), -reach, reach, fill=True, color=style.MODEL, alpha=0.6, label="marginal")
    histogram(right, np.diff(energies).ravel(), -reach, reach, color=style.DATA, linewidth=1.3, label="transition")
    right.set_yticks([])
    style.heading(right, "Energy")
    return style.legend(figure)


def rank(entries: Entries) -> Figure:
    """ArviZ's test takes the draws to be independent, so they are thinned to about the effective sample size."""
    import arviz_plots

    if (chains := len(next(iter(entries.values())))) < 2:
        raise LawpalError(f"A rank plot compares chains, and this fit has only one. Fit with {option('chains', 4)}.")
    style.check_panels(len(entries))
    kept = _kept(entries, int(np.clip(mixing_table(entries)["ess_bulk"].fillna(0).min() / chains, 25, _MOST_RANKED)))
    draws = {style.plain(label).replace("/", "∕"): (("chain", "draw"), v[:, kept]) for label, v in entries.items()}
    plot = arviz_plots.plot_rank(
        xr.DataTree.from_dict({"posterior": xr.Dataset(draws, {"chain": np.arange(chains), "draw": kept})}),
        backend="matplotlib",
        # ArviZ 0.8's envelope for several chains is slow, and fills the whole panel. That for one is slightly generous.
        stats={"ecdf_pit": {"n_chains": 1}},
        col_wrap=4,
        color=list(style.PALETTE),
        visuals={"xlabel": False},
        figure_kwargs={"figsize": (9, 1.4 * math.ceil(len(entries) / 4) + 0.3), "FigureClass": style.Sheet},
    )
    figure: Figure = plot.viz["figure"].item()
    figure.set_layout_engine("constrained")
    for ax in figure.axes:
        ax.set_visible(ax.axison)
        title = ax.get_title()
        ax.set_title("")
        style.tidy(ax).set_title(title, loc="left", fontsize=10, color=style.INK, y=1)
        ax.yaxis.label.set(fontsize=9, color=style.INK)
        ax.locator_params(nbins=4)
        for line in ax.lines:
            line.set_linewidth(1.1)
    return figure


def _kept(entries: Entries, most: int = _MOST_DRAWN) -> np.ndarray:
    """At most so many draws from each chain."""
    n_draws = next(iter(entries.values())).shape[1]
    return np.arange(0, n_draws, math.ceil(n_draws / most))
