"""`calibrate`: simulation-based calibration (Talts, Betancourt, Simpson, Vehtari and Gelman, 2018).

If the truth is drawn from the prior and the counts from the model, the truth is just one more draw from the posterior.
Its rank among the others is then uniform, and a 90% interval holds it nine times in ten. The counts come from the exact
stochastic model, so any departure is the fault of the approximate likelihood or of the sampler.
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
    """Simulate epidemics from the exact model, fit each, and see whether the intervals hold the truth as they should.

    Args:
        model: The model to simulate from, and to fit.
        periods: The length of each epidemic.
        samples: How many epidemics.
        seed: The same seed gives the same epidemics, whatever the likelihood, the sampler and the workers.
        truth: Parameters to simulate with. By default each epidemic has its own, from the prior.
        like: In place of `periods`: data whose dates, windows, gaps and covariates every epidemic is to have.
        period_days: As in `Model.simulate`.
        start: As in `Model.simulate`.
        covariates: As in `Model.simulate`.
        workers: How many fits at a time; by default, one for each core.
        scheduler: In place of `workers`: the address of a Dask scheduler.
        time_limit: The seconds after which a fit is stopped, and counted as failed.
        progress: Whether to show a progress bar.
        **options: Those of `Model.fit`, with two chains by default.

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
        read_params(template, truth, rng=generator(seed))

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
    """A problem with a count, of any value, wherever one is to be simulated."""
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
