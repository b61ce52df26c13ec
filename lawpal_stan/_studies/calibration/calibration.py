"""`calibrate`: simulation-based calibration (Talts, Betancourt, Simpson, Vehtari and Gelman, 2018).

If the true parameters are drawn from the prior and the counts from the model, then the truth is distributed like any
other draw from the posterior. So its rank among the draws is uniform, and a 90% interval contains it nine times in ten.
The counts are simulated from the exact stochastic model, so any departure from that is caused by the approximate
likelihood or by the sampler.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lawpal_stan._base import arguments
from lawpal_stan._base.console import warn
from lawpal_stan._base.progress import progress as show_progress
from lawpal_stan._base.seeds import checked_seed, generator
from lawpal_stan._base.spellings import older_keyword
from lawpal_stan._model import Model
from lawpal_stan._problem.params import read_params
from lawpal_stan._problem.problem import Problem
from lawpal_stan._problem.specification import Specification
from lawpal_stan._problem.unobserved import unobserved
from lawpal_stan._studies.calibration.coverage import Calibration
from lawpal_stan._studies.calibration.replicate import run_replicate
from lawpal_stan._studies.runner import Runner
from lawpal_stan._studies.sampler import Sampler, harmless_counts
from lawpal_stan.errors import DataError, LawpalError, ModelError, option


@older_keyword("replicates", means="samples")
def calibrate(
    model: Model,
    periods: int | None = None,
    samples: int = 100,
    seed: int | None = None,
    *,
    truth: Mapping[str, Any] | None = None,
    like: Any = None,
    period_days: int | None = None,
    start: Any = None,
    covariates: Any = None,
    workers: int | None = None,
    scheduler: str | None = None,
    time_limit: float | None = None,
    progress: bool = True,
    **options: Any,
) -> Calibration:
    """Simulate epidemics from the exact model, fit each, and count how often the intervals contain the true parameters.

    Args:
        model: The model to simulate from, and to fit.
        periods: The number of periods in each epidemic.
        samples: The number of epidemics.
        seed: The same seed gives the same epidemics, whatever the likelihood, the sampler and the number of workers. By
            default, a fresh one is drawn.
        truth: The parameters to simulate every epidemic with. By default each has its own, drawn from the priors.
        like: Data whose dates, windows, gaps and covariates every epidemic should have. Give this or `periods`.
        period_days: The length of a period, as in `Model.simulate`.
        start: The date of the first period, as in `Model.simulate`.
        covariates: The values of the covariates, as in `Model.simulate`.
        workers: The number of fits to run at a time; by default, one for each core.
        scheduler: The address of a Dask scheduler, to run the fits on a cluster. Give this or `workers`.
        time_limit: The number of seconds after which a fit is stopped, and counted as failed.
        progress: Whether to show a progress bar.
        **options: Options for `Model.fit`. By default each fit has two chains.

    Returns:
        A `Calibration`, with each parameter's coverage and ranks.

    Example:
        >>> print(lp.calibrate(model, periods=60, samples=100, seed=1))  # doctest: +SKIP
    """
    if not isinstance(model, Model):
        raise ModelError(f"model: expected a Model, not {type(model).__name__}.")
    runner, seed = Runner(workers, scheduler, time_limit), checked_seed(seed)
    samples = arguments.whole(samples, "samples", 1, 10**6)
    sampler = Sampler.from_options(seed, {"chains": 2, **options}, local=scheduler is None)
    template = _template(model, like, periods=periods, period_days=period_days, start=start, covariates=covariates)
    if truth is not None:
        read_params(template, truth, rng=generator(seed))  # This raises any mistake once, and not in every worker.

    design = template.observations.to_dataset()
    tasks = ((n, (model, design, truth, sampler.named(f"replicate {n}"))) for n in range(1, samples + 1))
    outcomes = []
    with show_progress("Calibrating", samples, progress) as advance:
        for outcome in runner.run(run_replicate, tasks, prepare=partial(sampler.warm_up, model, design)):
            outcomes.append(outcome)
            advance()
    outcomes.sort(key=lambda outcome: outcome.key)
    if all(outcome.failure for outcome in outcomes):
        raise LawpalError(f"Every fit of the calibration failed. The first: {outcomes[0].failure}")
    calibration = Calibration.from_outcomes(outcomes, model.likelihood, seed, from_prior=truth is None)
    if (calibration.replicates["status"] != "converged").any():
        warn(calibration.account())
    return calibration


def _template(model: Model, like: Any, **timing: Any) -> Problem:
    """Return a problem that has a count wherever one is to be simulated. The values of those counts do not matter.

    It is made from the data `like`, or else from `timing`, which holds the arguments that `Model.simulate` also takes.
    """
    given = [name for name, value in timing.items() if value is not None]
    if like is not None and given:
        raise DataError(f"like: the data decide the dates and covariates, so leave out {', '.join(given)}.")
    specification = Specification.of(model)
    if like is not None:
        return specification.problem_to_fit(like)
    if timing["periods"] is None:
        raise DataError(f"Say how long the epidemics are: give {option('periods')}, or `like` with your own data.")
    empty = unobserved(specification.description, **timing)
    counts = np.where(empty.timeline.spans[:, :, None] > 0, harmless_counts(empty), empty.counts)
    return specification.problem_to_fit(replace(empty, counts=counts).to_dataset())
