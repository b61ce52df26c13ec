"""The posterior's gradient, and the modes and starts that are found with it."""

import numpy as np
import pytest

import lawpal_stan as lp
from lawpal_stan._filter.filter import Filter
from lawpal_stan._inference.starts import find_starts
from tests.examples import example
from tests.inference.test_maximum import COUNTS, arrivals


def test_the_gradient_of_the_log_posterior_is_its_slope_under_each_kind_of_bound():
    priors = {
        "beta": "gamma(3, 5)",
        "gamma": "beta(2, 5) T[0.05, 0.9]",
        "a": "normal(0, 1) T[, 1]",
        "b": "cauchy(0, 1)",
    }
    case = example({})
    flows = {"S -> I": "beta * exp((a + b * t) / 50) * I / N", "I -> R": "gamma"}
    filter = Filter(case.model.replace(flows=flows, parameters=priors)._problem(case.data()))
    layout = filter.problem.layout
    point = layout.unconstrain(layout.quantile(np.full((1, layout.size), 0.4)))
    value, gradient = filter.log_posterior_and_gradient(point)
    above, below = (filter.log_posterior(point + step * np.eye(layout.size)) for step in (1e-6, -1e-6))
    assert value == pytest.approx(filter.log_posterior(point), rel=1e-10)
    assert gradient[0] == pytest.approx((above - below) / 2e-6, rel=1e-5)
    value, gradient = filter.log_posterior_and_gradient(np.full((1, layout.size), -800.0))
    assert value == -np.inf
    assert not gradient.any()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_chains_start_at_the_highest_mode_although_the_best_prior_draws_lead_to_another(shared_data, seed):
    filter = Filter(lp.models.swiss_covid()._problem(lp.datasets.swiss_covid()))
    starts = find_starts(filter, 4, np.random.default_rng(seed))
    assert filter.log_posterior(starts.mode.point[None]) > -568  # The others are at −591 and −600.


def test_each_of_two_equal_modes_gets_chains():
    filter = Filter(arrivals("x^2", x="normal(0, 3)")._problem(COUNTS))
    starts = find_starts(filter, 4, np.random.default_rng(0))
    assert sorted(np.sign(starts.points[:, 0])) == [-1, -1, 1, 1]
    assert starts.mode.point**2 == pytest.approx(2 * COUNTS.sum() / (2 * len(COUNTS) + 1 / 9), rel=1e-3)


def test_in_a_panel_every_stratum_finds_its_own_mode():
    n, rng = 60, np.random.default_rng(0)
    priors = {"beta": "lognormal(log(0.5), 0.5)", "i0": "lognormal(log(20), 1)", "rho": "beta(2, 2)"}
    model = lp.Model(
        population=[50_000] * n,
        strata={"names": [f"unit {unit}" for unit in range(n)]},
        flows={"S -> I": "beta * I / N", "I -> R": "gamma"},
        initial={"I": "i0"},
        observe={"cases": {"flow": "S -> I", "reporting": "rho"}},
        parameters={"gamma": "beta(2, 5)"} | {name: {"prior": priors[name], "strata": "separate"} for name in priors},
    )
    truth = {
        "gamma": 0.22,
        "beta": rng.uniform(0.35, 0.7, n),
        "i0": rng.uniform(10, 50, n),
        "rho": rng.uniform(0.2, 0.8, n),
    }
    filter = Filter(model._problem({"cases": model.simulate(truth, 50, seed=1)["cases"].to_numpy()[0]}))
    layout = filter.problem.layout
    true = layout.unconstrain(layout.pack({name: np.reshape(value, (1, -1)) for name, value in truth.items()}))
    starts = find_starts(filter, 1, rng)
    assert starts.mode.log_density > filter.log_posterior(true)
    assert abs((starts.mode.point - true) / np.sqrt(np.linalg.inv(starts.precision).diagonal())).max() < 5
