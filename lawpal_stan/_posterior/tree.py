"""Draws as an ArviZ DataTree.

The posterior keeps every draw. The groups that hold a number for each count and each draw keep every k-th draw where
they would otherwise be huge, and their `draw` coordinate says which.
"""

import datetime
import math
import platform
import warnings
from collections.abc import Callable
from importlib.metadata import version

import numpy as np
import xarray as xr

from lawpal_stan._base.arrays import Floats
from lawpal_stan._base.seeds import generator
from lawpal_stan._description.expressions import evaluate
from lawpal_stan._filter.filter import Filter
from lawpal_stan._inference.draws import Draws
from lawpal_stan._posterior.predictive import in_parts, predictive_counts
from lawpal_stan._problem.observations import stream_dataset
from lawpal_stan._problem.problem import Problem
from lawpal_stan.errors import LawpalWarning

DRAWS = ("chain", "draw")

_MOST_NUMBERS, _MOST_DRAWS, _FEWEST_DRAWS, _PRIOR_DRAWS = 3 * 10**6, 10_000, 20, 1_000
_MOST_TERMS = 100
_QUICK_STEPS, _FEWEST_QUICK = 2 * 10**5, 4
_PACKAGES = ("lawpal-stan", "numpy", "scipy", "numba", "xarray", "arviz-stats")


