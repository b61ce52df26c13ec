"""One replicate of a calibration: draw the truth, simulate an epidemic, fit it, and rank the truth among the draws."""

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

# A rank is uniform only among nearly independent draws, so the chains are thinned to this many. With 99 there are 100
# possible ranks, and a fit that has about 100 effective draws has enough.
_RANKED_DRAWS = 99


@dataclass(frozen=True)
class Replicate:
    """What a worker sends back for one simulated epidemic."""

    reported: int  # the sum of the simulated counts
    health: Health
    estimates: pd.DataFrame  # a row for each quantity, from `locate`


def run_replicate(model: Model, design: xr.Dataset, truth: Mapping[str, Any] | None, sampler: Sampler) -> Replicate:
    """Simulate and fit one epidemic. This runs in a worker.

    `design` has a count wherever one is to be simulated. If `truth` is None, it is drawn from the priors.
    """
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
    return Replicate(int(np.nansum(problem.observations.counts)), Health.of(draws, problem), estimates)


def quantities(problem: Problem, values: Values) -> pd.DataFrame:
    """Return a table of the quantities that a calibration checks, with a row for each set of values.

    They are the estimated parameters, apart from the deviates of effects, and the defines that are computed from them.
    """
    model, layout = problem.model, problem.layout
    theta, symbols = layout.pack(values), problem.symbols(values)
    table = pd.DataFrame(theta, columns=layout.labels)
    deviates = [label for p in model.estimated if p.scale for label in layout.labels[layout.slices[p.name]]]
    derived: dict[str, Floats] = {}
    for name, tree in model.derived.items():
        if not tree.symbols.isdisjoint(layout.slices):
            columns = np.broadcast_to(evaluate(tree, symbols), (len(theta), 1, model.n_strata))[:, 0].T
            if tree.symbols & model.stratified:
                labels = [f"{name}[{stratum}]" for stratum in layout.coords["stratum"]]
                derived |= dict(zip(labels, columns, strict=True))
            else:  # It is the same in every stratum.
                derived[name] = columns[0]
    return pd.concat([table.drop(columns=deviates), pd.DataFrame(derived, index=table.index)], axis=1)


def locate(truth: pd.Series, draws: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Return a table that says, for each quantity, where its true value lies among the draws.

    Beside the `truth` and the `mean` and `sd` of the draws, it has two columns. `rank` is the truth's rank as a share,
    with ties broken at random and a uniform jitter added. That makes it exactly uniform on (0, 1) if the draws are from
    the posterior. `tail` is the share of all draws that lie beyond the truth, on whichever side has fewer.
    """
    kept = min(_RANKED_DRAWS, len(draws))
    thinned = draws.iloc[np.arange(kept) * len(draws) // kept]
    below, tied = thinned.lt(truth).sum(), thinned.eq(truth).sum()
    rank = (below + rng.random(len(truth)) * (tied + 1)) / (kept + 1)
    tail = np.minimum(draws.le(truth).mean(), draws.ge(truth).mean())
    return pd.DataFrame({"truth": truth, "mean": draws.mean(), "sd": draws.std(), "rank": rank, "tail": tail})
