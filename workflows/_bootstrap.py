"""A bootstrap particle filter for a daily SEIR model with one random effect, in plain NumPy and SciPy.

`noise.py` checks the package against it, so it takes nothing from the package: the model is written out again from the
manual. An array has one entry for each particle, and `x` is the log of the factor that the effect puts on transmission
or on reporting.
"""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.random import Generator
from scipy import stats

#: The model's parameters and settings, by name.
Values = Mapping[str, float]
#: Draws today's `x`, given yesterday's (None on the first day) and the number who are infectious.
Effect = Callable[[Generator, np.ndarray | None, np.ndarray, Values], np.ndarray]


def _log_gamma(rng: Generator, variance: np.ndarray | float, size: int) -> np.ndarray:
    """Draw the logs of gamma variables whose mean is 1. A draw that underflows to 0 still gets a finite log."""
    return np.log(rng.gamma(1 / variance, variance, size) + 1e-300)


def _gamma(rng: Generator, x: np.ndarray | None, infectious: np.ndarray, values: Values) -> np.ndarray:
    return _log_gamma(rng, values["x_sd"] ** 2, len(infectious))


def _reverting(rng: Generator, x: np.ndarray | None, infectious: np.ndarray, values: Values) -> np.ndarray:
    if x is None:
        return rng.normal(0, values["x_sd"], len(infectious))
    correlation = np.exp(-1 / values["x_days"])
    return rng.normal(correlation * x, values["x_sd"] * np.sqrt(1 - correlation**2))


def _walk(rng: Generator, x: np.ndarray | None, infectious: np.ndarray, values: Values) -> np.ndarray:
    return np.zeros(len(infectious)) if x is None else rng.normal(x, values["x_sd"])


def _noise(rng: Generator, x: np.ndarray | None, infectious: np.ndarray, values: Values) -> np.ndarray:
    return rng.normal(0, values["x_sd"], len(infectious))


def _superspreading(rng: Generator, x: np.ndarray | None, infectious: np.ndarray, values: Values) -> np.ndarray:
    """Draw the log of today's infectiousness, averaged over those who are infectious.

    The geometric length of the infectious period already makes some cases infect more people than others. The daily
    variance is what must be added to that for the number of secondary cases to have the dispersion asked for.
    """
    chance_of_staying = np.exp(-values["gamma"])
    variance_of_one_case = (1 / values["x_dispersion"] - chance_of_staying) / (1 - chance_of_staying)
    return _log_gamma(rng, variance_of_one_case / np.maximum(infectious, 1), len(infectious))


EFFECTS: dict[str, Effect] = {
    "gamma": _gamma,
    "reverting": _reverting,
    "walk": _walk,
    "noise": _noise,
    "superspreading": _superspreading,
}


def _varying_reporting(rng: Generator, mu: np.ndarray, sigma: float) -> np.ndarray:
    """Draw reporting probabilities from a normal distribution that is truncated to lie between 0 and 1."""
    q = rng.normal(mu, sigma)
    while (outside := (q < 0) | (q > 1)).any():
        q[outside] = rng.normal(mu[outside], sigma)
    return q


def _log_probability(
    rng: Generator, way: str, y: float, onsets: np.ndarray, mu: np.ndarray, infectious: np.ndarray, values: Values
) -> np.ndarray:
    """Return the log probability of the observation `y` in each particle, under one of the `WAYS` of noise.py."""
    share = 0.01 + infectious / values["population"]
    match way:
        case "binomial":
            return stats.binom.logpmf(y, onsets, _varying_reporting(rng, mu, values["sigma"]))
        case "poisson":
            return stats.poisson.logpmf(y, mu * onsets)
        case "negative binomial":
            return stats.nbinom.logpmf(y, values["size"], values["size"] / (values["size"] + mu * onsets))
        case "sample":
            return stats.binom.logpmf(y, values["tested"], share)
        case "dispersed sample":
            size = values["sample_size"]
            return stats.betabinom.logpmf(y, values["tested"], size * share, size * (1 - share))
        case "lognormal":
            median = (1 + infectious) * np.exp(-(values["log_sd"] ** 2) / 2)
            return stats.lognorm.logpdf(y, values["log_sd"], scale=median)
        case "normal":
            return stats.norm.logpdf(y, share, values["sd"])
    raise ValueError(f"There is no way to observe called {way}.")


def _resample(rng: Generator, weights: np.ndarray) -> np.ndarray:
    """Return the indices of the particles that systematic resampling keeps."""
    cumulative = np.cumsum(weights)
    evenly_spaced = (rng.random() + np.arange(len(weights))) / len(weights)
    return np.searchsorted(cumulative, evenly_spaced * cumulative[-1])


def log_likelihood(
    series: np.ndarray, effect: str, on_reporting: bool, way: str, values: Values, particles: int, rng: Generator
) -> float:
    """Return one estimate of the log-likelihood. Its exponential is unbiased for the likelihood."""
    population, total, x = int(values["population"]), 0.0, None
    seeded = values["seeds"] / population
    susceptible, exposed, infectious = rng.multinomial(population, [1 - 2 * seeded, seeded, seeded], particles).T
    for y in series:
        x = EFFECTS[effect](rng, x, infectious, values)
        on_beta, on_mu = (1, np.exp(x)) if on_reporting else (np.exp(x), np.ones(particles))
        infections = rng.binomial(susceptible, -np.expm1(-values["beta"] * on_beta * infectious / population))
        onsets = rng.binomial(exposed, -np.expm1(-values["rho"]))
        recoveries = rng.binomial(infectious, -np.expm1(-values["gamma"]))
        susceptible = susceptible - infections
        exposed = exposed + infections - onsets
        infectious = infectious + onsets - recoveries

        log_weights = _log_probability(rng, way, y, onsets, values.get("mu", 1) * on_mu, infectious, values)
        if (largest := log_weights.max()) == -np.inf:
            return -np.inf
        weights = np.exp(log_weights - largest)
        total += largest + np.log(weights.mean())
        kept = _resample(rng, weights)
        susceptible, exposed, infectious, x = susceptible[kept], exposed[kept], infectious[kept], x[kept]
    return total
