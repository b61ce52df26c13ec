"""Hidden states drawn from the filter's mean and covariance."""

import numpy as np
import pytest

from lawpal_stan._description.lowering import lower
from lawpal_stan._filter.states import States
from lawpal_stan._forecast.state import Kind, correlated, draw_state
from tests.examples import example

N = 100_000


def drawn(mean, covariance, n=N, kinds=Kind.COUNT):
    mean, covariance = np.array(mean, dtype=float), np.array(covariance, dtype=float)
    return correlated(
        np.tile(mean, (n, 1)),
        np.tile(covariance, (n, 1, 1)),
        np.broadcast_to(kinds, len(mean)),
        np.random.default_rng(1),
    )


def multinomial(n, shares):
    shares = np.array(shares)
    return n * shares, n * (np.diag(shares) - np.outer(shares, shares))


@pytest.mark.parametrize(
    ("mean", "covariance"),
    [
        ([500, 80], [[4000, -300], [-300, 60]]),
        ([0.3, 0.1], [[0.9, 0.2], [0.2, 0.25]]),  # A rounded normal would have twice the second mean.
        ([0.02, 3e9], [[0.02, 0], [0, 1e12]]),
        multinomial(6, [0.7, 0.25, 0.05]),
    ],
)
def test_counts_have_the_mean_and_covariance_asked_for(mean, covariance):
    counts, sd = drawn(mean, covariance), np.sqrt(np.diag(covariance))
    assert counts.min() >= 0
    assert np.all(abs(counts.mean(axis=0) - mean) < 4 * sd / np.sqrt(N))
    np.testing.assert_allclose((np.cov(counts.T) - covariance) / np.outer(sd, sd), 0, atol=0.06)


def test_effects_and_amounts_keep_their_correlation_with_the_counts():
    mean, sd = np.array([-0.2, 40, 3e-4, -0.2]), np.array([0.01, 15, 1e-4, 0.01])
    correlation = np.array([[1, 0.6, 0.3, 1], [0.6, 1, 0.5, 0.6], [0.3, 0.5, 1, 0.3], [1, 0.6, 0.3, 1]])
    values = drawn(mean, correlation * np.outer(sd, sd), kinds=[Kind.SIGNED, Kind.COUNT, Kind.AMOUNT, Kind.SIGNED])
    np.testing.assert_allclose((values.mean(axis=0) - mean) / sd, 0, atol=0.02)
    np.testing.assert_allclose(np.cov(values.T) / np.outer(sd, sd), correlation, atol=0.03)
    np.testing.assert_allclose(values[:, 0], values[:, 3], atol=1e-7)  # an effect that two strata share
    assert values[:, 2].min() > 0


def test_a_poisson_state_is_empty_as_often_as_it_should_be():
    assert np.mean(drawn([0.5], [[0.5]]) == 0) == pytest.approx(np.exp(-0.5), abs=0.005)


def test_what_the_filter_knows_exactly_is_kept():
    assert (drawn(*multinomial(300, [0.5, 0.3, 0.2]), 2000).sum(axis=1) == 300).all()
    assert (drawn([0, 17], np.zeros((2, 2)), 2000) == [0, 17]).all()


@pytest.mark.parametrize("variance", [9, 3])
def test_a_closed_population_stays_whole_though_the_means_have_drifted(variance):
    system = lower(example({}, population=5, initial={"I": 1}).model._description, "exact", for_output=True)
    mean = np.full((2000, len(system.states), 1), 3.0)
    covariance = np.tile(variance * np.eye(len(system.states)), (2000, 1, 1, 1))
    people = draw_state(system, States(mean, covariance), np.random.default_rng(0))[:, :3]
    assert people.min() == 0
    assert (people.sum(axis=1) == 5).all()
