"""Rₜ and the size of an epidemic, for fits whose draws all stand at the true values."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import lawpal_stan as lp
from lawpal_stan._posterior.tree import parameter_dataset
from lawpal_stan._problem.params import read_params
from tests.examples import EXAMPLES, example

STAY = 1 / (1 - np.exp(-0.2))


def fit_at_truth(example, data=None):
    problem = example.model._problem(example.data() if data is None else data)
    posterior = parameter_dataset(problem, problem.layout.pack(read_params(problem, example.params))[None])
    tree = xr.DataTree.from_dict({"posterior": posterior, "observed_data": problem.observations.to_dataset()})
    tree.attrs = {"likelihood": example.model.likelihood, "seed": 1}
    return lp.Fit(example.model, tree)


@pytest.mark.parametrize("force", ["beta * I / N", "beta * I^0.9 / N", "beta * I / N / (1 + I / 2000)"])
def test_rt_is_infections_per_case_times_the_stay(force):
    """Without counts the filter follows the mean path, so each day's infections come from the day before's cases."""
    sir = example({}, flows={"S -> I": force, "I -> R": "gamma"})
    data = sir.data()
    data["cases"] = data["cases"] * np.nan
    path = sir.model.filter(data, sir.params)
    ill = np.append(40, path["compartments"].sel(compartment="I")[:-1])
    expected = path["flows"].sel(flow="S -> I") / ill * STAY
    np.testing.assert_allclose(fit_at_truth(sir, data).reproduction(samples=1)["Rt"][0], expected, rtol=1e-8)


@pytest.mark.parametrize("likelihood", ["moments", "bounded"])
def test_rt_follows_the_filtered_susceptibles(likelihood):
    sir = EXAMPLES["sir"].under(likelihood)
    data = sir._replace(params=sir.params | {"beta": 0.6}).data()  # so that the counts pull the state off its mean path
    S, I, R = sir.model.filter(data, sir.params)["compartments"].to_numpy()[:-1].T  # noqa: E741
    expected = S * (1 - np.exp(-0.5 * I / (S + I + R))) / I * STAY
    np.testing.assert_allclose(fit_at_truth(sir, data).reproduction(samples=1)["Rt"][0, 1:], expected, rtol=1e-8)


def test_rt_is_taken_as_each_week_starts():
    weekly = example(
        {},
        {"periods": 4, "period_days": 7, "start": "2021-03-01"},
        population=10**10,
        lead_in=5,
        flows={"S -> I": "beta * (1 + t / 100) * I / N", "I -> R": "gamma"},
        initial={"I": 1},
    )
    numbers = fit_at_truth(weekly).reproduction(samples=1)
    assert float(numbers["R0"][0]) == pytest.approx(0.5 * 0.96 * STAY)
    assert float(numbers["Rt"].sel(time="2021-03-15")[0]) == pytest.approx(0.5 * 1.15 * STAY, rel=1e-5)


@pytest.mark.study
@pytest.mark.parametrize("name", ["seirs with competing exits", "strata with a given contact matrix"])
def test_total_infections_has_the_right_centre_and_spread(name):
    chosen, scores = EXAMPLES[name], []
    for seed in range(60):
        data = chosen.data(seed)
        numbers = fit_at_truth(chosen, data).reproduction(samples=50)
        truth, draws = data["flows"].sel(flow=numbers.attrs["infections"]).sum(), numbers["total_infections"]
        scores.append(float((truth - draws.mean()) / draws.std()))
    assert abs(np.mean(scores)) < 0.45
    assert 0.75 < np.std(scores) < 1.3


def test_total_infections_includes_the_lead_in_but_no_imports():
    flows = {"S -> I": "beta * I / N", "I -> R": "gamma", "-> I": 50}
    whole = example({}, flows=flows)
    late = example({}, {"periods": 20}, flows=flows, lead_in=20)
    truth = whole.model.simulate(whole.params, 40, samples=20, seed=1)["flows"].sel(flow="S -> I").sum("time").mean()
    numbers = fit_at_truth(late).reproduction(samples=50)
    assert float(numbers["total_infections"].mean()) == pytest.approx(float(truth), rel=0.01)
    np.testing.assert_allclose(numbers["attack_rate"], numbers["total_infections"] / 20_000)


@pytest.mark.parametrize("likelihood", ["moments", "bounded"])
@pytest.mark.parametrize("name", EXAMPLES)
def test_every_example(name, likelihood):
    chosen = EXAMPLES[name].under(likelihood)
    data = chosen.data()
    numbers = fit_at_truth(chosen, data).reproduction(samples=3)
    np.testing.assert_allclose(numbers["R0"], chosen.model.reproduction_number(data, chosen.params))
    assert numbers["Rt"].indexes["time"].equals(data.indexes["time"])
    assert (numbers["Rt"][:, 0] > 1).all() and (numbers["Rt"][:, -1] < numbers["Rt"][:, 0]).all()
    truth = data["flows"].sel(flow=numbers.attrs["infections"]).sum(["time", "flow"])
    found = numbers["stratum_infections" if chosen.model.strata else "total_infections"]
    np.testing.assert_allclose(found.mean("sample"), truth, rtol=0.1)


@pytest.mark.arviz
@pytest.mark.parametrize("name", ["sir", "changing transmission", "strata with a given contact matrix"])
def test_the_plot_draws_rt(name):
    fit = fit_at_truth(EXAMPLES[name])
    figure = fit.plot_reproduction(samples=2)
    figure.canvas.draw()
    np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata(), fit.reproduction(samples=2)["Rt"][0])
    plt.close(figure)


def test_bad_number_of_samples():
    with pytest.raises(lp.LawpalError, match="samples"):
        fit_at_truth(EXAMPLES["sir"]).reproduction(samples=0)
