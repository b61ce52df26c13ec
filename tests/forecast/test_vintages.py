"""Models that learn from revisions, and backtests on the counts as they were known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lawpal_stan as lp
from tests.fits import fit_about

pytestmark = pytest.mark.sampling

COUNTS = {"flow": "-> I", "distribution": "negative_binomial", "reporting": 1, "size": 400, "revised": True}
QUICK = {"method": "laplace", "workers": 1, "progress": False, "samples": 200, "seed": 1}
DAYS = pd.date_range("2024-01-01", periods=40)
FINAL = np.random.default_rng(0).negative_binomial(286, 286 / 1286, len(DAYS))


def arrivals(**stream):
    return lp.Model(
        population=1,
        flows={"-> I": "rate", "I -> R": 1},
        observe={"cases": COUNTS | stream},
        parameters={"rate": "lognormal(7, 1)"},
    )


def published(shares=(0.6, 0.9, 1), first=15):
    """Only what changed: each day's count on that day and the two after."""
    rows = [
        {"as_of": DAYS[max(at + age, first)], "date": day, "cases": round(FINAL[at] * share)}
        for at, day in enumerate(DAYS)
        for age, share in enumerate(shares)
        if at + age < len(DAYS)
    ]
    return pd.DataFrame(rows).drop_duplicates(["as_of", "date"], keep="last")


def test_the_likelihood_takes_a_count_as_so_complete_and_so_uncertain():
    data = arrivals().read(published())
    share, sd = data["cases_completeness"].to_numpy(), data["cases_completeness_sd"].to_numpy()
    np.testing.assert_allclose(share[-3:], [1, 0.9, 0.6], atol=0.015)
    assert "newest count of cases is 6" in data.attrs["notes"][-1]
    sd[-1] = 0.2
    size, mean = 1 / (1 / 400 + sd**2), 1000 * share
    events = np.arange(800, 1200)[:, None]  # Poisson arrivals, which the filter takes for a gamma
    exact = stats.poisson.pmf(events, 1000).T @ stats.nbinom.pmf(
        data["cases"], size, size / (size + mean * events / 1000)
    )
    found = arrivals().filter(data, {"rate": 1000})["log_likelihood"].to_numpy().ravel()
    np.testing.assert_allclose(found, np.log(exact[0]), atol=0.02)


def test_binomial_counts_are_thinned_and_forecast_at_their_final_values():
    model = arrivals(distribution="binomial", size=None, reporting=0.5, reporting_sd=0.01)
    data = model.read(published())
    newest = model.filter(data, {"rate": 2000})["log_likelihood"][-1]
    assert newest > -8
    assert fit_about(model, data, {"rate": 2000}).forecast(1)["cases"].mean() == pytest.approx(1000, rel=0.02)


def test_the_seasonal_model_is_the_same_for_one_place_and_for_a_panel_of_one():
    weeks = pd.Series([12, 20, 31, 55, 70], pd.date_range("2024-11-03", periods=5, freq="7D"))
    params = dict.fromkeys(["winter", "spring", "advent", "new_year"], 0.1) | {"common_z": np.linspace(-1, 1, 9)}
    params |= {"beta": 0.35, "imports": 1e-5, "prevalence": 5e-4, "admissions_size": 100}
    params |= {"local_sd": 0.1, "local_days": 8, "coverage_sd": 0.3}
    alone = lp.models.seasonal_respiratory(10**6).log_likelihood(weeks, params)
    assert lp.models.seasonal_respiratory({"a": 10**6}).log_likelihood(weeks.to_frame("a"), params) == pytest.approx(
        alone
    )
    assert -60 < alone < -10


def test_counts_without_a_history_are_taken_as_final():
    plain = pd.DataFrame({"date": DAYS, "cases": FINAL})
    expected = arrivals(revised=False).log_likelihood(plain, {"rate": 990})
    assert arrivals().log_likelihood(arrivals().read(plain), {"rate": 990}) == pytest.approx(expected)


def test_an_update_and_a_saved_fit_keep_the_completeness(tmp_path):
    vintages = arrivals().read_vintages(published())
    fit = arrivals().fit(vintages.at(DAYS[30]), 1, method="laplace", progress=False)
    fit.update(vintages.at(DAYS[32]), progress=False).save(tmp_path / "fit.nc")
    updated = lp.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(updated.idata["observed_data"]["cases_completeness"][-3:], [1, 0.9, 0.6], atol=0.02)
    assert updated.idata["posterior"]["rate"].mean() == pytest.approx(FINAL[:33].mean(), rel=0.008)


