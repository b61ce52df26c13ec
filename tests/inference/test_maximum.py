"""The maximum, its standard errors and its profiles, against closed forms and other optimisers."""

import warnings

import numpy as np
import pytest
from scipy import optimize, stats

import lawpal_stan as lp
from lawpal_stan._filter.filter import Filter
from tests.examples import EXAMPLES, RATE, example

pytestmark = pytest.mark.filterwarnings("error")

COUNTS = np.array([7, 3, 5, 9, 4, 6, 2, 8])


def arrivals(rate, **parameters):
    """Independent Poisson counts, for which all is known in closed form."""
    observe = {"y": {"flow": "-> B", "reporting": 1}}
    flows = {"A -> C": 1, "-> B": rate}
    return lp.Model(population=1, likelihood="pal", flows=flows, observe=observe, parameters=parameters)


@pytest.mark.parametrize(
    ("rate", "prior", "sign"),
    [("x", "lognormal(-3, 0.01)", 1), ("x", "uniform(1, 100)", 1), ("-x", "normal(0, 5) T[, 0]", -1)],
)
def test_a_poisson_mean_whatever_its_prior(rate, prior, sign):
    top, mean = arrivals(rate, x=prior).maximize(COUNTS), COUNTS.mean()

    def fall(x):
        return stats.poisson.logpmf(COUNTS, mean).sum() - stats.poisson.logpmf(COUNTS, x).sum()

    assert top.problems == ()
    assert top.params == {"x": pytest.approx(sign * mean, rel=1e-5)}
    assert top.standard_errors == {"x": pytest.approx(np.sqrt(mean / len(COUNTS)), rel=1e-4)}
    assert top.log_likelihood == pytest.approx(stats.poisson.logpmf(COUNTS, mean).sum())
    ends = [optimize.brentq(lambda x: fall(x) - stats.chi2.ppf(0.9, 1) / 2, mean, far) for far in (0.1, 50)]
    profile = top.profile("x", level=0.9)
    assert profile.interval == pytest.approx(sorted(sign * np.array(ends)), rel=1e-3)
    curve = profile.log_likelihood
    assert top.log_likelihood - curve.to_numpy() == pytest.approx([fall(sign * x) for x in curve.index], abs=1e-6)


def test_poisson_regression_has_the_errors_of_its_information_matrix():
    top = arrivals("exp(a + b * t)", a="normal(0, 10)", b="normal(0, 1)").maximize(COUNTS)
    design = np.column_stack([np.ones(8), np.arange(1, 9)])
    means = np.exp(design @ [top.params["a"], top.params["b"]])
    assert design.T @ (COUNTS - means) == pytest.approx(0, abs=1e-3)
    errors = np.sqrt(np.diag(np.linalg.inv(design.T * means @ design)))
    assert top.summary().standard_error.to_numpy() == pytest.approx(errors, rel=1e-4)


def test_an_epidemic_against_another_optimiser_and_a_refit_at_the_end_of_the_interval():
    case = example({}, population=10**6, initial={"I": 2000})
    model, data = case.model, case.data()
    top = model.maximize(data)
    other = optimize.minimize(
        lambda x: -model.log_likelihood(data, dict(zip(case.params, x, strict=True))),
        list(top.params.values()),
        method="Nelder-Mead",
        options={"maxfev": 120},
    )
    assert top.log_likelihood == model.log_likelihood(data, top.params) > -other.fun - 1e-5
    assert all(abs(top.params[name] - true) < 3 * top.standard_errors[name] for name, true in case.params.items())
    for end in top.profile("gamma").interval:
        refit = model.replace(parameters={"gamma": end}).maximize(data)
        assert top.log_likelihood - refit.log_likelihood == pytest.approx(1.92, abs=0.01)


def test_a_bound():
    with pytest.warns(lp.LawpalWarning, match="on a bound, at x = 6"):
        top = arrivals("x", x="uniform(6, 10)").maximize(COUNTS)
    assert top.params["x"] == pytest.approx(6, abs=1e-3)
    assert np.isnan(top.standard_errors["x"])
    lower, upper = top.profile("x").interval
    assert lower == 6
    assert top.log_likelihood - stats.poisson.logpmf(COUNTS, upper).sum() == pytest.approx(1.92, abs=0.01)


def test_a_maximum_at_infinity():
    with pytest.warns(lp.LawpalWarning, match="no finite value of x"):
        top = arrivals("4 * x / (1 + x)", x=RATE).maximize(COUNTS)
    assert top.profile("x").interval[1] == np.inf