def affordable(numbers_per_draw: int) -> int:
    """How many draws of that size to keep."""
    return int(np.clip(_MOST_NUMBERS // numbers_per_draw, _FEWEST_DRAWS, _MOST_DRAWS))


def state_filter(problem: Problem, likelihood: str) -> Filter:
    """The fit's own filter. For an exact fit, that is the one which comes closest to it."""
    return Filter(problem, "moments" if likelihood == "exact" else None)


def parameter_dataset(problem: Problem, theta: Floats) -> xr.Dataset:
    """The estimated parameters and the defines that depend on them alone, from (chain, draw, entry)."""
    model, layout, leading = problem.model, problem.layout, theta.shape[:2]
    values = layout.unpack(theta)
    variables = {p.name: ((*DRAWS, *p.dims), values[p.name]) for p in model.estimated}
    # Not `problem.symbols`, which would work out every effect at every step for every draw.
    symbols = problem.known | {name: value.reshape(math.prod(leading), 1, -1) for name, value in values.items()}
    for name, tree in model.derived.items():
        if not tree.symbols.isdisjoint(values):
            value = evaluate(tree, symbols).reshape(*leading, -1)
            variables[name] = (
                ((*DRAWS, "stratum"), value) if tree.symbols & model.stratified else (DRAWS, value[..., 0])
            )
    used = {dim for dims, _ in variables.values() for dim in dims}
    coords = {dim: labels for dim, labels in layout.coords.items() if dim in used}
    return xr.Dataset(variables, {"chain": np.arange(leading[0]), "draw": np.arange(leading[1]), **coords})


def build_tree(problem: Problem, draws: Draws, seed: int) -> xr.DataTree:
    posterior = parameter_dataset(problem, draws.theta)
    stats = xr.Dataset({name: (DRAWS, value) for name, value in draws.stats.items()}, posterior[list(DRAWS)].coords)
    groups = {
        "posterior": posterior,
        "sample_stats": stats,
        "observed_data": whole_numbers(problem, problem.observations.to_dataset()),
    }
    tree = xr.DataTree.from_dict(groups | _optional_groups(problem, draws, posterior, seed))
    versions = [f"python {platform.python_version()}", *(f"{name} {version(name)}" for name in _PACKAGES)]
    created = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
    tree.attrs = {**draws.attrs, "seed": seed, "versions": ", ".join(versions), "created_at": created}
    return tree


def _optional_groups(problem: Problem, draws: Draws, posterior: xr.Dataset, seed: int) -> dict[str, xr.Dataset]:
    """The groups that can be computed again. Sampling may have taken hours, so nothing here may cost the draws."""
    most = affordable(problem.observations.counts.size)
    if "origin" in draws.attrs:  # Such draws take seconds, and simulating a panel from each would take minutes.
        most = min(most, max(_QUICK_STEPS // (problem.timeline.n_steps * problem.model.n_strata), _FEWEST_QUICK))
    every = math.ceil(math.prod(draws.theta.shape[:2]) / most)
    kept, likelihood = draws.theta[:, ::every], str(draws.attrs["likelihood"])
    # A simulation costs by the step, and a long series of weekly counts has many more of those than counts.
    simulated = min(most, affordable(problem.timeline.n_steps * problem.model.n_strata))
    apart = math.ceil(math.prod(draws.theta.shape[:2]) / simulated)
    prior = problem.layout.draw(min(simulated, _PRIOR_DRAWS), generator(seed, "prior"))[None]
    makers: dict[str, Callable[[], xr.Dataset]] = {
        "log_likelihood": lambda: _numbered(_log_likelihood(state_filter(problem, likelihood), kept), every),
        "log_prior": lambda: _log_prior(problem, posterior),
        "posterior_predictive": lambda: _numbered(
            _predictive(problem, draws.theta[:, ::apart], generator(seed, "predictive")), apart
        ),
        "prior": lambda: parameter_dataset(problem, prior),
        "prior_predictive": lambda: _numbered(_predictive(problem, prior, generator(seed, "prior predictive")), 1),
    }
    groups = {}
    for name, make in makers.items():
        try:
            groups[name] = make()
        except KeyboardInterrupt:
            warnings.warn(f"Interrupted. The fit keeps its draws, but lacks idata.{name}.", LawpalWarning, 5)
            break
        except Exception as error:
            warnings.warn(f"The fit keeps its draws, but lacks idata.{name}: {error}", LawpalWarning, 5)
    return groups


def whole_numbers(problem: Problem, group: xr.Dataset) -> xr.Dataset:
    """Counts as integers, which is how ArviZ knows them for counts. A stream with gaps needs NaN, and cannot be."""
    counted = [stream.name for stream in problem.model.streams if not stream.is_real and stream.name in group]
    return group.assign({name: group[name].astype(np.int64) for name in counted if np.isfinite(group[name]).all()})


def _numbered(group: xr.Dataset, every: int) -> xr.Dataset:
    return group.assign_coords(chain=np.arange(group.sizes["chain"]), draw=every * np.arange(group.sizes["draw"]))


def _predictive(problem: Problem, theta: Floats, rng: np.random.Generator) -> xr.Dataset:
    counts = predictive_counts(problem, theta.reshape(-1, theta.shape[2]), rng)
    return whole_numbers(
        problem, stream_dataset(problem.timeline, counts.reshape(*theta.shape[:2], *counts.shape[1:]), DRAWS)
    )


def _log_prior(problem: Problem, posterior: xr.Dataset) -> xr.Dataset:
    """A term for each number; but for a parameter with very many, only their sum, which is all that ArviZ uses."""
    group = xr.Dataset()
    with np.errstate(all="ignore"):
        for name, prior in problem.layout.priors.items():
            terms = xr.apply_ufunc(prior.log_density, posterior[name])
            group[name] = terms if terms[0, 0].size <= _MOST_TERMS else terms.sum(terms.dims[2:], skipna=False)
    return group


def _log_likelihood(filter: Filter, theta: Floats) -> xr.Dataset:
    """One term for each count. ArviZ would take a zero for a perfect prediction, and NaN would spread in its sums."""
    problem = filter.problem
    terms = np.concatenate([filter.pointwise(part) for part in in_parts(problem, theta.reshape(-1, theta.shape[2]))])
    terms = terms.reshape(*theta.shape[:2], *terms.shape[1:])
    return where_observed(problem, stream_dataset(problem.timeline, terms, DRAWS)).assign_attrs(
        likelihood=filter.likelihood
    )


def where_observed(problem: Problem, group: xr.Dataset) -> xr.Dataset:
    """The streams at the counts that exist. One with gaps lies along a dimension `<stream>_observed` of its own."""
    timeline, model, kept = problem.timeline, problem.model, xr.Dataset()
    for number, stream in enumerate(model.streams):
        values = group[stream.name].reset_coords(drop=True)
        by_stratum = "stratum" in values.dims
        present = ~np.isnan(problem.observations.counts[:, number, : model.n_strata if by_stratum else 1])
        if present.all():
            kept[stream.name] = values
        elif present.any():
            periods, strata = np.nonzero(present)
            labels = timeline.index[periods].to_numpy()
            if model.strata and by_stratum:
                times = [timeline.label(period) for period in range(timeline.n_periods)]
                labels = np.array(
                    [f"{times[p]}, {model.strata.names[k]}" for p, k in zip(periods, strata, strict=True)]
                )
            leading, dim = values.dims[: values.dims.index("time")], f"{stream.name}_observed"
            flat = values.to_numpy().reshape(*values.shape[: len(leading)], *present.shape)[..., present]
            coords = {name: values[name] for name in leading if name in values.coords}
            kept[stream.name] = xr.DataArray(flat, coords | {dim: labels}, (*leading, dim))
    return kept


def without_gaps(problem: Problem, tree: xr.DataTree) -> xr.DataTree:
    """The tree with the counts and their predictions laid out as the log-likelihood is, and nothing beside them."""
    groups = {name: group.to_dataset() for name, group in tree.children.items()}
    for name in groups.keys() & {"observed_data", "posterior_predictive", "prior_predictive"}:
        groups[name] = whole_numbers(problem, where_observed(problem, groups[name]))
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=tree.attrs), **groups})
