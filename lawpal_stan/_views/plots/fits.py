"""The plots of a posterior. `Fit` has a method for each."""

from __future__ import annotations

from collections.abc import Mapping, Sized

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from lawpal_stan._base import arguments
from lawpal_stan._base.arrays import Floats
from lawpal_stan._description.priors import Prior
from lawpal_stan._posterior.hidden import is_probability
from lawpal_stan._posterior.posterior import Names, Posterior
from lawpal_stan._problem.observations import stream_dataset
from lawpal_stan._problem.places import left_out
from lawpal_stan._views.plots import chains, counts, hidden, parameters, residuals, style
from lawpal_stan.errors import LawpalError

_MOST_DENSITIES, _MOST_TRACES, _MOST_PAIRS, _USUAL_PANELS = 40, 12, 4, 24
_UNITS = {"share": "positives", "mean": "level"}


def bands(
    posteriors: Mapping[str, Posterior],
    streams: Names = None,
    strata: Names = None,
    log: bool = False,
    prior: bool = False,
) -> Figure:
    columns = {name: _prediction(posterior, streams) for name, posterior in posteriors.items()}
    if prior:
        for name, posterior in posteriors.items():
            draws = posterior.group("prior_predictive").squeeze("chain", drop=True).rename(draw="sample")
            columns[name] = columns[name]._replace(predicted=draws)
    return _painted(posteriors, columns, counts.paint_bands, strata, log)


