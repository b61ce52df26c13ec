"""The short fits that backtests and leave-future-out cross-validation make, each to an early part of the data."""

from collections.abc import Mapping
from typing import Any

from lawpal_stan._base.arrays import Floats
from lawpal_stan._inference.methods import recorded_options, usable_options
from lawpal_stan._problem.problem import Problem
from lawpal_stan._studies.health import Health
from lawpal_stan._studies.sampler import Sampler


def short_sampler(seed: int, options: Mapping[str, Any], *, local: bool) -> Sampler:
    """Return a sampler with two chains and, for NUTS, 500 draws from each, unless the user's `options` say otherwise.

    That is a quarter of a default fit. The draws are only averaged over, so fewer are needed than for an interval.
    """
    shorter = {"draws": 500} if options.get("method", "nuts") == "nuts" else {}
    return Sampler.from_options(seed, {"chains": 2, **shorter, **options}, local=local)


def sampler_like(attrs: Mapping[Any, Any], seed: int, options: Mapping[str, Any], *, local: bool) -> Sampler:
    """Return a `short_sampler` with the method and the chosen options of the fit that has these attributes.

    The user's `options` take their place. If those name another method, none of the fit's options is kept.
    """
    method = options.get("method", attrs["method"])
    own = usable_options(method, recorded_options(attrs)) if method == attrs["method"] else {}
    return short_sampler(seed, {"method": method, **own, **options}, local=local)


def refit(problem: Problem, sampler: Sampler) -> tuple[Floats, bool]:
    """Fit the problem, and return the draws of all chains on (draw, parameter entry), and whether they converged."""
    draws = sampler.sample(problem)
    return draws.theta.reshape(-1, problem.layout.size), Health.of(draws, problem).converged
