"""Three estimates of how well a model predicts each period's counts, as log probabilities.

All start from the filter's terms, log p(counts of period t | earlier counts, parameters), and differ in which posterior
they average over. Leave-future-out (LFO) uses that of the earlier counts alone, so it is a true forecast. LOO takes
period t's own term out of the full posterior, and WAIC approximates that.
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

_HIGHEST_VARIANCE = 0.4  # of a term over the posterior, for WAIC (Vehtari, Gelman and Gabry, 2017)


@dataclass(frozen=True)
class Estimate:
    elpd: Floats  # for each period that is scored
    doubtful: int  # the periods whose diagnostic fails
    fits: int = 0
    unconverged: int = 0


def loo(terms: Floats) -> Estimate:
    """From terms on (draw, period)."""
    log_weights, k = zip(*(smoothed(-term) for term in terms.T), strict=True)
    return Estimate(logsumexp(log_weights + terms.T, axis=1), int(np.sum(np.array(k) > highest_k(len(terms)))))


def waic(terms: Floats) -> Estimate:
    penalty = terms.var(axis=0, ddof=1)
    return Estimate(logsumexp(terms, axis=0, b=1 / len(terms)) - penalty, int(np.sum(~(penalty <= _HIGHEST_VARIANCE))))


def leave_future_out(
    model: Model, observed: xr.Dataset, periods: Ints, max_refits: int, sampler: Sampler, label: str | None
) -> Estimate:
    """After Bürkner, Gabry and Vehtari (2020): reweight a fit by each new period, and refit when the weights fail.

    With a `label`, it shows its progress.
    """
    problem = Specification.of(model).problem(observed)
    elpd, unconverged, doubtful = np.empty(len(periods)), 0, 0
    fitted_at: list[int] = []
    terms: Floats = np.empty((0, 0))
    with progress(label or "", len(periods), label is not None) as advance:
        for at, period in enumerate(periods):
            if fitted_at:
                log_weights, k = smoothed(terms[:, int(periods[fitted_at[-1]]) : period].sum(axis=1))
            failed = not fitted_at or k > highest_k(len(terms))
            if failed and _may_refit(at, fitted_at, len(periods), max_refits):
                terms, converged = _terms_given_past(problem, int(period), sampler.named(f"before period {period}"))
                log_weights, failed = np.full(len(terms), -np.log(len(terms))), False
                fitted_at.append(at)
                unconverged += not converged
            elpd[at] = logsumexp(log_weights + terms[:, period])
            doubtful += failed
            advance()
    return Estimate(elpd, doubtful, len(fitted_at), unconverged)


def _may_refit(at: int, fitted_at: list[int], n_periods: int, max_refits: int) -> bool:
    """The first half of the refits come whenever they are needed. The rest are spaced so as to last to the end."""
    if len(fitted_at) <= max_refits // 2:
        return True
    left = max_refits + 1 - len(fitted_at)
    return left > 0 and at - fitted_at[-1] >= (n_periods - fitted_at[-1]) // (left + 1)


def _terms_given_past(problem: Problem, period: int, sampler: Sampler) -> tuple[Floats, bool]:
    """The terms of every period, under a fit to those before `period`. Later effects come from their prior."""
    past = problem.resized(period)
    theta, converged = refit(past, sampler)
    values = problem.continued(past.layout.unpack(theta), generator(sampler.settings.seed, "later effects"))
    return period_terms(Filter(problem), problem.layout.pack(values)), converged
