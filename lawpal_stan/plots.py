"""Plots of several fits, of a simulation and of one run of the filter. Each returns a Matplotlib figure.

The plots of one fit are its own `plot_` methods.
"""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from lawpal_stan._base import arguments
from lawpal_stan._fit import Fit
from lawpal_stan._posterior.posterior import Names, Posterior
from lawpal_stan._problem.specification import Specification
from lawpal_stan._views.plots import fits as of_fits
from lawpal_stan._views.plots import hidden, style
from lawpal_stan.errors import LawpalError

__all__ = ["filtered", "side_by_side", "simulation"]

_MOST_PATHS = 30
_DIMS = {"compartments": "compartment", "flows": "flow", "reporting": "stream"}


def side_by_side(
    fits: Mapping[str, Fit],
    kind: str = "bands",
    *,
    streams: Names = None,
    strata: Names = None,
    log: bool = False,
    samples: int | None = None,
) -> Figure:
    """The "bands" or "spaghetti" of each named fit in a column of its own, on the same scale.

    Args:
        fits: The fits, by name.
        kind: "bands" or "spaghetti".
        streams: Which to draw; by default, all that the fits share.
        strata: Which to draw; by default all or, if there are too many, the largest.
        log: Whether the vertical axis is logarithmic.
        samples: For "spaghetti", how many paths to draw for each fit; 30 by default.

    Returns:
        A Matplotlib figure.

    Example:
        >>> figure = lp.plots.side_by_side({"one": fit, "another": fit}, "spaghetti")
    """
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise LawpalError('fits: expected a dict from names to fits, such as {"over-dispersed": fit}.')
    first, *others = (fit.model for fit in fits.values())
    if streams is None:
        streams = [name for name in first.streams if all(name in other.streams for other in others)]
    if not streams or any(other.strata != first.strata for other in others):
        raise LawpalError("fits: they need a stream of the same name, and the same strata, to stand side by side.")
    named = {str(name): Posterior(Specification.of(fit.model), fit.idata) for name, fit in fits.items()}
    if arguments.choice(kind, "kind", ("bands", "spaghetti")) == "bands":
        if samples is not None:
            raise LawpalError('samples: bands show no single paths. Leave it out, or give kind="spaghetti".')
        return of_fits.bands(named, streams, strata, log)
    paths = _MOST_PATHS if samples is None else arguments.whole(samples, "samples", 1, 1_000)
    return of_fits.spaghetti(named, streams, strata, log, paths)


def simulation(simulated: xr.Dataset, names: Names = None, *, strata: Names = None, log: bool = False) -> Figure:
    """The result of `model.simulate`: its streams, or any of its streams, compartments, flows and effects.

    Up to 30 replicates are drawn one by one, and more as bands.

    Args:
        simulated: What `model.simulate` returned.
        names: Which to draw; by default, the streams.
        strata: Which to draw; by default, all.
        log: Whether the vertical axis is logarithmic.

    Returns:
        A Matplotlib figure.

    Example:
        >>> figure = lp.plots.simulation(model.simulate(params, 60, samples=100), ["cases", "I"])
    """
    _expect(simulated, "reporting", "model.simulate")
    if "replicate" not in simulated.dims:
        simulated = simulated.expand_dims("replicate")
    streams = [str(name) for name in simulated.indexes["stream"]]
    parts = simulated["compartments"].to_dataset("compartment").assign(simulated["flows"].to_dataset("flow"))
    paths = [name for name, each in simulated.items() if {"replicate", "time"} == set(each.dims) - {"stratum"}]
    parts = parts.assign(simulated[paths])
    names = style.chosen(streams if names is None else names, [str(name) for name in parts], "names")
    shown = style.panels(parts, names, strata)
    figure, axes = style.grid(len(shown), style.columns_for(shown))
    for ax, panel in zip(axes, shown, strict=True):
        series = panel.of(parts)
        if (replicates := series.sizes["replicate"]) > _MOST_PATHS:
            style.bands(ax, series, "replicate")
        else:
            ax.plot(series["time"], series.T, color=style.MODEL, alpha=replicates**-0.35, linewidth=1)
        style.count_scale(ax, log)
        style.finish(ax, panel.title, series)
    style.align(axes)
    return style.legend(figure)


def filtered(
    result: xr.Dataset, what: str = "compartments", *, truth: xr.Dataset | None = None, strata: Names = None
) -> Figure:
    """The "compartments", "flows" or "reporting" from `model.filter` or `model.smooth`, with bands.

    Args:
        result: What one of those returned.
        what: "compartments", "flows" or "reporting", or the name of a filtered effect or of a define that uses one.
        truth: The replicate of a simulation that the counts came from.
        strata: Which to draw; by default, all.

    Returns:
        A Matplotlib figure.

    Example:
        >>> truth = model.simulate(params, 60, seed=1)
        >>> figure = lp.plots.filtered(model.smooth(truth, params), truth=truth)
    """
    _expect(result, "reporting_mean", "model.filter")
    if truth is not None:
        _expect(truth, "reporting", "model.simulate")
        if truth.sizes.get("replicate", 1) > 1:
            raise LawpalError("truth: the simulation has several replicates. Choose one, with .isel(replicate=0).")
        truth = truth.isel(replicate=0, missing_dims="ignore")
    effects = [str(name) for name in result if f"{name}_sd" in result and set(result[name].dims) <= {"time", "stratum"}]
    if arguments.choice(what, "what", [*_DIMS, *effects]) in effects:
        edges = hidden.from_moments(result[what], result[f"{what}_sd"], signed=True).to_dataset(name=what)
        return hidden.intervals(edges, {what: ""}, strata, truth if truth is not None and what in truth else None)
    dim, mean = _DIMS[what], result["reporting_mean" if what == "reporting" else what]
    is_share = what == "reporting" and not (mean > 1).any()
    highest = 1 if is_share and result.attrs.get("likelihood") != "published" else np.inf
    edges = hidden.from_moments(mean, result[f"{what}_sd"], highest).to_dataset(dim)
    units = dict.fromkeys(map(str, edges), "probability" if is_share else "" if what == "reporting" else "people")
    return hidden.intervals(edges, units, strata, None if truth is None else truth[what].to_dataset(dim))


def _expect(dataset: xr.Dataset, variable: str, source: str) -> None:
    if not isinstance(dataset, xr.Dataset) or variable not in dataset or "statistic" in dataset.dims:
        raise LawpalError(f"Expected the Dataset that {source} returns.")
