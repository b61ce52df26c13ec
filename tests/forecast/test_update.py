"""Updating a fit with later or revised counts."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import lawpal_stan as lp
from lawpal_stan._filter.filter import Filter
from lawpal_stan._inference.draws import Draws
from tests.examples import example
from tests.fits import finished, fit_about

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The fit")]

MODEL = lp.Model(
    population=50_000,
    flows={"S -> I": "beta * I / N", "I -> R": 0.2},
    initial={"I": 30},
    observe={"cases": {"flow": "S -> I", "reporting": 0.5, "reporting_sd": 0.1}},
    parameters={"beta": "lognormal(-1, 0.3)"},
)
CASES = MODEL.simulate({"beta": 0.35}, 40, seed=1, start="2024-01-01")["cases"].isel(replicate=0).to_series()
GRID = np.linspace(0.2, 0.6, 2001)


def on_the_grid(cases):
    """The posterior of β, by quadrature."""
    filter = Filter(MODEL._problem(cases))
    return special.softmax(filter.log_likelihood(GRID[:, None]) + filter.problem.layout.log_prior(GRID[:, None]))


@pytest.fixture(scope="module")
def fit():
    theta = np.random.default_rng(0).choice(GRID, (2, 500, 1), p=on_the_grid(CASES[:14]))
    attrs = {"method": "laplace", "likelihood": "moments", "engine": "numba", "warmup": 0}
    return finished(MODEL, MODEL._problem(CASES[:14]), Draws(theta, {}, attrs))


def beta(fit):
    return fit.idata["posterior"]["beta"].to_numpy().ravel()


def assert_is_the_posterior(fit, cases):
    chances = on_the_grid(cases)
    mean = chances @ GRID
    sd = np.sqrt(chances @ (GRID - mean) ** 2)
    assert beta(fit).mean() == pytest.approx(mean, abs=0.12 * sd)
    assert beta(fit).std() == pytest.approx(sd, rel=0.1)


def test_later_and_revised_counts_give_their_posterior(fit):
    revised = CASES[:20].copy()
    revised.iloc[11:14] += 8
    updated = fit.update(revised)
    assert_is_the_posterior(updated, revised)
    assert beta(updated).std() < 0.8 * beta(fit).std()
    assert updated.diagnose().ok and not updated.refit_due
    assert updated.forecast(1, samples=5).indexes["time"][0] == pd.Timestamp("2024-01-21")


def test_updates_in_turn_or_of_the_last_rows_are_one_update(fit, tmp_path):
    fit.update(CASES[:16]).save(tmp_path / "fit.nc")
    at_once = beta(fit.update(CASES[:20]))
    np.testing.assert_array_equal(beta(lp.load(tmp_path / "fit.nc").update(CASES[:20])), at_once)
    np.testing.assert_array_equal(beta(fit.update(CASES[14:20])), at_once)
    np.testing.assert_array_equal(beta(fit.update(CASES[10:20])), at_once)


def test_a_count_can_be_left_out(fit):
    wild, blank = (CASES[:20].mask(CASES.index[:20] == "2024-01-18", value) for value in (900, np.nan))
    np.testing.assert_array_equal(beta(fit.update(wild, leave_out="2024-01-18")), beta(fit.update(blank)))


def test_a_refit_is_due_when_the_counts_move_on(fit):
    surge = pd.concat([CASES[:14], (CASES[14:28] * np.exp(0.12 * np.arange(14))).round()])
    with pytest.warns(lp.LawpalWarning, match="A refit is due"):
        stale = fit.update(surge)
    assert stale.refit_due and not stale.diagnose().ok
    with pytest.warns(lp.LawpalWarning, match="^The model misses something"):
        fresh = stale.update(surge, refit=True, progress=False)
    assert not fresh.refit_due
    assert_is_the_posterior(fresh, surge)


def test_an_update_does_not_mend_a_fit_that_had_not_converged():
    fit = fit_about(MODEL, CASES[:14], {"beta": 0.35}, chains=1)
    assert "up to 2024-01-14: One chain cannot show" in str(fit.update(CASES[:15]).diagnose())


@pytest.mark.parametrize("window", [1, 7])
def test_a_stream_keeps_its_old_counts_until_its_own_new_ones_start(window):
    recoveries = {"flow": "I -> R", "reporting": 0.5, "reporting_sd": 0.1}
    model = MODEL.replace(observe=MODEL.to_dict()["observe"] | {"recoveries": recoveries})
    truth = model.simulate({"beta": 0.35}, 28, seed=1, start="2024-01-01").isel(replicate=0)
    cases, recovered = truth["cases"].to_series(), truth["recoveries"].to_series().resample(f"{window}D").sum()
    fit = fit_about(model, {"cases": cases[:21], "recoveries": recovered[:"2024-01-21"]}, {"beta": 0.35})

    # The new cases start on 8 January. The new recoveries start a week later, and revise those that they overlap.
    revised = recovered + (recovered.index >= "2024-01-15")
    updated = fit.update({"cases": cases[7:], "recoveries": revised["2024-01-15":]})
    observed = updated.idata["observed_data"].to_dataset()
    assert observed["cases"].to_numpy().tolist() == cases.tolist()
    assert observed["recoveries"].dropna("time").to_numpy().tolist() == revised.tolist()
    assert observed["recoveries_days"].to_numpy().tolist() == ([0] * (window - 1) + [window]) * len(revised)


def test_a_sampled_effect_and_a_covariate_run_on():
    model = MODEL.replace(
        flows={"S -> I": "beta * exp(x) * open * I / N", "I -> R": 0.2},
        effects={"x": {"kind": "walk", "sd": 0.01, "every": 7}},
        covariates=["open"],
    )
    table = CASES.to_frame().assign(open=np.linspace(1, 0.9, len(CASES)))
    updated = fit_about(model, table[:14], {"beta": 0.35, "x_z": [0]}).update(table[14:23])
    assert updated.idata["posterior"].sizes["x_knot"] == 3
    np.testing.assert_array_equal(updated.idata["observed_data"]["open"], table["open"][:23])


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (CASES[:10], "end with 2024-01-10, but the fit has counts up to 2024-01-14"),
        (CASES[16:], "start at 2024-01-17, but the fit's end with 2024-01-14"),
        (CASES.shift(-1, "D"), "start at 2023-12-31, before the fit's"),
        (CASES.shift(1, "D"), "repeat the fit's, but start at 2024-01-02"),
        (CASES.tolist(), "have dates, unlike these"),
        (CASES[::7], "each cover 7 day"),
        (CASES.mask(CASES.index == "2024-01-20", 10**6), "cases"),
    ],
)
def test_counts_that_do_not_match_are_named(fit, data, message):
    with pytest.raises(lp.DataError, match=message):
        fit.update(data)


def test_units_must_be_the_fits():
    model, params, _ = made = example({}, {"periods": 8}, strata={"names": ["a", "b"]}, population=[9000, 9000])
    fit = fit_about(model, made.data(), params)
    with pytest.raises(lp.DataError, match='"c"'):
        fit.update(made.data().assign_coords(stratum=["a", "c"]))