@pytest.fixture(scope="module")
def backtest():
    return lp.backtest(arrivals(), published(), 3, DAYS[[25, 27, 29]], refit_every=2, **QUICK)


def test_origins_between_refits_are_updates_and_are_scored_on_final_counts(backtest):
    assert backtest.fits.to_dict() == dict(zip(DAYS[[25, 27, 29]], ["converged", "updated", "converged"], strict=True))
    ours = backtest.scores.query("forecaster == 'model'")
    assert ours["observed"].tolist() == [*FINAL[26:29], *FINAL[28:31], *FINAL[30:33]]
    np.testing.assert_allclose(ours["median"], 1000, rtol=0.04)


def test_no_origin_sees_a_later_vintage(backtest):
    table = published()
    table.loc[table["as_of"] > DAYS[27], "cases"] *= 3
    again = lp.backtest(arrivals(), table, 3, DAYS[[25, 27]], refit_every=2, **QUICK).scores
    columns = ["forecaster", "origin", "time", "median", "lower", "upper"]
    pd.testing.assert_frame_equal(again[columns], backtest.scores[columns][: len(again)])
    assert len(again) == 18


def test_a_model_that_ignores_late_reports_is_told():
    with pytest.warns(lp.LawpalWarning, match="only 60% of what they became.*add revised = true"):
        lp.backtest(arrivals(revised=False), published(), 3, 1, **QUICK)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lp.backtest(arrivals(), published(), 3, [DAYS[3]], **QUICK), "the first date .* is 2024-01-16"),
        (lambda: lp.backtest(arrivals(), published(), 3, ["2024-03-01"], **QUICK), "none is left to score"),
        (lambda: lp.backtest(arrivals(), published(), 30, **QUICK), "too late to leave a whole horizon"),
        (lambda: arrivals(distribution="poisson", size=None), "its reporting must be able to vary"),
        (lambda: arrivals(delay=[0.5, 0.5], dated_by="event"), "Leave one out"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(lp.LawpalError, match=message):
        call()


@pytest.fixture
def lawpal(tmp_path, monkeypatch):
    from lawpal_stan._cli import main

    def run(command):
        with pytest.raises(SystemExit) as exit:
            main(command.split())
        return exit.value.code

    monkeypatch.chdir(tmp_path)
    published().to_csv("counts.csv", index=False)
    arrivals().to_file("model.toml")
    return run


def test_the_command_updates_a_fit_and_leaves_it_whole_on_failure(lawpal, tmp_path, capsys):
    arrivals().fit(arrivals().read("counts.csv", as_of="2024-01-25"), 1, method="laplace", progress=False).save(
        "fit.nc"
    )
    saved = (tmp_path / "fit.nc").read_bytes()
    assert lawpal("update fit.nc counts.csv --as-of 2024-01-20") == 2
    assert "the fit has counts up to 2024-01-25" in capsys.readouterr().err
    assert (tmp_path / "fit.nc").read_bytes() == saved
    assert lawpal("update fit.nc counts.csv --as-of 2024-01-28") == 0
    assert lp.load("fit.nc").idata["observed_data"].sizes["time"] == 28

    published().eval("cases = 2 * cases").to_csv("doubled.csv", index=False)
    assert lawpal("update fit.nc doubled.csv --out stale.nc") == 3
    assert "update with --refit" in capsys.readouterr().err
    assert lawpal("update stale.nc doubled.csv --refit") == 0
    assert lp.load("stale.nc").idata["posterior"]["rate"].mean() == pytest.approx(2 * FINAL.mean(), rel=0.01)


def test_the_command_backtests_on_vintages(lawpal, backtest, capsys):
    flags = "--horizon 3 --origin 2024-01-26 --method laplace --samples 200 --seed 1 --workers 1 --quiet --out out"
    assert lawpal(f"backtest model.toml counts.csv {flags}") == 0
    assert pd.read_csv("out/scores.csv")["wis"].tolist() == pytest.approx(backtest.scores["wis"][:9].tolist())
    assert "Read 25 vintages" in capsys.readouterr().err
