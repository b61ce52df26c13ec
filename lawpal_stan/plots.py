"""Plots of several fits side by side, of a simulation, and of one run of the filter.

Each function returns a Matplotlib figure. To plot a single fit, use its own methods, whose names start with `plot_`.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from lawpal_stan._base import arguments
from lawpal_stan._fit import Fit
from lawpal_stan._posterior.posterior import Names, Posterior
from lawpal_stan._problem.specification import Specification
from lawpal_stan._views.plots import fits as of_fits
from lawpal_stan._views.plots import hidden
from lawpal_stan._views.plots.simulation import plot_simulation
from lawpal_stan.errors import LawpalError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["filtered", "side_by_side", "simulation"]

# A judgement: enough lines to show how epidemics vary, and few enough that each can be followed.
_MOST_PATHS = 30
# The dimension along which each variable of a filter's result has its parts.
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
    """Plot the predictions of several fits against their counts, in a column for each fit and on the same scale.

    Args:
        fits: A dict from a name for each fit to the fit.
        kind: "bands", as in `Fit.plot_bands`, or "spaghetti", as in `Fit.plot_spaghetti`.
        streams: The streams to plot; by default, all that the fits share.
        strata: The strata to plot. By default these are all of them, or the largest if there are too many.
        log: Whether the vertical axis is logarithmic.
        samples: For "spaghetti", the number of simulations to plot for each fit; 30 by default.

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
        raise LawpalError("fits: to be plotted side by side, they need the same strata, and a stream of the same name.")
    named = {str(name): Posterior(Specification.of(fit.model), fit.idata) for name, fit in fits.items()}
    if arguments.choice(kind, "kind", ("bands", "spaghetti")) == "bands":
        if samples is not None:
            raise LawpalError('samples: bands show no single paths. Leave it out, or give kind="spaghetti".')
        return of_fits.bands(named, streams, strata, log)
    paths = _MOST_PATHS if samples is None else arguments.whole(samples, "samples", 1, 1_000)
    return of_fits.spaghetti(named, streams, strata, log, paths)


def simulation(simulated: xr.Dataset, names: Names = None, *, strata: Names = None, log: bool = False) -> Figure:
    """Plot the epidemics that `Model.simulate` returned.

    Up to 30 epidemics are drawn as a line each. More than that are summarised by bands.

    Args:
        simulated: The result of `Model.simulate`.
        names: The streams, compartments, flows and effects to plot; by default, the streams.
        strata: The strata to plot; by default, all.
        log: Whether the vertical axis is logarithmic.

    Returns:
        A Matplotlib figure.

    Example:
        >>> figure = lp.plots.simulation(model.simulate(params, 60, samples=100), ["cases", "I"])
    """
    _expect(simulated, "reporting", "model.simulate")
    return plot_simulation(simulated, names, strata, log)


def filtered(
    result: xr.Dataset, what: str = "compartments", *, truth: xr.Dataset | None = None, strata: Names = None
) -> Figure:
    """Plot the hidden epidemic that `Model.filter` or `Model.smooth` estimated, with bands for its uncertainty.

    Args:
        result: The result of `Model.filter` or `Model.smooth`.
        what: "compartments", "flows" or "reporting"; or the name of a filtered effect, or of a define that uses one.
        truth: If the counts were simulated, the replicate that they came from. It is drawn for comparison.
        strata: The strata to plot; by default, all.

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
        true_effect = truth if truth is not None and what in truth else None
        return hidden.intervals(edges, {what: ""}, strata, true_effect)

    dim = _DIMS[what]
    if what == "reporting":
        mean = result["reporting_mean"]
        is_probability = not (mean > 1).any()
        unit = "probability" if is_probability else ""
        # The "published" likelihood lets the reporting probability pass 1, so its bands are not cut off there.
        highest = 1 if is_probability and result.attrs.get("likelihood") != "published" else np.inf
    else:
        mean, unit, highest = result[what], "people", np.inf
    edges = hidden.from_moments(mean, result[f"{what}_sd"], highest).to_dataset(dim)
    units = {str(name): unit for name in edges}
    return hidden.intervals(edges, units, strata, None if truth is None else truth[what].to_dataset(dim))


def _expect(dataset: xr.Dataset, variable: str, source: str) -> None:
    """Raise an error unless this is a Dataset from `source`, which is known by its having `variable`."""
    if not isinstance(dataset, xr.Dataset) or variable not in dataset or "statistic" in dataset.dims:
        raise LawpalError(f"Expected the Dataset that {source} returns.")
