"""Scenarios: pairs of paths with and without a change."""

import numpy as np
import pytest
from scipy import stats

import lawpal_stan as lp
from lawpal_stan._forecast.scenarios import Quantiles
from tests.examples import EXAMPLES, example
from tests.fits import example_fit, fit_about

CHANGING, STRATA, SEIRS = "changing transmission", "strata with a given contact matrix", "seirs with competing exits"


def arms(result, variable="flows", **place):
    return (result[variable].sel(arm=arm, **place) for arm in ("baseline", "scenario"))


@pytest.mark.parametrize("name", EXAMPLES)
def test_no_change_makes_no_difference_at_all(name):
    result = example_fit(name).scenario({"beta": "1 * beta"}, periods=7, samples=10)
    assert result.sel(arm="baseline", drop=True).equals(result.sel(arm="scenario", drop=True))
    assert not lp.forecasts.difference(result)[["difference", "lower", "upper", "chance_fewer"]].any(axis=None)


@pytest.mark.parametrize("changes", [{"beta": 0}, {"beta_t": "0 * beta_t"}, {"mobility": 0}, {"season": "1 - 1"}])
def test_a_change_holds_from_its_start_to_its_end(changes):
    result = example_fit(CHANGING).scenario(changes, start="2021-04-12", end="2021-04-13", periods=5, samples=20)
    baseline, changed = arms(result, flow="S -> I")
    assert (baseline[:, :2] == changed[:, :2]).all()
    assert changed.any("sample").to_numpy().tolist() == [True, True, False, False, True]
    assert baseline.any("sample").all()


def test_halving_the_reporting_halves_the_reports_and_nothing_else():
    result = example_fit(STRATA).scenario({"mu": "mu / 2", "sigma": "sigma / 2"}, start=15, samples=30)
    table = lp.forecasts.difference(result)
    assert result.indexes["time"][[0, -1]].tolist() == [15, 40]
    assert table["scenario"]["cases"] / table["baseline"]["cases"] == pytest.approx(0.5, abs=0.02)
    assert not table.loc["infections", ["lower", "upper"]].any()


def test_the_difference_is_that_of_the_closed_form_and_pairing_makes_it_sharp():
    model = lp.Model(
        population=10_000,
        flows={"I -> R": "gamma"},
        observe={"ends": {"flow": "I -> R", "reporting": 0.5}},
        parameters={"gamma": "exponential(1)"},
    )
    fit = fit_about(model, [470, 430, 390], {"gamma": 0.1}, spread=0)
    result = fit.scenario({"gamma": 0.11}, start=1, periods=2, samples=400)
    baseline, changed = (arm.sum("time") for arm in arms(result, flow="I -> R"))
    assert float((changed - baseline).mean()) == pytest.approx(10_000 * (np.exp(-0.5) - np.exp(-0.55)), rel=0.01)
    assert (changed - baseline).std() < 0.2 * baseline.std()
    assert float(baseline.std()) == pytest.approx(stats.binom(10_000, np.exp(-0.5)).std(), rel=0.1)
    assert "infections" not in lp.forecasts.difference(result).index


def test_a_define_is_not_mistaken_for_an_equal_expression_elsewhere():
    model, params, _ = same = example(
        {},
        {"periods": 10},
        define={"spread": "2 * gamma", "marker0": 1, "force": "marker0 * beta * spread * I / N"},
        flows={"S -> I": "force", "I -> R": "2 * gamma"},
    )
    fit = fit_about(model, same.data(), params)
    for changes in ({"spread": 0}, {"marker0": 0}, {"force": "0.5 * force", "beta": 0}):
        baseline, changed = arms(fit.scenario(changes, periods=1, samples=20))
        assert not changed.sel(flow="S -> I").any()
        assert (changed == baseline).sel(flow="I -> R").all()


def test_a_change_can_be_for_some_strata():
    for beta in ({"65+": 0}, ["beta", "beta", 0]):
        baseline, changed = arms(example_fit(STRATA).scenario({"beta": beta}, start=10, samples=5), flow="S -> I")
        assert not changed.sel(stratum="65+").any()
        assert (changed == baseline).sel(stratum=["0-14", "15-64"], time=10).all()


def test_an_initial_size_can_change_from_the_very_start():
    result = example_fit(SEIRS).scenario({"i0": 0}, start=1, samples=5)
    baseline, changed = arms(result, "cases")
    assert baseline.any() and not changed.any()


def test_a_past_scenario_starts_from_the_counts_before_it_alone():
    model, params, _ = sir = EXAMPLES["sir"]
    counts = sir.data()["cases"].to_numpy()
    other = np.concatenate([counts[:20], counts[20:] // 2])
    one, two = (fit_about(model, c, params).scenario({"beta": 0.3}, start=21, samples=10) for c in (counts, other))
    assert one["cases"].equals(two["cases"])


def test_quantiles_have_the_right_distributions():
    randomness, n = Quantiles(1), 20_000
    assert stats.chisquare(np.bincount(randomness.binomial(np.full(n, 2), 0.5)), [n / 4, n / 2, n / 4]).pvalue > 0.01
    for mean in (3.0, 1e14):
        drawn = randomness.poisson(np.full(n, mean)) - mean
        assert abs(drawn.mean()) < 4 * np.sqrt(mean / n)
        assert drawn.var() == pytest.approx(mean, rel=0.05)


@pytest.mark.parametrize(
    ("name", "changes", "options", "message"),
    [
        ("sir", {"betta": 1}, {}, 'did you mean "beta"'),
        ("sir", {"I": 0}, {}, "no parameter, define or covariate"),
        ("sir", {}, {}, "expected a dict"),
        ("sir", {"beta": None}, {}, "has no value"),
        ("sir", {"beta": float("nan")}, {}, "finite number"),
        ("sir", {"beta": "0.5 * betta"}, {}, 'unknown name "betta"'),
        ("sir", {"beta": [1, 2]}, {}, "no strata"),
        ("sir", {"beta": -1}, {}, "negative"),
        ("sir", {"mu": "2 * mu"}, {}, r"would reach 1\.\d+. Bound it"),
        ("sir", {"beta": 1}, {"periods": 0}, "more `periods`"),
        ("sir", {"beta": 1}, {"start": "2021-01-01"}, "no dates"),
        ("sir", {"beta": 1}, {"start": 30, "end": 20}, "before the changes start"),
        (SEIRS, {"i0": 0}, {"start": 2}, "only sets the initial state"),
        (SEIRS, {"i0": 10_000}, {"start": 1}, "would reach|more people"),
        (CHANGING, {"drift_z": 0}, {}, "no parameter, define or covariate"),
        (CHANGING, {"beta": 1}, {"start": 3}, "expected a date"),
        (STRATA, {"beta": {"66+": 0}}, {}, 'did you mean "65\\+"'),
        (STRATA, {"beta": "total(beta)"}, {}, "sums over strata"),
    ],
)
def test_bad_input_is_explained(name, changes, options, message):
    with pytest.raises(lp.LawpalError, match=message):
        example_fit(name).scenario(changes, **{"periods": 3, "samples": 5} | options)


def test_a_quantity_that_is_only_reported_cannot_be_changed():
    model, params, _ = derived = example({}, {"periods": 5}, define={"ratio": "beta / gamma"})
    with pytest.raises(lp.ModelError, match="nothing would change"):
        fit_about(model, derived.data(), params).scenario({"ratio": 1}, periods=3)
