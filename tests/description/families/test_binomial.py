"""One observation, against a table from an independent implementation and against adaptive quadrature."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from lawpal_stan._description.families import FAMILIES
from lawpal_stan._description.families.means_only import poisson_update
from tests.description.families.computing import computed
from tests.filter.plain_filters import over_q

TABLE = pd.read_csv(Path(__file__).parents[2] / "reference" / "step.csv")
CASES = TABLE[["y", "Lambda", "mu", "sigma"]].to_numpy(float).T


def moments_step(y, mean, excess, mu, sigma=None):
    """The log probability, the mean and variance of the events given y, and the mean of q."""
    V = mean * (1 + excess - 1e-4 / (4 * excess))  # which the update bends back to this excess
    spread = {"reporting_sd": sigma} if sigma else {}
    log_p, shift, shrink, V, q, _ = computed(FAMILIES["binomial"].update, y, mean, V, reporting=mu, **spread)
    return log_p, mean + V * shift, V - V**2 * shrink, q


def test_bounded_step_matches_the_table():
    log_p, q, _ = computed(partial(poisson_update, "bounded"), *CASES)
    assert log_p == pytest.approx(TABLE.log_p, abs=0.02)
    assert q == pytest.approx(TABLE.mean_q, abs=0.01)
    assert ((q >= 0) & (q <= 1)).all()


def test_published_step_matches_the_table():
    log_p, q, _ = computed(partial(poisson_update, "published"), *CASES)
    assert log_p == pytest.approx(TABLE.published_log_p, rel=1e-8, abs=1e-6)
    assert q == pytest.approx(TABLE.published_q, rel=1e-7, abs=1e-9)


@pytest.mark.parametrize(("y", "mean", "excess", "mu"), [(0, 3, 0.5, 0.4), (7, 5, 2, 0.99), (4e4, 1e5, 0.005, 0.4)])
def test_moments_step_with_fixed_reporting_is_a_sum_over_the_hidden_count(y, mean, excess, mu):
    hidden = np.arange(y, 2 * mean + 500)
    joint = stats.nbinom.pmf(hidden, mean / excess, 1 / (1 + excess)) * stats.binom.pmf(y, hidden, mu)
    given = np.average(hidden, weights=joint)
    expected = np.log(joint.sum()), given, np.average((hidden - given) ** 2, weights=joint)
    found = moments_step(y, mean, excess, mu)
    assert found[:3] == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(("mu", "sigma"), [(0.1, 0.05), (0.3, 0.02), (0.6, 0.1), (0.95, 0.3)])
def test_moments_step_does_not_score_a_certain_zero(mu, sigma):
    """An error here is the same on every day after an epidemic has ended, so it would add up."""
    assert moments_step(0, 1e-9, 1, mu, sigma)[0] == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(("y", "mean", "excess"), [(5, 0.01, 0.1), (2500, 40, 0.5), (30_000, 20_000, 5)])
def test_moments_step_stays_near_for_an_outlier(y, mean, excess):
    """At a log probability of minus thousands, the window is slightly off the peak, and the result is up to 0.9 low."""
    log_p, _ = over_q(lambda q: stats.nbinom.logpmf(y, mean / excess, 1 / (1 + q * excess)), lambda q: [], 0.3, 0.01)
    found = moments_step(y, mean, excess, 0.3, 0.01)
    assert found[0] == pytest.approx(log_p, rel=1e-3)


def test_moments_step_matches_quadrature_for_counts_that_the_model_gives():
    rng = np.random.default_rng(1)
    for _ in range(60):
        mean, excess, sigma = 10 ** rng.uniform([-1, -2, -2], [4, 1, 0])
        mu, k = rng.uniform(0.05, 0.99), mean / excess
        y = rng.binomial(rng.negative_binomial(k, 1 / (1 + excess)), np.clip(rng.normal(mu, sigma), 0.02, 1))
        log_p, (q,) = over_q(lambda q: stats.nbinom.logpmf(y, k, 1 / (1 + q * excess)), lambda q: [q], mu, sigma)  # noqa: B023
        found = moments_step(y, mean, excess, mu, sigma)
        assert (found[0], found[3]) == pytest.approx((log_p, q), abs=0.01)
