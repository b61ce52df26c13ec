"""The hidden state over posterior draws.

Each draw of the parameters gives a mean and a variance, from the filter or the smoother. The mixture of those carries
doubt of two kinds: about the parameters, and about the chance events of the epidemic given them.
"""

import math

import numpy as np
import xarray as xr
from scipy.special import ndtri

from lawpal_stan._base.arrays import Floats
from lawpal_stan._description.parts import Stream
from lawpal_stan._filter.hidden_paths import drawn_states, even_deviates, gamma_quantile, hidden_paths
from lawpal_stan._posterior.history import History
from lawpal_stan._simulation.datasets import filtered_dataset, paths_dataset

SHARES = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)
STATISTICS = ("mean", "sd", *(f"{100 * share:g}%" for share in SHARES))

ENOUGH_DRAWS = 100  # for quantiles. A model too large for so many gets them from its mean and variance
_MOMENTS = ["compartments", "compartments_sd", "flows", "flows_sd", "reporting_mean", "reporting_sd"]


def hidden_state(history: History, rng: np.random.Generator) -> xr.Dataset:
    """The `STATISTICS` of compartments, flows, reporting and paths."""
    filter, problem, n_draws = history.filter, history.filter.problem, len(history.theta)
    model, repeats = problem.model, math.ceil(ENOUGH_DRAWS / n_draws)
    deviates = even_deviates(n_draws, 1, rng)[:, 0]
    of_effects = even_deviates(repeats * n_draws, len(model.state_effects), rng).reshape(
        repeats, n_draws, len(model.state_effects)
    )
    moments, paths = [], dict[str, list[xr.DataArray]]()
    for symbols, record, states in history:
        moments.append(filtered_dataset(problem, record, "sample")[_MOMENTS])
        found = dict(paths_dataset(problem, symbols, "sample"))
        if states is not None and model.hidden_paths:
            own, of_effects = np.split(of_effects, [len(states.mean)], axis=1)
            found |= hidden_paths(problem, symbols, drawn_states(filter.system, states, (), own))
        for name, path in found.items():
            paths.setdefault(str(name), []).append(path)
    whole = xr.concat(moments, "sample")

    hidden = xr.Dataset(coords={"statistic": list(STATISTICS)}, attrs={"likelihood": filter.likelihood})
    for name, parts in paths.items():
        path = xr.concat(parts, "sample")
        values = path.to_numpy()
        hidden[name] = _labelled(path, values.mean(axis=0), values.std(axis=0), np.quantile(values, SHARES, axis=0))
    everyone = np.array(model.population) if model.is_closed else np.inf
    hidden["compartments"] = _mixture(whole["compartments"], whole["compartments_sd"], deviates, everyone)
    hidden["flows"] = _mixture(whole["flows"], whole["flows_sd"], deviates, np.inf)
    highest = np.array([1 if is_probability(stream) else np.inf for stream in model.streams])
    if filter.likelihood == "published":  # which lets the probability pass 1, and should show it
        highest *= np.inf
    highest = highest[:, None] if model.strata else highest
    hidden["reporting"] = _mixture(whole["reporting_mean"], whole["reporting_sd"], deviates, highest)
    return hidden


def is_probability(stream: Stream) -> bool:
    """Whether its reporting is a chance, which is so where the family lets that chance vary, and not a factor."""
    return stream.family.optional == "reporting_sd"


def _mixture(means: xr.DataArray, sds: xr.DataArray, deviates: Floats, highest: Floats | float) -> xr.DataArray:
    mean, sd = means.to_numpy(), sds.to_numpy()
    centre, total_sd = mean.mean(axis=0), np.sqrt(mean.var(axis=0) + (sd**2).mean(axis=0))
    if len(mean) < ENOUGH_DRAWS:
        edges = np.array([gamma_quantile(centre, total_sd, ndtri(share)) for share in SHARES])
        return _labelled(means, centre, total_sd, np.minimum(edges, np.maximum(highest, centre)))
    draws = gamma_quantile(mean, sd, deviates.reshape(-1, *[1] * (mean.ndim - 1)))
    draws = np.minimum(draws, np.maximum(highest, mean))
    return _labelled(means, centre, total_sd, np.quantile(draws, SHARES, axis=0))


def _labelled(like: xr.DataArray, mean: Floats, sd: Floats, quantiles: Floats) -> xr.DataArray:
    return xr.DataArray(np.stack([mean, sd, *quantiles]), like.coords, ("statistic", *like.dims[1:]))
