"""The public interface teaches one way to say each thing, and still takes the ways of earlier releases."""

import inspect
import warnings

import matplotlib.pyplot as plt
import pandas as pd
import pytest
import xarray as xr

import lawpal_stan as lp
from lawpal_stan._base.console import warn
from lawpal_stan._cli import main
from tests.fits import fit_about
from tests.test_docstrings import PUBLIC

MODEL = lp.models.sir(5_000)
PARAMS = {"beta": 0.5, "gamma": 0.2, "i0": 20, "mu": 0.5, "sigma": 0.1}
COUNTS = [4, 7, 6, 11, 12, 18, 21, 30]
SIMULATE = ["simulate", "sir", "--population", "500", "--periods", "3", "--seed", "1"]
SIMULATE += [f"--param={name}={value}" for name, value in PARAMS.items()]
FUNCTIONS = {name: inspect.signature(thing).parameters for name, thing in PUBLIC.items() if inspect.isfunction(thing)}


@pytest.fixture(scope="module")
def fit():
    return fit_about(MODEL, COUNTS, PARAMS)


def test_signatures_teach_only_samples():
    assert [name for name, taken in FUNCTIONS.items() if {"replicates", "paths"} & set(taken)] == []
    assert {name.rpartition(".")[2] for name, taken in FUNCTIONS.items() if "draws" in taken} == {"fit", "audit"}


def test_every_seed_is_none_by_default():
    defaults = {taken["seed"].default for taken in FUNCTIONS.values() if "seed" in taken}
    assert defaults - {inspect.Parameter.empty} == {None}


def test_maximize_with_no_seed_is_maximize_with_seed_zero():
    model = MODEL.replace(parameters={"gamma": 0.2, "i0": 20, "mu": 0.5, "sigma": 0.1})
    assert model.maximize(COUNTS, starts=1).params == model.maximize(COUNTS, starts=1, seed=0).params


def test_simulate_takes_either_name_or_a_position():
    usual = MODEL.simulate(PARAMS, 5, samples=3, seed=1)
    assert usual.sizes["replicate"] == 3
    xr.testing.assert_identical(MODEL.simulate(PARAMS, 5, replicates=3, seed=1), usual)
    xr.testing.assert_identical(MODEL.simulate(PARAMS, 5, 3, 1), usual)


@pytest.mark.parametrize("method", ["predict", "reproduction"])
def test_a_fit_takes_draws_for_samples(fit, method):
    usual = getattr(fit, method)(samples=7)
    assert usual.sizes["sample"] == 7
    xr.testing.assert_identical(getattr(fit, method)(draws=7), usual)


def test_spaghetti_has_as_many_paths_by_either_name(fit):
    def lines(figure):
        plt.close(figure)
        return len(figure.axes[0].lines)

    usual = lines(fit.plot_spaghetti(samples=5))
    assert lines(fit.plot_spaghetti(paths=5)) == usual == lines(fit.plot_spaghetti(samples=2)) + 3
    assert lines(lp.plots.side_by_side({"one": fit}, "spaghetti", samples=5)) == usual
    with pytest.raises(lp.LawpalError, match="bands show no single paths"):
        lp.plots.side_by_side({"one": fit}, samples=5)


@pytest.mark.parametrize("name", ["samples", "replicates"])
def test_an_error_uses_the_name_that_was_typed(name):
    for call in (lambda **given: MODEL.simulate(PARAMS, 5, **given), lambda **given: lp.calibrate(MODEL, 5, **given)):
        with pytest.raises(lp.ModelError, match=f"^{name}: expected a whole number") as caught:
            call(**{name: 0})
        assert caught.value.place == name


def test_giving_both_names_is_refused(fit):
    for call in (
        lambda: MODEL.simulate(PARAMS, 5, samples=2, replicates=2),
        lambda: MODEL.simulate(PARAMS, 5, 2, replicates=2),
        lambda: fit.plot_reproduction(5, draws=5),
    ):
        with pytest.raises(lp.ModelError, match=r"both were given\. Give only `samples`"):
            call()


def run(capsys, *arguments):
    with pytest.raises(SystemExit) as ended:
        main(arguments)
    return ended.value.code, *capsys.readouterr()


def test_the_command_takes_either_flag_and_teaches_one(capsys):
    status, table, _ = usual = run(capsys, *SIMULATE, "--samples", "2")
    assert (status, len(table.splitlines())) == (0, 1 + 2 * 3)
    assert run(capsys, *SIMULATE, "--replicates", "2") == usual
    assert "Give only --samples" in run(capsys, *SIMULATE, "--replicates", "2", "--samples", "2")[2]
    _, text, _ = run(capsys, "simulate", "--help")
    assert "--samples" in text and "--replicates" not in text


def driven():
    """A model whose R₀ is proportional to a covariate, so that the result shows whether the data were used."""
    return lp.Model(
        population=1000,
        flows={"S -> I": "beta * mobility * I / N", "I -> R": "gamma"},
        initial={"I": 5},
        covariates=["mobility"],
        observe={"cases": {"flow": "S -> I", "reporting": 0.5}},
        parameters={"beta": "lognormal(0, 1)", "gamma": 0.2},
    )


@pytest.mark.parametrize("as_data", [dict, pd.DataFrame, lambda data: pd.DataFrame(data).assign(beta=1.0)])
@pytest.mark.parametrize("as_params", [dict, pd.Series])
def test_reproduction_number_takes_its_arguments_in_any_order(as_data, as_params):
    data, params = as_data({"cases": [1, 2], "mobility": [0.5, 0.5]}), as_params({"beta": 0.5})
    r0 = driven().reproduction_number
    found = [
        r0(data, params),
        r0(params, data),
        r0(params, data=data),
        r0(data, params=params),
        r0(params=params, data=data),
    ]
    assert found == pytest.approx([MODEL.reproduction_number(PARAMS) / 2] * 5, rel=0.01)


def test_reproduction_number_needs_no_data():
    r0 = MODEL.reproduction_number
    assert r0(PARAMS) == r0(params=PARAMS) == r0(PARAMS, None) == r0(None, PARAMS) == r0(COUNTS, PARAMS)


def test_a_misspelt_parameter_is_named_in_either_order():
    for pair in (({"cases": COUNTS}, {"bta": 1}), ({"bta": 1}, {"cases": COUNTS})):
        with pytest.raises(lp.ModelError, match='unknown parameter "bta"'):
            MODEL.reproduction_number(*pair)


def test_arguments_with_the_same_keys_are_refused_until_they_are_named():
    model = MODEL.replace(
        observe={"cases": {"flow": "S -> I", "reporting": 0.5, "column": "beta"}}, parameters={"gamma": 0.2, "i0": 20}
    )
    data, params = {"beta": COUNTS}, {"beta": 0.5}
    with pytest.raises(lp.ModelError, match="data=counts, params=values"):
        model.reproduction_number(data, params)
    assert model.reproduction_number(data=data, params=params) == pytest.approx(MODEL.reproduction_number(PARAMS))


def test_a_warning_points_at_the_caller_outside_the_package():
    with warnings.catch_warnings(record=True, action="always") as caught:
        warn("Look again.")
    assert [(each.category, each.filename) for each in caught] == [(lp.LawpalWarning, __file__)]
