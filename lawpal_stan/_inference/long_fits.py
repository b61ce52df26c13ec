"""Telling the user that a fit will take long, and what would shorten it without changing its answer."""

import time

import numpy as np

from lawpal_stan._base.arrays import Floats
from lawpal_stan._base.console import say
from lawpal_stan._description.lowering import needs_moments
from lawpal_stan._filter.filter import Filter
from lawpal_stan._inference.targets import Target
from lawpal_stan.errors import option

# These are rough, and decide only what the user is told. They change no draw.
_USUAL_GRADIENTS = 25  # in one iteration of NUTS, averaged over warm-up and sampling
_LONG_SECONDS = 300
# Generous bounds on the cost of a gradient, in runs of the filter: with the model's machine code, and in plain Stan.
_NATIVE_COST, _PLAIN_COST = 10, 200
_TIMED_RUNS = 16
_CLOSE = 3.0  # the largest difference in log-likelihood at which `bounded` is still suggested


def say_if_long(filter: Filter, target: Target, point: Floats, iterations_per_core: float) -> bool:
    """Tell the user if the fit will take long, and return whether it will.

    Timing Stan's gradient takes a moment, so it is done only if the time of the filter alone allows for a long fit.
    """
    gradients, began = _USUAL_GRADIENTS * iterations_per_core, time.perf_counter()
    filter.log_posterior(np.tile(point, (_TIMED_RUNS, 1)))
    seconds_per_run = (time.perf_counter() - began) / _TIMED_RUNS
    runs_per_gradient = _NATIVE_COST if target.native else _PLAIN_COST
    if gradients * runs_per_gradient * seconds_per_run < _LONG_SECONDS:
        return False
    if (seconds := gradients * target.seconds_per_gradient(point)) < _LONG_SECONDS:
        return False
    say(f"This fit will take roughly {seconds / 60:.0f} minutes.")
    if not target.native:
        say("CmdStan with the model's machine code would be many times faster; see `lawpal doctor`.")
    return True


def advice_on_bounded(filter: Filter, points: Floats) -> str | None:
    """Say whether the faster `bounded` likelihood agrees with `moments` at these points near the posterior.

    Return None if the fit does not use `moments`, or if the model can use nothing else.
    """
    problem = filter.problem
    if filter.likelihood != "moments" or needs_moments(problem.model):
        return None
    theta, bounded = problem.layout.constrain(points), option("likelihood", "bounded")
    error = np.abs(Filter(problem, "bounded").log_likelihood(theta) - filter.log_likelihood(theta)).max()
    if error <= _CLOSE:
        return (
            f"{bounded} is faster, and where the chains start its log-likelihood of these counts is within "
            f"{error:.1f} of this one. Its intervals may still be somewhat too narrow."
        )
    amount = f"by up to {error:,.0f}" if np.isfinite(error) else "altogether"
    return f"{bounded} would be faster, but does not suit these counts: its log-likelihood differs {amount}."
