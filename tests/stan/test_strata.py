"""The functions for coupled strata, against the multinomial's own moments and products of whole matrices."""

import numpy as np
from scipy import linalg, stats

from tests.stan.library import function

RNG = np.random.default_rng(3)
N_STATES, N_STRATA = 4, 3
# The second stratum loses a fifth of those who set out.
ROUTES = [
    np.array([[0.1, 0.3, 0], [0.9, 0, 0.4], [0, 0.5, 0.6]]),
    np.array([[0, 0.2, 1], [0.5, 0.3, 0], [0.5, 0.5, 0]]),
]
MEANS = RNG.integers(5, 50, (N_STATES, N_STRATA)).astype(float)
BLOCKS = stats.wishart(8, np.eye(N_STATES)).rvs(N_STRATA, random_state=RNG)


def rows(state):
    return state * N_STRATA + np.arange(N_STRATA)


def whole(blocks):
    """Join the strata's own matrices into one, in which the rows of each state lie together."""
    return sum(np.kron(block, np.diag(np.arange(N_STRATA) == k)) for k, block in enumerate(blocks))


def within(matrix):
    return np.array([matrix[k::N_STRATA, k::N_STRATA] for k in range(N_STRATA)])


def transferred(mean, covariance, source, target, routes):
    """Compute the moments after a transfer, by the law of total covariance."""
    J, Q = np.eye(len(mean)), np.zeros_like(covariance)
    J[rows(source), rows(source)] = 0
    J[np.ix_(rows(target), rows(source))] = routes
    for people, shares in zip(mean[rows(source)], routes.T, strict=True):
        Q[np.ix_(rows(target), rows(target))] += stats.multinomial.cov(people, [*shares, 1 - shares.sum()])[:-1, :-1]
    return J @ mean, J @ covariance @ J.T + Q


def test_an_emptied_counter_varies_with_nothing():
    covariance = stats.wishart(20, np.eye(MEANS.size)).rvs(random_state=2)
    found = function("lawpal_forget")(covariance=covariance, emptied=rows(1) + 1)
    covariance[rows(1)] = covariance[:, rows(1)] = 0
    np.testing.assert_array_equal(found, covariance)


def test_a_transfer():
    covariance = stats.wishart(20, np.eye(MEANS.size)).rvs(random_state=1)
    mean, expected = transferred(MEANS.ravel(), covariance, 2, 0, ROUTES[0])
    arguments = {"state": MEANS.ravel(), "source": rows(2) + 1, "arrival": rows(0) + 1, "probability": ROUTES[0]}
    np.testing.assert_allclose(function("lawpal_transfer")(arguments), mean)
    found = function("lawpal_transfer_covariance")(covariance=covariance, **arguments)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_transfers_within_strata_are_made_at_once():
    moments = transferred(*transferred(MEANS.ravel(), whole(BLOCKS), 2, 0, ROUTES[0]), 3, 1, ROUTES[1])
    found = function("lawpal_transfer_within_strata")(
        covariance=BLOCKS, state=MEANS, source=[3, 4], arrival=[1, 2], probability=np.array(ROUTES)
    )
    np.testing.assert_allclose(found, within(moments[1]), atol=1e-12)


def test_a_prediction_within_strata_keeps_the_blocks_of_the_full_one():
    rng = np.random.default_rng(4)
    terms, change = rng.normal(size=(N_STRATA, 2, N_STATES)), rng.normal(size=(N_STATES, 5))
    jacobians, noise = rng.normal(size=(N_STRATA, 5, N_STATES + 2)), np.diag(rng.random(5))
    to_sums = np.vstack([np.eye(MEANS.size), linalg.block_diag(*ROUTES) @ whole(terms)])
    J = np.eye(MEANS.size) + whole(change @ jacobians) @ to_sums
    expected = within(J @ whole(BLOCKS) @ J.T) + change @ noise @ change.T

    with_sums = function("lawpal_covariance_with_sums")(
        covariance=BLOCKS, term_jacobian=terms, weights=np.array(ROUTES)
    )
    predict = function("lawpal_predict_with_sums")
    found = [predict(with_sums=with_sums[k], change=change, move_jacobian=jacobians[k], noise=noise) for k in range(3)]
    np.testing.assert_allclose(found, expected)
