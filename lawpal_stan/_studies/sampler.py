"""The options of `Model.fit`, as every fit of a run shares them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from inspect import signature
from typing import Any

import numpy as np
import xarray as xr

from lawpal_stan._base.arrays import Floats
from lawpal_stan._base.seeds import generator
from lawpal_stan._fit import Fit
from lawpal_stan._inference.draws import Draws
from lawpal_stan._inference.methods import checked_method, sample
from lawpal_stan._inference.settings import Settings
from lawpal_stan._model import Model
from lawpal_stan._posterior.tree import build_tree
from lawpal_stan._problem.observations import Observations
from lawpal_stan._problem.problem import Problem
from lawpal_stan._problem.specification import Specification
from lawpal_stan._stan.engines import choose_engine
from lawpal_stan.errors import ModelError, suggest

_NOT_SHARED = ("self", "data", "seed", "leave_out", "progress")


@dataclass(frozen=True)
class Sampler:
    method: str
    settings: Settings

    @classmethod
    def from_options(cls, seed: int, options: Mapping[str, Any], *, local: bool) -> Sampler:
        """A mistake is raised here, once, and not by each of a hundred fits. `local` if they run on this machine."""
        known = [name for name in signature(Model.fit).parameters if name not in _NOT_SHARED]
        for name in options.keys() - known:
            raise ModelError(f'Unknown option "{name}"{suggest(name, known)}')
        settings = Settings(seed, progress=False, **{key: value for key, value in options.items() if key != "method"})
        method = checked_method(options.get("method", "nuts"), settings)
        if local and method == "nuts":
            choose_engine(settings.engine)
        return cls(method, settings)

    def named(self, name: str) -> Sampler:
        """With a seed that follows from the name, and so not from which other tasks there are or where they run."""
        seed = int(generator(self.settings.seed, name).integers(2**63))
        return replace(self, settings=replace(self.settings, seed=seed))

    def sample(self, problem: Problem) -> Draws:
        """A lone fit keeps what it has after Ctrl-C. Here that must stop the run, and leave no half result."""
        draws = sample(self.method, problem, self.settings)
        if draws.attrs.get("interrupted"):
            raise KeyboardInterrupt
        return draws

    def fit(self, model: Model, observed: xr.Dataset) -> Fit:
        """As `Model.fit`, but the caller gives the verdict on convergence."""
        problem = Specification.of(model).problem_to_fit(observed)
        return Fit(model, build_tree(problem, self.sample(problem), self.settings.seed))

    def warm_up(self, model: Model, observed: xr.Dataset) -> None:
        """Compile all that a fit needs, by making a tiny one to counts that every model can explain."""
        observations = Specification.of(model).problem(observed).observations
        first_count = int(np.argmax(~np.isnan(observations.counts).all(axis=(1, 2))))
        start = observations.head(first_count + 1)
        tiny = replace(self.settings, chains=1, draws=4, warmup=0)
        sample(self.method, Problem(start.with_counts(harmless_counts(start))), tiny)


def harmless_counts(observations: Observations) -> Floats:
    """Zeros, or ones for a stream that must be positive."""
    least = [stream.family.support == "positive" for stream in observations.timeline.model.streams]
    return np.zeros_like(observations.counts) + np.array(least)[:, None]
