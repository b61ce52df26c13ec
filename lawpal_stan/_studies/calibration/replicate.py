"""One replicate of a calibration: draw the truth, simulate an epidemic, fit it, and find the truth among the draws."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lawpal_stan._base.arrays import Floats
from lawpal_stan._base.seeds import generator
from lawpal_stan._description.expressions import evaluate
from lawpal_stan._model import Model
from lawpal_stan._problem.layout import Values
from lawpal_stan._problem.params import read_params
from lawpal_stan._problem.problem import Problem
from lawpal_stan._problem.specification import Specification
from lawpal_stan._simulation.simulator import Simulator
from lawpal_stan._studies.health import Health
from lawpal_stan._studies.sampler import Sampler

# A rank is uniform only among draws that are nearly independent, so it is taken among a few, evenly spaced.
_RANKED_DRAWS = 99


@dataclass(frozen=True)
class Replicate:
    reported: int  # the sum of the simulated counts
    health: Health
    estimates: pd.DataFrame  # see `locate`


def run_replicate(model: Model, design: xr.Dataset, truth: Mapping[str, Any] | None, sampler: Sampler) -> Replicate:
    """`design` has a count wherever one is to be simulated. With no `truth`, it is drawn from the prior."""
    template = Specification.of(model).problem(design)
    rng = generator(sampler.settings.seed, "epidemic")
    layout = template.layout
    if truth is None:
        truth = layout.unpack(layout.draw(1, rng)[0])
    values = read_params(template, truth, rng=rng)
    counts = Simulator(template).run(template.symbols(values), rng, batch=1).counts[0]
    problem = Problem(template.observations.with_counts(counts))

    draws = sampler.sample(problem)
    posterior = quantities(problem, layout.unpack(draws.theta.reshape(-1, layout.size)))
    estimates = locate(quantities(problem, values).iloc[0], posterior, rng)
    return Replicate(int(np.nansum(problem.observations.counts)), Health.of(draws), estimates)


def quantities(problem: Problem, values: Values) -> pd.DataFrame:
    """A column for each estimated parameter other than an effect's deviates, and for each define that they decide."""
    model, layout = problem.model, problem.layout
    theta, symbols = layout.pack(values), problem.symbols(values)
    table = pd.DataFrame(theta, columns=layout.labels)
    deviates = [label for p in model.estimated if p.scale for label in layout.labels[layout.slices[p.name]]]
    derived: dict[str, Floats] = {}
    for name, tree in model.derived.items():
        if not tree.symbols.isdisjoint(layout.slices):
            columns = np.broadcast_to(evaluate(tree, symbols), (len(theta), 1, model.n_strata))[:, 0].T
            separate = tree.symbols & model.stratified
            labels = [f"{name}[{stratum}]" for stratum in layout.coords["stratum"]] if separate else [name]
            derived |= dict(zip(labels, columns, strict=False))
    return pd.concat([table.drop(columns=deviates), pd.DataFrame(derived, index=table.index)], axis=1)


def locate(truth: pd.Series, draws: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """For each quantity, its `truth`, the `mean` and `sd` of its draws, and two measures of where the truth lies.

    `rank` is spread at random over its step, and over any ties, which makes it exactly uniform on (0, 1) if the draws
    are from the posterior. `tail` is the share of all draws on the side of the truth that has fewer.
    """
    kept = min(_RANKED_DRAWS, len(draws))
    few = draws.iloc[np.arange(kept) * len(draws) // kept]
    rank = (few.lt(truth).sum() + rng.random(len(truth)) * (few.eq(truth).sum() + 1)) / (kept + 1)
    tail = np.minimum(draws.le(truth).mean(), draws.ge(truth).mean())
    return pd.DataFrame({"truth": truth, "mean": draws.mean(), "sd": draws.std(), "rank": rank, "tail": tail})
