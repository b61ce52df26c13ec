"""The figure of simulated epidemics."""

import xarray as xr
from matplotlib.figure import Figure

from lawpal_stan._posterior.posterior import Names
from lawpal_stan._views.plots import style

_MOST_LINES = 30  # More epidemics than this are hard to tell apart, and are drawn as bands.


def plot_simulation(simulated: xr.Dataset, names: Names, strata: Names, log: bool) -> Figure:
    """Draw a panel for each named stream, compartment, flow or effect in the result of `Model.simulate`."""
    if "replicate" not in simulated.dims:
        simulated = simulated.expand_dims("replicate")
    quantities = _quantities(simulated)
    streams = [str(name) for name in simulated.indexes["stream"]]
    names = style.chosen(streams if names is None else names, [str(name) for name in quantities], "names")
    shown = style.panels(quantities, names, strata)
    figure, axes = style.grid(len(shown), style.columns_for(shown))
    for ax, panel in zip(axes, shown, strict=True):
        series = panel.of(quantities)
        replicates = series.sizes["replicate"]
        if replicates > _MOST_LINES:
            style.bands(ax, series, "replicate")
        else:
            opacity = replicates**-0.35  # One line is solid, and each of 30 is about a third as strong.
            ax.plot(series["time"], series.T, color=style.MODEL, alpha=opacity, linewidth=1)
        style.count_scale(ax, log)
        style.finish(ax, panel.title, series)
    style.align(axes)
    return style.legend(figure)


def _quantities(simulated: xr.Dataset) -> xr.Dataset:
    """Return a Dataset with one variable for each compartment, flow, stream and effect."""
    compartments = simulated["compartments"].to_dataset("compartment")
    flows = simulated["flows"].to_dataset("flow")
    others = [name for name, values in simulated.items() if set(values.dims) - {"stratum"} == {"replicate", "time"}]
    return compartments.assign(flows).assign(simulated[others])