@pytest.mark.parametrize("rate", ["beta * a", "beta + a"])
def test_a_ridge_straight_or_bent_spoils_only_the_parameters_on_it(rate):
    plain = EXAMPLES["sir"]
    expected = plain.model.maximize(plain.data())
    flows = {"S -> I": f"({rate}) * I / N", "I -> R": "gamma"}
    with pytest.warns(lp.LawpalWarning, match="ridge: the counts hardly determine beta, a"):
        top = plain.model.replace(flows=flows, parameters={"a": RATE}).maximize(plain.data())
    assert top.standard_errors["a"] == top.standard_errors["beta"] == np.inf
    assert top.standard_errors["gamma"] == pytest.approx(expected.standard_errors["gamma"], rel=0.01)


def test_two_peaks():
    with pytest.warns(lp.LawpalWarning, match="Another peak"):
        top = arrivals("x^2", x="normal(0, 3)").maximize(COUNTS)
    assert abs(top.params["x"]) == pytest.approx(np.sqrt(COUNTS.mean()), rel=1e-4)


def test_deviates_are_penalised_and_their_scale_is_not_estimated():
    effects = {"w": {"kind": "noise", "sd": "uniform(0, 1)"}}
    model = arrivals(1).replace(flows={"A -> C": 1, "-> B": "5 * exp(w)"}, effects=effects)
    with pytest.warns(lp.LawpalWarning, match="w_sd is not estimated, but held at its prior's median, 0.5"):
        top = model.maximize(COUNTS)
    z = top.params["w_z"]
    assert 0.5 * (COUNTS - 5 * np.exp(0.5 * z)) == pytest.approx(z, abs=1e-3)
    assert top.log_likelihood == model.log_likelihood(COUNTS, top.params)
    assert repr(top).startswith("Penalised")


@pytest.mark.parametrize("name", [name for name in EXAMPLES if "changing" not in name and "given" not in name])
def test_every_example_climbs_above_its_truth(name):
    case = EXAMPLES[name]
    data = case.data()
    with warnings.catch_warnings(action="ignore", category=lp.LawpalWarning):
        top = case.model.maximize(data, starts=6)
    assert top.log_likelihood > case.model.log_likelihood(data, case.params)
    assert not any("stopped short" in problem for problem in top.problems)


def test_a_panel_has_the_errors_of_its_information_matrix_without_a_pass_for_each_parameter(monkeypatch):
    n, days = 150, np.arange(1, 13)
    counts = np.random.default_rng(0).poisson(np.exp(np.linspace(1, 3, n) + 0.05 * days[:, None]))
    keys = {"strata": {"names": [f"unit {unit}" for unit in range(n)]}, "population": [1] * n}
    parameters = {"a": {"prior": "normal(0, 3)", "strata": "separate"}, "b": "normal(0, 0.2)"}
    model = arrivals("exp(a + b * t)", a=0, b=0).replace(**keys, parameters=parameters)
    batches, terms = [], Filter.terms
    monkeypatch.setattr(Filter, "terms", lambda filter, theta: batches.append(len(theta)) or terms(filter, theta))
    top = model.maximize({"y": counts}, starts=1)
    design = np.column_stack([np.tile(np.eye(n), (len(days), 1)), np.repeat(days, n)])
    means = np.exp(design @ top.summary().estimate)
    assert design.T @ (counts.ravel() - means) == pytest.approx(0, abs=0.05)
    errors = np.sqrt(np.diag(np.linalg.inv(design.T * means @ design)))
    assert top.summary().standard_error.to_numpy() == pytest.approx(errors, rel=1e-4)
    assert max(batches) < 10


def test_the_sd_of_a_filtered_effect_is_estimated():
    effects = {"w": {"kind": "gamma", "sd": "lognormal(0, 1)"}}
    model = arrivals(1).replace(likelihood="moments", flows={"A -> C": 1, "-> B": "50 * w"}, effects=effects)
    counts = np.random.default_rng(0).negative_binomial(10, 10 / 60, 60)
    top = model.maximize(counts)
    expected = optimize.minimize_scalar(lambda k: -stats.nbinom.logpmf(counts, k, k / (k + 50)).sum(), bounds=(1, 99))
    assert top.problems == ()
    assert top.params["w_sd"] == pytest.approx(expected.x**-0.5, rel=1e-3)


def test_bad_input():
    model = arrivals("x", x=RATE)
    with pytest.raises(lp.ModelError, match="starts"):
        model.maximize(COUNTS, starts=0)
    with pytest.raises(lp.ModelError, match='"xx" is not one estimated number; did you mean "x"'):
        model.maximize(COUNTS).profile("xx")
    with pytest.raises(lp.ModelError, match="level"):
        model.maximize(COUNTS).profile("x", 95)
    with pytest.raises(lp.DataError, match="count of 7 at period 1 is impossible"):
        arrivals("x * (t > 1)", x=RATE).maximize(COUNTS)
