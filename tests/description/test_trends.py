"""The trend, against the covariance of an integrated walk and the exact likelihood of a Gaussian process."""

import numpy as np
import pytest
from scipy import stats

import lawpal_stan as lp

DAYS = np.arange(1, 13)
SUM = np.tri(len(DAYS))


def measured(trend, step=1):
    return lp.Model(
        population=100,
        step=step,
        flows={"S -> I": 0.1},
        effects={"x": {"kind": "trend", **trend}},
        observe={"y": {"distribution": "normal", "mean": "x", "sd": 0.1}},
    )


WALK = np.minimum.outer(DAYS, DAYS) - 1  # It is 0 on the first day.
REVERTING = np.exp(-abs(np.subtract.outer(DAYS, DAYS)) / 5)
CASES = [
    ({"sd": 0.05}, 0.05**2 * SUM @ WALK @ SUM.T),
    (
        {"sd": 0.05, "days": 5, "level_sd": 0.1, "initial_sd": 0.3},
        0.05**2 * SUM @ REVERTING @ SUM.T + 0.1**2 * (WALK + 1) + 0.3**2,
    ),
]


@pytest.mark.parametrize("filtered", [True, False])
@pytest.mark.parametrize(("trend", "covariance"), CASES)
def test_a_simulated_trend_is_the_sum_of_its_slope(trend, covariance, filtered):
    paths = measured(trend | {"filtered": filtered}).simulate({}, len(DAYS), 4000, seed=1)["x"].to_numpy()
    assert np.cov(paths.T) == pytest.approx(covariance, abs=0.07 * covariance.max())


@pytest.mark.parametrize(("trend", "covariance"), CASES)
def test_a_filtered_trend_has_the_exact_likelihood(trend, covariance):
    values = np.sin(DAYS / 3)
    exact = stats.multivariate_normal(cov=covariance + 0.1**2 * np.eye(len(DAYS))).logpdf(values)
    assert measured(trend).log_likelihood(values, {}) == pytest.approx(exact)


def test_a_trend_varies_as_much_with_a_shorter_step():
    trend, covariance = CASES[0]
    paths = measured(trend, step=0.25).simulate({}, len(DAYS), 4000, seed=1)["x"]
    assert float(paths.isel(time=-1).var()) == pytest.approx(covariance[-1, -1], rel=0.07)
