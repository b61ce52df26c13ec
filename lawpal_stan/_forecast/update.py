"""`Fit.update`: the draws of a fit, reweighted to stand for the posterior of later or revised counts.

A draw's weight is the likelihood of the new counts over that of the old. An updated fit keeps the sampler's own draws
in `idata.fitted`, and every later update starts from those, so that the losses of resampling do not pile up.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from lawpal_stan._base import arguments
from lawpal_stan._base.arrays import Floats
from lawpal_stan._base.seeds import checked_seed, generator
from lawpal_stan._filter.faults import why_impossible
from lawpal_stan._filter.filter import Filter
from lawpal_stan._forecast.splice import spliced
from lawpal_stan._inference.draws import Draws
from lawpal_stan._inference.importance import Resampling, resample
from lawpal_stan._inference.methods import sample
from lawpal_stan._inference.settings import Settings
from lawpal_stan._posterior.posterior import Posterior
from lawpal_stan._posterior.tree import DRAWS, build_tree, state_filter
from lawpal_stan._problem.alignment import observe
from lawpal_stan._problem.problem import Problem
from lawpal_stan.errors import DataError, option

_FITTED = "fitted"


class SampledDraws(NamedTuple):
    """A sampler's own draws."""

    problem: Problem
    theta: Floats  # (draw, entry)
    log_likelihood: Floats

    def leads_to(self, problem: Problem) -> bool:
        then, now = self.problem.timeline, problem.timeline
        return now.first == then.first and now.n_periods >= then.n_periods

    def reweighted(self, filter: Filter, rng: np.random.Generator) -> tuple[Floats, Resampling]:
        """The draws for the filter's problem. Its later deviates come from their prior, which so drops out."""
        problem = filter.problem
        theta = problem.layout.pack(problem.continued(self.problem.layout.unpack(self.theta), rng))
        with np.errstate(invalid="ignore"):
            return theta, resample(filter.log_likelihood(theta) - self.log_likelihood, rng)


def update(
    posterior: Posterior, data: Any, *, refit: bool, leave_out: Any, seed: int | None, progress: bool
) -> xr.DataTree:
    seed, refit = posterior.seed if seed is None else checked_seed(seed), arguments.flag(refit, "refit")
    observations = spliced(posterior.problem.observations, observe(posterior.model, data).trimmed())
    problem, fitted = posterior.specification.problem_to_fit(observations.to_dataset(), leave_out), _fitted(posterior)
    rng, filter = generator(seed, "update"), state_filter(problem, posterior.likelihood)

    shape, earlier = fitted["theta"].shape[:2], problem.resized(fitted.attrs["periods"])
    draws = SampledDraws(
        earlier,
        fitted["theta"].to_numpy().reshape(-1, earlier.layout.size),
        fitted["log_likelihood"].to_numpy().ravel(),
    )
    theta, resampling = draws.reweighted(filter, rng)

    method = str(posterior.idata.attrs["method"])
    if refit and not resampling.is_reliable:
        settings = Settings(seed, shape[0], shape[1], progress=progress, near=theta)
        tree = build_tree(problem, sample(method, problem, settings), seed)
    else:
        if not resampling.effective:
            fault = why_impossible(filter, problem.symbols(problem.layout.unpack(theta[:1])))
            raise DataError(f"No draw of the fit can explain the new counts, so it was not updated. {fault}")
        stats = {
            str(name): values.to_numpy().ravel()[resampling.chosen].reshape(shape)
            for name, values in fitted.drop_vars(["theta", "log_likelihood"]).items()
        }
        attrs = {str(name): value for name, value in posterior.idata.attrs.items()}
        attrs |= _verdict(problem, method, fitted, resampling)
        tree = build_tree(problem, Draws(theta[resampling.chosen].reshape(*shape, -1), stats, attrs), seed)
        tree[_FITTED] = fitted
    return tree


def _fitted(posterior: Posterior) -> xr.Dataset:
    """The sampler's own draws, with their likelihood of the counts that it saw, and what was wrong with them."""
    if _FITTED in posterior.idata.children:
        return posterior.group(_FITTED)
    theta = posterior.theta
    log_likelihood = posterior.filter.log_likelihood(theta.reshape(-1, theta.shape[2])).reshape(theta.shape[:2])
    fitted = posterior.group("sample_stats").assign(
        theta=((*DRAWS, "entry"), theta), log_likelihood=(DRAWS, log_likelihood)
    )
    return fitted.assign_attrs(
        periods=posterior.problem.timeline.n_periods,
        problems="\n".join(posterior.diagnose().problems),
    )


def _verdict(problem: Problem, method: str, fitted: xr.Dataset, resampling: Resampling) -> dict[str, Any]:
    """The attributes from which an updated fit is diagnosed."""
    until = problem.timeline.label(fitted.attrs["periods"] - 1)
    problems = [f"In the fit to the counts up to {until}: {text}" for text in fitted.attrs["problems"].splitlines()]
    if not resampling.is_reliable:
        problems.insert(
            0,
            f"A refit is due. The counts have moved the posterior too far from that of {until}: {resampling}. "
            f"Fit again, or update with {option('refit', True)}.",
        )
    return {
        "origin": f"They were drawn by {method} for the counts up to {until}, and reweighted: {resampling}.",
        "problems": "\n".join(problems),
        "effective_draws": resampling.effective,
        "pareto_k": resampling.pareto_k,
        "refit_due": int(not resampling.is_reliable),
    }
