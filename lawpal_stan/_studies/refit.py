"""The short fits that backtests and cross-validation make, each to the first part of the data."""

from collections.abc import Mapping
from typing import Any

from lawpal_stan._base.arrays import Floats
from lawpal_stan._problem.problem import Problem
from lawpal_stan._studies.health import Health
from lawpal_stan._studies.sampler import Sampler


def short_sampler(seed: int, options: Mapping[str, Any], *, local: bool) -> Sampler:
    """NUTS has two chains of 500 draws, unless the options of `Model.fit` say otherwise."""
    shorter = {"draws": 500} if options.get("method", "nuts") == "nuts" else {}
    return Sampler.from_options(seed, {"chains": 2, **shorter, **options}, local=local)


def refit(problem: Problem, sampler: Sampler) -> tuple[Floats, bool]:
    """Draws on (draw, entry), and whether they converged."""
    draws = sampler.sample(problem)
    return draws.theta.reshape(-1, problem.layout.size), Health.of(draws).converged
