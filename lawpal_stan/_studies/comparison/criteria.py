"""Three estimates of how well a model predicts each period's counts, as log probabilities.

All three start from the filter's terms, log p(counts of period t | earlier counts, parameters). They differ in the
posterior that they average the terms over. Leave-future-out cross-validation (LFO) uses the posterior given only the
earlier counts, so it scores a true forecast. LOO uses the full posterior with period t's own term taken out, and WAIC
is an approximation to LOO.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from lawpal_stan._base.arrays import Floats, Ints
from lawpal_stan._base.progress import progress
from lawpal_stan._base.seeds import generator
from lawpal_stan._filter.filter import Filter
from lawpal_stan._inference.importance import highest_k, smoothed
from lawpal_stan._model import Model
from lawpal_stan._posterior.checks.terms import period_terms
from lawpal_stan._problem.problem import Problem
from lawpal_stan._problem.specification import Specification
from lawpal_stan._studies.refit import refit
from lawpal_stan._studies.sampler import Sampler

# WAIC is unreliable if the posterior variance of a term is above this (Vehtari, Gelman and Gabry, 2017).
_HIGHEST_VARIANCE = 0.4


@dataclass(frozen=True)
class Estimate:
    """One model's score by one criterion."""

    elpd: Floats  # the expected log predictive density of each period that is scored
    doubtful: int  # the number of periods whose estimate is unreliable
    fits: int = 0  # the number of fits that LFO made
    unconverged: int = 0  # the number of those that did not converge


def loo(terms: Floats) -> Estimate:
    """Return the LOO score, by Pareto-smoothed importance sampling. `terms` is on (draw, period)."""
    log_weights, k = zip(*(smoothed(-term) for term in terms.T), strict=True)
    unreliable = np.array(k) > highest_k(len(terms))
    return Estimate(logsumexp(log_weights + terms.T, axis=1), int(unreliable.sum()))


def waic(terms: Floats) -> Estimate:
    """Return the WAIC score, on the scale of a log density. `terms` is on (draw, period)."""
    penalty = terms.var(axis=0, ddof=1)
    log_mean_density = logsumexp(terms, axis=0, b=1 / len(terms))
    unreliable = np.isnan(penalty) | (penalty > _HIGHEST_VARIANCE)
    return Estimate(log_mean_density - penalty, int(unreliable.sum()))


def leave_future_out(
    model: Model, observed: xr.Dataset, periods: Ints, max_refits: int, sampler: Sampler, label: str | None
) -> Estimate:
    """Return the LFO score of the given periods, by the method of Bürkner, Gabry and Vehtari (2020).

    The model is fitted to the counts before the first of them. For each later period, the draws are given importance
    weights for the counts since that fit. When the Pareto k says that the weights are unreliable, it is fitted again.

    This runs in a worker. It shows a progress bar only if it is given a `label` for one.
    """
    problem = Specification.of(model).problem(observed)
    elpd, unconverged, doubtful = np.empty(len(periods)), 0, 0
    fitted_at: list[int] = []  # the positions in `periods` at which a fit was made
    terms: Floats = np.empty((0, 0))
    with progress(label or "", len(periods), label is not None) as advance:
        for at, period in enumerate(periods):
            if fitted_at:
                log_weights, k = smoothed(terms[:, int(periods[fitted_at[-1]]) : period].sum(axis=1))
            failed = not fitted_at or k > highest_k(len(terms))
            if failed and _may_refit(at, fitted_at, len(periods), max_refits):
                terms, converged = _terms_given_past(problem, int(period), sampler.named(f"before period {period}"))
                log_weights = np.full(len(terms), -np.log(len(terms)))  # The draws of a new fit have equal weights.
                failed = False
                fitted_at.append(at)
                unconverged += not converged
            elpd[at] = logsumexp(log_weights + terms[:, period])
            doubtful += failed
            advance()
    return Estimate(elpd, doubtful, len(fitted_at), unconverged)


def _may_refit(at: int, fitted_at: list[int], n_periods: int, max_refits: int) -> bool:
    """Return whether the budget of refits allows one at this position.

    The first half of the budget is spent whenever a refit is needed. The rest is spaced out to last until the end.
    """
    if len(fitted_at) <= max_refits // 2:
        return True
    refits_left = max_refits + 1 - len(fitted_at)  # The first fit is not a refit.
    if refits_left <= 0:
        return False
    even_spacing = (n_periods - fitted_at[-1]) // (refits_left + 1)
    return at - fitted_at[-1] >= even_spacing


def _terms_given_past(problem: Problem, period: int, sampler: Sampler) -> tuple[Floats, bool]:
    """Fit to the periods before `period`, and return the terms of all periods under that fit, and whether it converged.

    The fit says nothing about the deviates of effects after that period, so those are drawn from their prior.
    """
    past = problem.resized(period)
    theta, converged = refit(past, sampler)
    values = problem.continued(past.layout.unpack(theta), generator(sampler.settings.seed, "later effects"))
    filter = Filter(problem, "moments" if sampler.method == "particle" else None)  # as for the exact fit's LOO
    return period_terms(filter, problem.layout.pack(values)), converged
