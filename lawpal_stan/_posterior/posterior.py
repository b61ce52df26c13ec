"""`Posterior`: a model, its counts and its draws. Checks, forecasts, plots and the report all work on one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from lawpal_stan._base import arguments
from lawpal_stan._base.arrays import Floats
from lawpal_stan._base.seeds import generator
from lawpal_stan._description.parts import Description
from lawpal_stan._filter.filter import Filter
from lawpal_stan._posterior import diagnosis
from lawpal_stan._posterior.caveats import known_caveats
from lawpal_stan._posterior.covariance_error import covariance_error
from lawpal_stan._posterior.epidemic import counting_filter, effective_numbers, headline_figures
from lawpal_stan._posterior.hidden import hidden_state
from lawpal_stan._posterior.history import History, draws_with_states, smoothable_draws
from lawpal_stan._posterior.one_step import OneStep, one_step
from lawpal_stan._posterior.outliers import Outliers, find_outliers
from lawpal_stan._posterior.predictive import predictive_counts, roughness_table
from lawpal_stan._posterior.summary import entries, posterior_mixing, summary_table
from lawpal_stan._posterior.tree import DRAWS, affordable, state_filter
from lawpal_stan._problem.layout import Values
from lawpal_stan._problem.observations import stream_dataset
from lawpal_stan._problem.problem import Problem
from lawpal_stan._problem.specification import Specification
from lawpal_stan.errors import LawpalError, suggest

Names = str | Sequence[str] | None

_COMPARED_DRAWS = 40
_CHECKED_DRAWS, _USUAL_DRAWS, _MOST_PREDICTED = 400, 1_000, 2 * 10**8
_MOST_PROBABILITIES = 10**5
_FEWEST_DRAWS = 50
_FEWEST_HEADLINES = 100  # draws, for their correlations with the parameters


class Posterior:
    """What lies behind a `Fit`. Whatever is slow to compute, and wanted more than once, is kept."""

    def __init__(self, specification: Specification, idata: xr.DataTree) -> None:
        self.specification = specification
        self.idata = idata
        self._hidden: dict[bool, xr.Dataset] = {}
        self._histories: dict[bool, History] = {}

    @property
    def model(self) -> Description:
        return self.specification.description

    @property
    def likelihood(self) -> str:
        return str(self.idata.attrs["likelihood"])

    @property
    def seed(self) -> int:
        return int(self.idata.attrs["seed"])

    @cached_property
    def filter(self) -> Filter:
        return counting_filter(state_filter(self.problem, self.likelihood))

    def summary(self, parameters: Names = None, *, probability: float = 0.9) -> pd.DataFrame:
        if not 0 < arguments.real(probability, "probability") < 1:
            raise LawpalError(f"probability: expected a number between 0 and 1, not {probability}.")
        table = summary_table(self.entries(parameters), probability, self.mixing)
        table.attrs["likelihood"] = self.likelihood
        return table.rename_axis(columns=f"{self.likelihood} likelihood")

    def diagnose(self) -> diagnosis.Diagnosis:
        attrs = self.idata.attrs
        if "origin" in attrs:
            found = diagnosis.diagnose_weighted(attrs)
        else:
            found = diagnosis.diagnose(self.mixing, self.group("sample_stats"), attrs, *self.theta.shape[:2])
        centre = np.median(self.spread(_CHECKED_DRAWS), axis=0, keepdims=True)
        if self.likelihood == "exact":
            return found
        caveats = *known_caveats(self.filter, centre), *covariance_error(self.filter, self.spread(_COMPARED_DRAWS))
        return replace(found, notes=(*found.notes, *caveats))

    def predict(self, draws: int | None = None, seed: int | None = None) -> xr.Dataset:
        problem, size = self.problem, self.problem.observations.counts.size
        draws = self.affordable(_USUAL_DRAWS) if draws is None else draws
        theta = self.spread(arguments.whole(draws, "draws", 1, max(_MOST_PREDICTED // size, 100)))
        counts = predictive_counts(problem, theta, generator(self.seed if seed is None else seed, "predict"))
        return stream_dataset(problem.timeline, counts, ("sample",)).assign_attrs(likelihood=self.likelihood)

    def roughness(self) -> pd.DataFrame:
        return roughness_table(self.problem, self.predicted).rename_axis(columns=f"{self.likelihood} likelihood")

    def reproduction(self, draws: int | None = None, *, smooth: bool = False) -> xr.Dataset:
        if draws is None:
            draws = max(self._state_draws(_USUAL_DRAWS, smooth), _FEWEST_HEADLINES)
        theta, rng = self.spread(arguments.whole(draws, "draws", 1, 100_000)), generator(self.seed, "reproduction")
        numbers = headline_figures(self.filter, theta, rng).drop_vars("depletion")
        through_time = effective_numbers(History(self._smoother if smooth else self.filter, theta, smooth=smooth), rng)
        return numbers.assign(through_time).assign_attrs(likelihood=self.likelihood, smoothed=int(smooth))

    def hidden(self, *, smooth: bool) -> xr.Dataset:
        if smooth not in self._hidden:
            self._hidden[smooth] = hidden_state(self.history(smooth=smooth), generator(self.seed, "filter"))
        return self._hidden[smooth]

    def history(self, *, smooth: bool) -> History:
        if smooth not in self._histories:
            theta = self.spread(self._state_draws(_CHECKED_DRAWS if smooth else _USUAL_DRAWS, smooth))
            self._histories[smooth] = History(self._smoother if smooth else self.filter, theta, smooth=smooth)
        return self._histories[smooth]

    @property
    def smooths_quickly(self) -> bool:
        return smoothable_draws(self._smoother) >= 1

    @cached_property
    def _smoother(self) -> Filter:
        """Later counts reach a state only through its covariance, which the Poisson likelihoods lack."""
        return self.filter if self.filter.likelihood == "moments" else Filter(self.problem, "moments")

    def _state_draws(self, usual: int, smooth: bool) -> int:
        size = self.problem.timeline.n_periods * self.model.n_strata * len(self.filter.system.states)
        draws = min(usual, affordable(size // 2 + 1))
        return draws_with_states(self._smoother, draws) if smooth or self.model.state_effects else draws

    def affordable(self, usual: int) -> int:
        """So many draws, unless the model is very large."""
        steps = self.problem.timeline.n_steps * self.model.n_strata
        return min(usual, max(affordable(max(self.problem.observations.counts.size, steps)), _FEWEST_DRAWS))

    def group(self, name: str) -> xr.Dataset:
        if name not in self.idata.children:
            raise LawpalError(f"This fit has no idata.{name}. Fit the model again.")
        return self.idata[name].to_dataset()

    def entries(self, parameters: Names = None, group: str = "posterior") -> dict[str, Floats]:
        """The draws of each number in these parameters. A name may also be that of one number: `beta[young]`."""
        dataset = self.group(group)
        names = [str(name) for name in dataset]
        if parameters is None:
            deviates = {parameter.name for parameter in self.problem.model.estimated if parameter.scale}
            return entries(dataset, [name for name in names if name not in deviates] or names)
        every = entries(dataset, names)
        found: dict[str, Floats] = {}
        for name in arguments.several(parameters):
            if name not in names and name not in every:
                raise LawpalError(f'parameters: the fit has no "{name}"{suggest(str(name), names)}')
            found |= entries(dataset, [name]) if name in names else {name: every[name]}
        if not found:
            raise LawpalError("parameters: name at least one, or leave the option out.")
        return found

    @cached_property
    def problem(self) -> Problem:
        return self.specification.problem(self.group("observed_data"))

    @cached_property
    def theta(self) -> Floats:
        """(chain, draw, entry)"""
        posterior = self.group("posterior")
        parts = [posterior[name].to_numpy() for name in self.problem.layout.slices]
        return np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], axis=2)

    @cached_property
    def mixing(self) -> pd.DataFrame:
        """R-hat and the effective sample sizes, with a row for each number in the posterior."""
        return posterior_mixing(self.group("posterior"), self.problem.layout.slices)

    @cached_property
    def predicted(self) -> xr.Dataset:
        """`predict`, unless the model is so large that the stored predictions are about as many."""
        if (wanted := self.affordable(_USUAL_DRAWS)) < _USUAL_DRAWS and "posterior_predictive" in self.idata.children:
            stored = self.group("posterior_predictive").drop_vars(DRAWS).stack(sample=DRAWS, create_index=False)
            if stored.sizes["sample"] >= max(wanted // 2, _FEWEST_DRAWS):
                return stored.transpose("sample", ...)
        return self.predict()

    @property
    def _one_step_draws(self) -> Floats:
        """Each costs a distribution function for every count. Where those are many, the draws differ little."""
        return self.spread(
            int(np.clip(_MOST_PROBABILITIES // self.problem.observations.counts.size, 16, _CHECKED_DRAWS))
        )

    @cached_property
    def one_step(self) -> OneStep:
        return one_step(self.filter, self._one_step_draws, generator(self.seed, "one step"))

    @cached_property
    def outliers(self) -> Outliers:
        return find_outliers(self.filter, self._one_step_draws, self.one_step, generator(self.seed, "outliers"))

    @cached_property
    def headlines(self) -> tuple[Floats, xr.Dataset]:
        """Some draws, and R₀ and the size of the epidemic for each."""
        theta = self.spread(max(self.affordable(_CHECKED_DRAWS), _FEWEST_HEADLINES))
        return theta, headline_figures(self.filter, theta, generator(self.seed, "reproduction"))

    def spread(self, n: int) -> Floats:
        """n draws on (draw, entry), evenly spread over all chains. They repeat if there are fewer."""
        flat = self.theta.reshape(-1, self.theta.shape[2])
        return flat[np.arange(n) * len(flat) // n]

    def values(self, n: int) -> Values:
        """`spread`, by name."""
        return self.problem.layout.unpack(self.spread(n))

    def check_whole(self) -> None:
        """That what was loaded is all there, and belongs together."""
        for name in {"method", "likelihood", "seed"} - self.idata.attrs.keys():
            raise LawpalError(f'it has no attribute "{name}"')
        self.group("sample_stats")
        if self.theta.shape[2] != self.problem.layout.size:
            raise LawpalError("its draws do not belong to its model")
