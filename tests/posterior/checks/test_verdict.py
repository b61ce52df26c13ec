"""The verdict on the counts and on the priors."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lawpal_stan as lp
from lawpal_stan._posterior.checks import epidemics, priors, residuals
from lawpal_stan._posterior.checks.verdict import announce
from lawpal_stan.errors import command_line_advice
from tests.examples import EXAMPLES, example
from tests.fits import example_fit, fit_about
from tests.studies.scoring.arrivals import exact_fit, predictive

SIR = EXAMPLES["sir"]
STEADY = np.random.default_rng(1).poisson(50, 60)

pytestmark = pytest.mark.filterwarnings("ignore:The fit has")


def codes(verdict):
    return [finding.code for finding in verdict.findings if finding.serious]


def sir_fit(counts, **changes):
    return fit_about(SIR.model, counts, SIR.params | changes, draws=400)


def dated_counts():
    return pd.Series(SIR.data(seed=2)["cases"].to_numpy(), pd.date_range("2021-03-01", periods=40))


def test_a_true_model_passes_and_says_so_in_a_notebook():
    verdict = sir_fit(dated_counts()).verdict()
    assert (verdict.status, bool(verdict), codes(verdict)) == ("passes", True, [])
    assert "consistent with the counts" in repr(verdict)
    assert verdict.outliers.empty


def test_an_outlier_has_the_chance_that_the_closed_form_gives():
    counts = STEADY.copy()
    counts[[10, 40]] = 18, 86
    outliers = exact_fit(5, 0.1, counts).verdict().outliers
    low, high = (predictive(5, 0.1, np.delete(counts, at)) for at in (10, 40))
    assert list(outliers.index) == ["11", "41"]
    np.testing.assert_allclose(outliers["chance"], [low.cdf(18), high.sf(85)], rtol=0.15)
    np.testing.assert_allclose(outliers[["lower", "predicted", "upper"]].iloc[0], low.ppf([0.05, 0.5, 0.95]), atol=1)


def test_a_tail_that_comes_from_rare_reporting_is_found():
    """Even levels would never reach a reporting probability four standard deviations down."""
    observe = {"cases": {"flow": "-> I", "reporting": 0.5, "reporting_sd": 0.05}}
    flows, counts = {"S -> R": 0, "-> I": "mean"}, [5_000] * 5 + [3_000]
    model = lp.Model(population=1, flows=flows, observe=observe, parameters={"mean": "gamma(100, 0.01)"})
    q = np.linspace(0.1, 0.9, 4_001)
    exact = np.trapezoid(stats.poisson.cdf(3_000, 10_000 * q) * stats.norm.pdf(q, 0.5, 0.05), q)
    found = fit_about(model, counts, {"mean": 10_000}, spread=0).verdict().outliers["chance"]
    assert found.to_dict() == {"6": pytest.approx(exact, rel=0.1)}


def test_a_slip_is_named_alone_and_the_advice_removes_it():
    counts = dated_counts()
    day = counts.idxmax()
    counts[day] //= 100
    fit = sir_fit(counts)
    with pytest.warns(lp.LawpalWarning, match=f"(?s)^The model misses something.*on {day:%Y-%m-%d}.*has converged"):
        announce(fit.verdict, quiet=True)
    verdict = fit.verdict()
    assert (verdict.status, list(verdict.outliers["end"])) == ("misses the counts", [day])
    with command_line_advice():
        flags = shlex.split(re.search(r"again with (.*)\.", fit.verdict().findings[0].remedy)[1])
    assert flags == ["--leave-out", f"{day:%Y-%m-%d}"]
    for names in (verdict.outliers, flags[1], day, [day.date()]):
        kept = SIR.model._specification.problem_to_fit(counts, names).observations
        assert list(counts.index[np.isnan(kept.counts).ravel()]) == [day]
    assert sir_fit(kept.to_dataset()).verdict().ok


def test_one_poor_draw_makes_no_outlier():
    fit = exact_fit(5, 0.1, STEADY)
    fit.idata["posterior"]["mean"][0, 0] = 5
    assert lp.Fit(fit.model, fit.idata).verdict().outliers.empty


def test_many_wild_counts_are_not_offered_for_leaving_out():
    counts = STEADY.copy()
    counts[::8] = 5
    finding = exact_fit(5, 0.1, counts).verdict().findings[0]
    assert finding.code == "outliers"
    assert "leave_out" not in finding.remedy


def test_a_stretch_is_dated():
    counts = STEADY.copy()
    counts[28:44] = [45, 50, *[66] * 12, 50, 45]
    (finding,) = (each for each in exact_fit(5, 0.1, counts).verdict().findings if each.code == "stretch")
    assert "cases above them in periods 31 to 42" in finding.text


@pytest.mark.parametrize("n_counts", [20, 120, 700])
def test_the_scan_keeps_its_rate_of_false_alarms(n_counts):
    statistics = residuals._scan(np.random.default_rng(5).normal(size=(1_500, n_counts)))[0]
    assert 0.025 < np.mean(np.abs(statistics) > residuals._threshold(n_counts, 0.04)) < 0.06


def test_epidemics_from_the_model_itself_seldom_count_as_strays():
    predicted, observed = (SIR.model.simulate(SIR.params, 40, 300, seed)["cases"].to_numpy() for seed in (1, 2))
    shares = [epidemics.share_further_out(counts, predicted) for counts in observed]
    assert sum(share < 0.01 for share in shares) <= 9
    assert epidemics.share_further_out(observed[0] // 3, predicted) < 0.01


@pytest.mark.parametrize(("seeds", "serious"), [(0.5, False), (0.05, True)])
def test_a_model_that_mostly_dies_out_is_not_green(seeds, serious):
    model, params, _ = example({"i0": seeds}, initial={"I": "i0"})
    counts = model.simulate(params | {"i0": 5}, 50, seed=1)
    (finding,) = (each for each in fit_about(model, counts, params).verdict().findings if each.code == "dies_out")
    assert finding.serious == serious


@pytest.mark.parametrize(("prior", "far_out"), [((5, 0.1), False), ((4, 0.5), True), ((1, 1e-6), False)])
def test_an_estimate_far_out_in_its_prior(prior, far_out):
    """The last prior is exponential: a thin slice of it lies below the estimate, but it favours that slice."""
    verdict = exact_fit(*prior, STEADY).verdict()
    row = verdict.parameters.loc["mean"]
    below = stats.gamma(prior[0], scale=1 / prior[1]).cdf(row["median"])
    assert row["tail"] == pytest.approx(min(below, 1 - below))
    assert (row["far_out"], verdict.status == "strains the priors") == (far_out, far_out)


def test_the_prior_share_is_the_priors_part_of_the_precision():
    """The counts fix u₁ + u₂ and say nothing of u₁ − u₂. Of u₃ they say three times as much as the prior."""
    precision = np.eye(3) + 100 * np.outer([1, 1, 0], [1, 1, 0]) + np.diag([0, 0, 3])
    u = np.random.default_rng(0).multivariate_normal([1, 0, -1], np.linalg.inv(precision), 20_000)
    shares = [priors.prior_shares(u, np.exp(u @ weights)).sum() for weights in ([1, 1, 0], [1, -1, 0], [0, 0, 1])]
    np.testing.assert_allclose(shares, [0, 1, 0.25], atol=0.03)


def test_an_attack_rate_rests_on_the_priors_until_susceptibles_run_out():
    early = fit_about(SIR.model, SIR.data().isel(time=slice(8)), SIR.params).verdict()
    assert early.headlines.loc["attack_rate", ["rests_on_priors", "priors"]].tolist() == [True, ("mu",)]
    assert "rests on the prior of mu" in str(early)
    assert not example_fit("sir").verdict().headlines.loc["attack_rate", "rests_on_priors"]


def test_a_check_that_fails_leaves_the_diagnosis():
    with pytest.warns(lp.LawpalWarning) as caught:
        announce(lambda: 1 / 0, example_fit("sir").diagnose, quiet=True)
    assert re.search("not fully checked.*has not converged", " ".join(str(each.message) for each in caught))
