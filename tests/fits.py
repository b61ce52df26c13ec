"""Fits for tests of what comes after sampling. Most need no sampler: their draws are scattered about the truth."""

import warnings
from functools import cache

import numpy as np

import lawpal_stan as lp
from lawpal_stan._inference.draws import Draws
from lawpal_stan._posterior.checks.verdict import announce
from lawpal_stan._posterior.tree import build_tree
from lawpal_stan._problem.params import read_params
from tests.examples import EXAMPLES


def scattered(model, data, params, *, chains=4, draws=50, spread=0.02):
    """Return the problem, and independent draws about `params` with the statistics of a healthy run of NUTS.

    `spread` is the draws' standard deviation on the unbounded scale.
    """
    problem, rng = model._problem_to_fit(data), np.random.default_rng(0)
    layout, shape = problem.layout, (chains, draws)
    centre = layout.unconstrain(layout.pack(read_params(problem, params)))
    theta = layout.constrain(centre + spread * rng.normal(size=(*shape, layout.size)))
    never = np.zeros(shape, dtype=bool)
    stats = {"diverging": never, "reached_max_treedepth": never.copy(), "energy": rng.normal(size=shape)}
    attrs = {"method": "nuts", "likelihood": model.likelihood, "engine": "embedded", "warmup": 0}
    return problem, Draws(theta, stats, attrs)


def finished(model, problem, draws, progress=False):
    """Make a `Fit` of the draws, and report on its convergence as `Model.fit` does."""
    fit = lp.Fit(model, build_tree(problem, draws, seed=1))
    announce(fit.diagnose, quiet=not progress)
    return fit


def fit_about(model, data, params, **options):
    """Return a fit whose draws are scattered about `params`. The options are those of `scattered`."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit has not converged", lp.LawpalWarning)
        return finished(model, *scattered(model, data, params, **options))


@cache
def example_fit(name):
    """Return such a fit of one of the `EXAMPLES`. Tests share it, so leave it unchanged."""
    example = EXAMPLES[name]
    return fit_about(example.model, example.data(), example.params)
