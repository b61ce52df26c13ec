"""What a fit has lost by `covariance = "within_strata"`, measured against the full covariance at its own draws."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lawpal_stan._base.arrays import Floats
from lawpal_stan._description.lowering import lower
from lawpal_stan._filter.filter import Filter
from lawpal_stan._posterior.predictive import evenly_spaced
from lawpal_stan._problem.problem import Problem

_MOST_WORK = 4e10  # multiplications, which take some seconds
_FEWEST_DRAWS = 8  # A judgement: fewer say too little about the spread of the error.
# If the error has a standard deviation of 1, weights that corrected for it would keep 1/e of the draws effective.
_HARMLESS = 1.0


def covariance_error(filter: Filter, theta: Floats) -> Iterator[str]:
    """Yield a note on how far the log-likelihood is from that with the full covariance, if the fit lacks it.

    An error that is the same at every draw moves no estimate, so its spread over the draws is what matters.
    """
    problem, model = filter.problem, filter.problem.model
    if filter.likelihood != "moments" or model.covariance == "full" or filter.system.is_panel:
        return
    opening = 'covariance = "within_strata" leaves out how the strata vary together.'
    full = Filter(_with_full_covariance(problem))
    n_states = len(lower(model, "moments").states) * model.n_strata
    work_per_draw = n_states**2 * (model.n_strata + 10) * problem.timeline.n_steps  # roughly, in multiplications
    n_draws = min(int(_MOST_WORK / work_per_draw), len(theta))
    if n_draws < min(_FEWEST_DRAWS, len(theta)):
        yield f"{opening} The model is too large to measure the error that this makes. Try it on fewer strata."
        return
    theta = evenly_spaced(theta, n_draws)
    with np.errstate(invalid="ignore"):
        errors = filter.log_likelihood(theta) - full.log_likelihood(theta)
    if not np.isfinite(errors).all():
        yield f"{opening} The full covariance could not be computed at these estimates, so the error is not known."
        return
    harm = "The estimates hardly depend on it." if errors.std() < _HARMLESS else "That can move the estimates."
    yield (
        f"{opening} Against the full covariance, the log-likelihood is off by {errors.mean():+.1f}, give or take "
        f"{errors.std():.1f} over {n_draws} draws. {harm}"
    )


def _with_full_covariance(problem: Problem) -> Problem:
    timeline = replace(problem.timeline, model=replace(problem.model, covariance="full"))
    return Problem(replace(problem.observations, timeline=timeline))
