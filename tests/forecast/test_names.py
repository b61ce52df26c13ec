"""A name that the user chose never takes the place of one that results have of their own."""

import numpy as np
import pandas as pd
import pytest

import lawpal_stan as lp
from tests.fits import fit_about

PARAMS = {"beta": 0.35}


def model_with(stream="cases", second="more", effect="x", infectious="I"):
    counts = {"flow": f"S -> {infectious}", "reporting": 0.3, "distribution": "negative_binomial", "size": 50}
    return lp.Model(
        population=10**5,
        flows={f"S -> {infectious}": f"beta * exp({effect}) * {infectious} / N", f"{infectious} -> R": 0.2},
        effects={effect: {"kind": "reverting", "sd": 0.05, "days": 9}},
        initial={infectious: 200},
        observe={stream: counts, second: counts | {"flow": f"{infectious} -> R"}},
        parameters={"beta": "lognormal(-1, 0.3)"},
    )


def scenario_with(**names):
    model = model_with(**names)
    data = model.simulate(PARAMS, 4, seed=1, start="2024-01-01").isel(replicate=0)
    return fit_about(model, data, PARAMS, chains=2, draws=4).scenario({"beta": 0.1}, periods=3, samples=9)


@pytest.fixture(scope="module")
def plain():
    return scenario_with()


def test_a_stream_or_compartment_called_infections_leaves_the_row_of_infections(plain):
    expected = lp.forecasts.difference(plain)
    table = lp.forecasts.difference(scenario_with(stream="infections"))
    pd.testing.assert_frame_equal(table, expected.rename({"cases": "infections (stream)"}))
    table = lp.forecasts.difference(scenario_with(infectious="infections"))
    assert table.loc["infections"].equals(expected.loc["S -> I"].rename("infections"))


@pytest.mark.study
@pytest.mark.parametrize("name", ["arm", "observed_cases"])
def test_an_effect_with_the_name_of_a_result_is_kept_beside_it(plain, name):
    assert scenario_with(effect=name).rename({f"{name} (effect)": "x"}).equals(plain)


@pytest.mark.study
def test_a_stream_of_final_counts_keeps_its_past(plain):
    scenario = scenario_with(second="cases_final")
    np.testing.assert_array_equal(scenario["observed_cases_final"], plain["observed_more"])
    tables = [lp.forecasts.hub_table(each.sel(arm="baseline"), "US") for each in (scenario, plain)]
    assert tables[0]["value"].equals(tables[1]["value"])


@pytest.mark.parametrize("name", ["cases_days", "time", "reporting", "x"])
def test_the_numbers_tested_cannot_have_the_name_of_a_result(name):
    model = model_with()
    survey = {"distribution": "sample", "share": "R / N", "tested": name}
    model = model.replace(observe=model.to_dict()["observe"] | {"survey": survey})
    with pytest.raises(lp.DataError, match=f'results use the name "{name}"'):
        model.simulate(PARAMS, 3, covariates={name: [500] * 3})


def with_strata(names):
    """A model whose cases are counted in each stratum and whose recoveries only in total, and counts from it."""
    cases = {"flow": "S -> I", "reporting": 0.5}
    model = lp.Model(
        population=[20_000, 60_000],
        strata={"names": names},
        flows={"S -> I": "beta * I / N", "I -> R": 0.2},
        initial={"I": 100},
        observe={"cases": cases, "recoveries": cases | {"flow": "I -> R", "strata": "total"}},
        parameters={"beta": "lognormal(-1, 0.3)"},
    )
    return model, model.simulate(PARAMS, 24, seed=1, start="2024-01-01").isel(replicate=0)


@pytest.mark.parametrize(
    ("names", "total"),
    [
        (["a", "b"], "all strata"),
        (["all strata", "b"], "all strata (total)"),
        (["all strata", "all strata (total)"], "all strata (total) (total)"),
    ],
)
@pytest.mark.filterwarnings("ignore:FluSight")
def test_quantiles_and_hub_tables_keep_the_total_apart_from_a_stratum_of_its_name(names, total):
    forecast = fit_about(*with_strata(names), PARAMS, chains=2, draws=4).forecast(1, samples=9)
    paths = forecast["cases"].isel(time=0)
    medians = {total: paths.sum("stratum").median(), **{name: paths.sel(stratum=name).median() for name in names}}
    expected = [(label, int(median)) for label, median in medians.items()]

    table = lp.forecasts.quantiles(forecast, [0.5])["50%"]["cases"].droplevel("time")
    assert list(table.items()) == expected
    hub = lp.forecasts.hub_table(forecast, "US", targets={"cases": "inc case"}).query("output_type_id == 0.5")
    assert list(zip(hub["stratum"], hub["value"], strict=True)) == expected


@pytest.mark.sampling
def test_a_backtest_keeps_the_total_apart_from_a_stratum_of_its_name():
    model, data = with_strata(["all strata", "b"])
    scores = lp.backtest(model, data, 2, 1, seed=1, method="laplace", samples=20, workers=1, progress=False).scores
    labels = scores.groupby("stream")["stratum"].agg(set).to_dict()
    assert labels == {"cases": {"all strata", "b"}, "recoveries": {"all strata (total)"}}
