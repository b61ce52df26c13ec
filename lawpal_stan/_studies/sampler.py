"""`Sampler`: the options of `Model.fit` that all the fits of a study share."""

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
from lawpal_stan._inference.methods import checked_method, sample, warn_of_unused
from lawpal_stan._inference.settings import Settings
from lawpal_stan._model import Model
from lawpal_stan._posterior.tree import build_tree
from lawpal_stan._problem.observations import Observations
from lawpal_stan._problem.problem import Problem
from lawpal_stan._problem.specification import Specification
from lawpal_stan._stan.engines import choose_engine
from lawpal_stan.errors import ModelError, suggest

# The parameters of `Model.fit` that a user cannot pass as options of a study, which sets them itself.
_NOT_SHARED = ("self", "data", "seed", "leave_out", "progress")


@dataclass(frozen=True)
class Sampler:
    """A method of sampling and its settings, which have been checked and can be sent to a worker."""

    method: str
    settings: Settings

    @classmethod
    def from_options(cls, seed: int, options: Mapping[str, Any], *, local: bool) -> Sampler:
        """Check a user's options, so that a mistake is raised once here and not by each of a hundred fits.

        `local` says that the fits will run on this machine, so that its engine can be checked too.
        """
        known = [name for name in signature(Model.fit).parameters if name not in _NOT_SHARED]
        unknown = [name for name in options if name not in known]
        if unknown:
            raise ModelError(f'Unknown option "{unknown[0]}"{suggest(unknown[0], known)}')
        settings = Settings(seed, progress=False, **{key: value for key, value in options.items() if key != "method"})
        method = checked_method(options.get("method", "nuts"), settings)
        warn_of_unused(method, settings)
        if local and method in ("nuts", "particle"):
            choose_engine(settings.engine)  # This raises an error if the engine is not installed.
        return cls(method, settings)

    def named(self, name: str) -> Sampler:
        """Return a copy for one task, with a seed that is made from this one and the task's name.

        The task's result then does not depend on which other tasks there are, or on where they run.
        """
        seed = int(generator(self.settings.seed, name).integers(2**63))
        return replace(self, settings=replace(self.settings, seed=seed))

    def sample(self, problem: Problem) -> Draws:
        """Draw from the problem's posterior.

        After Ctrl-C, some methods return the draws so far. A study must stop instead, and keep no partial result.
        """
        draws = sample(self.method, problem, self.settings)
        if draws.attrs.get("interrupted"):
            raise KeyboardInterrupt
        return draws

    def fit(self, model: Model, observed: xr.Dataset) -> Fit:
        """Fit the model as `Model.fit` does, but without printing a verdict or warning of one."""
        problem = Specification.of(model).problem_to_fit(observed)
        return Fit(model, build_tree(problem, self.sample(problem), self.settings.seed))

    def warm_up(self, model: Model, observed: xr.Dataset) -> None:
        """Compile everything that a fit needs before the workers start, by making a tiny fit to the first count."""
        observations = Specification.of(model).problem(observed).observations
        first_count = int(np.argmax(~np.isnan(observations.counts).all(axis=(1, 2))))
        start = observations.head(first_count + 1)
        tiny = replace(self.settings, chains=1, draws=4, warmup=0)
        sample(self.method, Problem(start.with_counts(harmless_counts(start))), tiny)


def harmless_counts(observations: Observations) -> Floats:
    """Return counts that any model can explain: zeros, or ones for a stream whose values must be positive."""
    least = [stream.family.support == "positive" for stream in observations.timeline.model.streams]
    return np.zeros_like(observations.counts) + np.array(least)[:, None]