def spaghetti(
    posteriors: Mapping[str, Posterior], streams: Names = None, strata: Names = None, log: bool = False, paths: int = 30
) -> Figure:
    paths, columns = arguments.whole(paths, "paths", 1, 1_000), {}
    for name, posterior in posteriors.items():
        whole = _prediction(posterior, streams)
        picked = np.unique(np.arange(paths) * whole.predicted.sizes["sample"] // paths)
        columns[name] = whole._replace(predicted=whole.predicted.isel(sample=picked))
    return _painted(posteriors, columns, counts.paint_spaghetti, strata, log)


def totals(posterior: Posterior) -> Figure:
    """`bands` for all strata together. Each period adds up those that have a count."""
    observed, predicted, units = _prediction(posterior, [s.name for s in posterior.model.streams if not s.is_real])
    observed, predicted = observed[list(units)], predicted[list(units)]
    observed, predicted = (each.where(observed.notnull()).sum("stratum", min_count=1) for each in (observed, predicted))
    return counts.predictions({"": counts.Prediction(observed, predicted, units)}, counts.paint_bands, None, False)


def _prediction(posterior: Posterior, streams: Names) -> counts.Prediction:
    return counts.Prediction(posterior.group("observed_data"), posterior.predicted, _units(posterior, streams))


def _units(posterior: Posterior, streams: Names) -> counts.Units:
    signals = {stream.name: stream.family.signal for stream in posterior.model.streams}
    return {name: _UNITS.get(signals[name]) for name in style.chosen(streams, list(signals), "streams")}


def _painted(
    posteriors: Mapping[str, Posterior],
    columns: Mapping[str, counts.Prediction],
    paint: counts.Painter,
    strata: Names,
    log: bool,
) -> Figure:
    posterior, first = next(iter(posteriors.values())), next(iter(columns.values()))
    shown = _strata(posterior, strata, len(first.streams) * len(columns))
    return _owning_up(counts.predictions(columns, paint, shown, log), posterior, strata, shown)


def one_step(posterior: Posterior, streams: Names = None, strata: Names = None, log: bool = False) -> Figure:
    units, observed = _units(posterior, streams), posterior.group("observed_data")
    quantiles = stream_dataset(posterior.problem.timeline, posterior.one_step.quantiles, ("quantile",))
    shown = _strata(posterior, strata, len(units))
    figure = residuals.predictions(
        observed, quantiles, _wild(posterior), style.panels(observed, units, shown), units, log
    )
    return _owning_up(figure, posterior, strata, shown)


def scores(posterior: Posterior, streams: Names = None, strata: Names = None) -> Figure:
    names, found = (
        list(_units(posterior, streams)),
        stream_dataset(posterior.problem.timeline, posterior.one_step.scores),
    )
    separate = [name for name in names if "stratum" in found[name].dims]
    if strata is None and posterior.model.n_strata * len(separate) > _USUAL_PANELS // 2:
        return residuals.by_stratum(found, separate)
    return residuals.by_series(found, _wild(posterior), style.panels(found, names, strata))


def _wild(posterior: Posterior) -> xr.Dataset:
    """The outliers, and NaN for every other count."""
    observations = posterior.problem.observations
    tame = left_out(observations, posterior.outliers.table).counts
    return stream_dataset(observations.timeline, np.where(np.isnan(tame), observations.counts, np.nan))


def compartments(posterior: Posterior, names: Names = None, strata: Names = None, smooth: bool = False) -> Figure:
    model = posterior.model
    names = style.chosen(names, model.compartments, "compartments")
    sizes = posterior.hidden(smooth=smooth)["compartments"].to_dataset("compartment")
    return _intervals(
        posterior, sizes, {name: "people" if name in model.people else "amount" for name in names}, strata
    )


def reporting(posterior: Posterior, streams: Names = None, strata: Names = None, smooth: bool = False) -> Figure:
    reported = {stream.name: stream for stream in posterior.model.streams if "reporting" in stream.family.arguments}
    if not reported:
        raise LawpalError("No stream of this model counts events or people, so there is no reporting to plot.")
    names = style.chosen(streams, list(reported), "streams")
    units = {name: "probability" if is_probability(reported[name]) else "reports for each event" for name in names}
    shares = posterior.hidden(smooth=smooth)["reporting"].to_dataset("stream")
    summed = {name: shares[name].isel(stratum=0, drop=True) for name in names if reported[name].total}
    return _intervals(posterior, shares.assign(summed), units, strata)


def paths(posterior: Posterior, names: Names = None, strata: Names = None, smooth: bool = False) -> Figure:
    if not (available := [*posterior.model.paths, *posterior.model.hidden_paths]):
        raise LawpalError("Nothing in [define] or [effects] changes with time alone, so there are no paths to plot.")
    units = dict.fromkeys(style.chosen(names, available, "names"), "")
    return _intervals(posterior, posterior.hidden(smooth=smooth), units, strata)


def _intervals(posterior: Posterior, statistics: xr.Dataset, units: Mapping[str, str], strata: Names) -> Figure:
    shown = _strata(posterior, strata, sum("stratum" in statistics[name].dims for name in units))
    return _owning_up(hidden.intervals(statistics, units, shown), posterior, strata, shown)


def reproduction(posterior: Posterior, numbers: xr.Dataset, strata: Names = None) -> Figure:
    """Rₜ with its 50% and 90% intervals, against the threshold of 1. The units of a panel each have their own."""
    if "stratum_Rt" in numbers:
        shown = _strata(posterior, strata, 1)
        panels = style.panels(numbers, ["stratum_Rt"], shown)
        series = {f"Rₜ, {panel.stratum}": panel.of(numbers) for panel in panels}
    else:
        low, median, high = numbers["R0"].quantile([0.05, 0.5, 0.95]).to_numpy()
        when = " on the first day" * ("R0_yearly_mean" in numbers)
        shown, series = None, {f"Reproduction number; R₀{when} = {median:.2f} ({low:.2f} to {high:.2f})": numbers["Rt"]}
    figure, axes = style.grid(len(series))
    for ax, (title, draws) in zip(axes, series.items(), strict=True):
        style.bands(ax, draws, "sample")
        ax.axhline(1, color=style.INK, linewidth=0.8, linestyle="--")
        style.finish(ax, title, draws, "Rₜ")
    return _owning_up(style.legend(figure), posterior, strata, shown)


def largest_strata(posterior: Posterior, most: int) -> list[str]:
    """Those with the most people, in the model's order."""
    model = posterior.model
    kept = np.sort(np.argsort(np.negative(model.population), kind="stable")[: max(most, 1)])
    return [model.strata.names[at] for at in kept] if model.strata else []


def _strata(posterior: Posterior, wanted: Names, panels_each: int) -> Names:
    """Those that the user named, or all, or if no figure could hold all, the largest."""
    if wanted is not None or posterior.model.n_strata * panels_each <= style.MOST_PANELS:
        return wanted
    return largest_strata(posterior, _USUAL_PANELS // panels_each) or None


def _owning_up(figure: Figure, posterior: Posterior, wanted: Names, shown: Names) -> Figure:
    if wanted is None and shown is not None:
        return _saying(figure, shown, posterior.model.population, "largest strata")
    return figure


def prior_posterior(posterior: Posterior, names: Names = None) -> Figure:
    every = posterior.entries(names)
    shown, which = every, "first"
    if names is None and len(every) > _MOST_DENSITIES:
        shared = [label for label in every if "[" not in label]
        labels, which = (shared, "shared ones") if shared else (list(every), which)
        shown = {label: every[label] for label in labels[:_MOST_DENSITIES]}
    priors: dict[str, Prior | Floats] = {}
    if "prior" in posterior.idata.children:
        priors |= posterior.entries(names, "prior")
    stated = posterior.problem.layout.priors
    priors |= {label: stated[name] for label in shown if (name := label.partition("[")[0]) in stated}
    return _saying(parameters.prior_posterior(shown, priors), shown, every, which)


def trace(posterior: Posterior, names: Names = None) -> Figure:
    shown, every = _slowest(posterior, names)
    return _saying(chains.trace(shown, _diverging(posterior)), shown, every, "slowest to mix")


def rank(posterior: Posterior, names: Names = None) -> Figure:
    shown, every = _slowest(posterior, names)
    return _saying(chains.rank(shown), shown, every, "slowest to mix")


def _slowest(posterior: Posterior, names: Names) -> tuple[parameters.Entries, parameters.Entries]:
    every = posterior.entries(names)
    if names is not None or len(every) <= _MOST_TRACES:
        return every, every
    return chains.worst_mixing(every, posterior.mixing["ess_bulk"].to_dict(), _MOST_TRACES), every


def paired(posterior: Posterior) -> parameters.Entries:
    """What a pair plot chooses from. A derived quantity is correlated with its parts by its very definition."""
    estimated = posterior.problem.layout.slices
    return {label: draws for label, draws in posterior.entries().items() if label.partition("[")[0] in estimated}


def pairs(posterior: Posterior, names: Names = None) -> Figure:
    every = paired(posterior) if names is None else posterior.entries(names)
    shown = chains.most_correlated(every, _MOST_PAIRS) if names is None else every
    return _saying(chains.pairs(shown, _diverging(posterior)), shown, every, "most correlated")


def energy(posterior: Posterior) -> Figure:
    return chains.energy(posterior.group("sample_stats"))


def _diverging(posterior: Posterior) -> np.ndarray:
    stats = posterior.group("sample_stats")
    return (
        stats["diverging"].to_numpy().astype(bool)
        if "diverging" in stats
        else np.zeros(posterior.theta.shape[:2], bool)
    )


def _saying(figure: Figure, shown: Sized, every: Sized, which: str) -> Figure:
    """The figure, with a line that owns up to what it leaves out."""
    if len(shown) < len(every):
        figure.supxlabel(f"Shown: the {len(shown)} {which} of {len(every):,}.", fontsize=9, color=style.INK)
    return figure
