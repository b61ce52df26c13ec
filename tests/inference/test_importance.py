"""Importance weights, against distributions whose answers are known, by every route that makes them."""

import numpy as np
import pytest

from lawpal_stan._inference.importance import FOR_AUDIT, FOR_LAPLACE, FOR_RESAMPLING, resample, smoothed, weigh

pytestmark = pytest.mark.arviz

NORMAL = np.random.default_rng(1).normal(size=4000)
EXPONENTIAL = np.random.default_rng(2).standard_exponential(4000)


def test_every_route_tilts_a_normal_to_the_known_mean():
    """A standard normal that is weighted by exp(x / 2) is a normal with mean 1/2, and keeps exp(−1/4) of its draws."""
    log_ratios = NORMAL / 2
    (log_weights, k), weights = smoothed(log_ratios), weigh(log_ratios)
    resampling = resample(log_ratios, np.random.default_rng(3))
    np.testing.assert_allclose(weights.shares, np.exp(log_weights))
    assert k == weights.pareto_k == resampling.pareto_k
    assert weights.moments(NORMAL) == pytest.approx((0.5, 1), abs=0.06)
    assert weights.effective == resampling.effective == pytest.approx(4000 * np.exp(-0.25), rel=0.03)
    assert np.abs(np.bincount(resampling.chosen, minlength=4000) - 4000 * weights.shares).max() < 1


@pytest.mark.parametrize("limits", [FOR_AUDIT, FOR_LAPLACE, FOR_RESAMPLING])
@pytest.mark.parametrize(
    ("log_ratios", "trusted"),
    [
        (np.zeros(200), True),
        (NORMAL / 2, True),
        (1.2 * EXPONENTIAL, False),  # The ratios have a Pareto tail with k = 1.2, and so no mean.
        (np.where(np.arange(200) < 3, 0, -np.inf), False),
        (np.full(200, -np.inf), False),
    ],
    ids=["even", "mild", "heavy tail", "three possible", "none possible"],
)
def test_every_use_agrees_on_clear_cases(log_ratios, trusted, limits):
    assert weigh(log_ratios).meet(limits) == trusted


def test_the_laplace_approximation_needs_a_larger_share_of_effective_draws():
    weights = weigh(np.where(np.arange(4000) < 800, 0, -np.inf))
    assert (weights.meet(FOR_RESAMPLING), weights.meet(FOR_LAPLACE)) == (True, False)


def test_a_draw_whose_ratio_is_not_finite_has_no_weight():
    log_ratios = np.r_[np.nan, -np.inf, NORMAL[:200], np.inf]
    assert weigh(log_ratios).shares[[0, 1, -1]].tolist() == [0, 0, 0]
    assert np.isfinite(log_ratios[resample(log_ratios, np.random.default_rng(3)).chosen]).all()
    assert weigh(np.full(200, -np.inf)).effective == 0
