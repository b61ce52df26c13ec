"""Independent Poisson counts with a gamma prior on their mean, for which every criterion has a closed form."""

import numpy as np
from scipy import stats

import lawpal_stan as lp
from lawpal_stan._inference.draws import Draws
from tests.fits import finished, scattered

COUNTS = np.random.default_rng(3).poisson(np.linspace(6, 14, 24))


def arrivals(shape, rate):
    flows = {"S -> R": 0, "-> I": "mean"}
    observe = {"cases": {"flow": "-> I", "reporting": 1}}
    parameters = {"mean": f"gamma({shape}, {rate})"}
    return lp.Model(population=1, likelihood="pal", flows=flows, observe=observe, parameters=parameters)


def exact_fit(shape, rate, counts=COUNTS):
    model = arrivals(shape, rate)
    problem, draws = scattered(model, counts, {"mean": 1}, draws=500)
    theta = np.random.default_rng(0).gamma(
        shape + np.nansum(counts), 1 / (rate + np.isfinite(counts).sum()), (4, 500, 1)
    )
    return finished(model, problem, Draws(theta, draws.stats, draws.attrs))


def predictive(shape, rate, given):
    return stats.nbinom(shape + np.sum(given), (rate + len(given)) / (rate + len(given) + 1))
