"""`lawpal fit`, `demo`, `stan` and `simulate`."""

import io
import json
import sys

import numpy as np
import pandas as pd
import pytest
import tomli_w

import lawpal_stan as lp
from lawpal_stan._cli import main
from lawpal_stan._cli.inputs import read_for
from lawpal_stan._posterior import fitting
from lawpal_stan._views.report import sections
from tests.examples import EXAMPLES, MOBILITY
from tests.fits import scattered

SIR = EXAMPLES["sir"]
BRIEF = ["--chains", "2", "--draws", "20", "--warmup", "40", "--engine", "embedded"]
FIT = ["fit", "sir.toml", "cases.csv", "--out", "a folder"]


@pytest.fixture
def lawpal(capsys, monkeypatch, tmp_path):
    """Runs a command in a folder with a model and counts. Reports have only their verdict, which is quick."""

    def run(*arguments, stdin=""):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin.encode())))
        with pytest.raises(SystemExit) as stop:
            main(arguments)
        return stop.value.code, *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    for name in list(sections.SECTIONS)[1:]:
        monkeypatch.setitem(sections.SECTIONS, name, lambda _: [])
    SIR.model.to_file("sir.toml")
    pd.DataFrame({"tests": 900, "cases": SIR.data()["cases"]}, MOBILITY.index[:40].rename("date")).to_csv("cases.csv")
    return run


@pytest.fixture
def canned(monkeypatch):
    """Draws that are handed over in place of sampling, for tests of what happens afterwards."""
    _, draws = scattered(SIR.model, SIR.data(), SIR.params)
    monkeypatch.setattr(fitting, "sample", lambda *_: draws)
    return draws


@pytest.mark.sampling
def test_fit_writes_its_three_files(lawpal, tmp_path):
    status, out, err = lawpal(*FIT, *BRIEF, "--seed", "0", "--likelihood", "bounded", "--title", "[b]Mine")
    assert status == 0
    assert out.startswith("bounded likelihood")
    assert "Warning: The fit has not converged" in err
    with pytest.warns(lp.LawpalWarning):
        fit = lp.load("a folder/fit.nc")
    assert (fit.seed, fit.idata["posterior"]["beta"].shape) == (0, (2, 20))
    np.testing.assert_array_equal(fit.idata["observed_data"]["cases"], SIR.data()["cases"])
    table = pd.read_csv("a folder/summary.csv", index_col="parameter")
    np.testing.assert_allclose(table["mean"], fit.summary()["mean"])
    assert set(table["likelihood"]) == {"bounded"}
    assert "<h1>[b]Mine</h1>" in (tmp_path / "a folder/report.html").read_text(encoding="utf-8")


def test_a_failed_report_keeps_the_draws_and_leaves_no_stale_one(lawpal, canned, monkeypatch, tmp_path):
    def fail(*_, **__):
        raise lp.LawpalError("no report")

    assert lawpal(*FIT)[0] == 0
    monkeypatch.setattr(lp.Fit, "report", fail)
    status, out, _ = lawpal(*FIT)
    assert (status, "beta" in out) == (2, True)
    assert {path.name for path in (tmp_path / "a folder").iterdir()} == {"fit.nc", "summary.csv"}


def test_an_interrupted_run_is_saved_and_exits_with_130(lawpal, canned, tmp_path):
    canned.attrs["interrupted"] = 1
    status, _, err = lawpal(*FIT)
    assert (status, "INTERRUPTED" in err) == (130, True)
    assert (tmp_path / "a folder/fit.nc").is_file()


def test_draws_find_a_refuge_if_the_folder_goes_away(lawpal, canned, monkeypatch, tmp_path):
    def sample(*_):
        (tmp_path / "a folder").rmdir()
        (tmp_path / "a folder").touch()
        return canned

    monkeypatch.setattr(fitting, "sample", sample)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    status, _, err = lawpal(*FIT)
    assert status == 2
    assert f"The draws are safe in {next(tmp_path.glob('lawpal-*.nc'))}" in err


@pytest.mark.parametrize(
    ("arguments", "counts", "complaint"),
    [
        ("sir.toml -", "day,cases\n1,3\n2,-1\n3,4", "negative"),
        ("sir.toml -", "day,cases,deaths\n1,3,0\n2,1.5,1\n3,4,2", "not a whole number"),
        ("sir.toml -", "day,cases\n1,3\n2,inf\n3,4", '"inf" in "cases" is not a number'),
        ("sir.toml -", "day,cases\n1,\n2,\n", "count"),
        ("sir.toml -", "day,a,b\n1,3,0\n2,1,1\n3,4,2", "--count"),
        ("sir.toml absent.csv", "", "absent.csv"),
        ("absent.toml cases.csv", "", "Cannot read the model file absent.toml"),
        ("sier cases.csv", "", "did you mean"),
        ("seir cases.csv", "", "add --population"),
        ("sir.toml cases.csv --likelihood moment", "", 'did you mean "moments"'),
        ("sir.toml cases.csv --chains 0", "", "chains"),
        ("sir.toml cases.csv --out cases.csv/fit", "", "Cannot write to the folder"),
        ("sir.toml cases.csv --strata-column tests", "", "no strata"),
        ("sir.toml cases.csv --audit --method particle", "", "nothing to audit"),
    ],
)
def test_a_mistake_is_named_before_sampling(arguments, counts, complaint, lawpal, monkeypatch):
    monkeypatch.setattr(fitting, "sample", lambda *_: pytest.fail("sampling began"))
    status, out, err = lawpal("fit", *arguments.split(), stdin=counts)
    assert (status, out) == (2, "")
    assert complaint in err[err.index("Error: ") :]


@pytest.mark.sampling
def test_demo_falls_back_on_sars_only_when_given_no_name(lawpal, monkeypatch, tmp_path):
    def unavailable():
        raise lp.DataError("The Swiss data cannot be had.")

    monkeypatch.setattr(lp.datasets, "swiss_covid", unavailable)
    assert lawpal("demo", "swiss") == (2, "", "Error: The Swiss data cannot be had.\n")
    assert 'did you mean "sars"' in lawpal("demo", "sras")[2]
    status, out, err = lawpal("demo", "--likelihood", "published", *BRIEF)
    assert (status, "control_day" in out) == (0, True)
    assert "Fitting SARS in Hong Kong instead" in err
    assert "<h1>SARS in Hong Kong" in (tmp_path / "lawpal-demo/report.html").read_text(encoding="utf-8")


def test_stan_prints_the_program_or_its_data(lawpal):
    assert lawpal("stan", "seir")[1].strip() == lp.models.seir(500).stan_code().strip()
    assert json.loads(lawpal("stan", "sir.toml", "--data", "cases.csv")[1]) == SIR.model.stan_data(SIR.data())


@pytest.mark.filterwarnings("ignore::lawpal_stan.LawpalWarning")
@pytest.mark.parametrize("dated", [True, False])
@pytest.mark.parametrize("name", EXAMPLES)
def test_what_simulate_writes_is_what_fit_reads(name, dated, lawpal, tmp_path):
    model, params, options = EXAMPLES[name]
    options = options | ({"start": "2021-03-01"} if dated else {})
    model.to_file("model.toml")
    MOBILITY.to_csv("mobility.csv", index_label="date")
    (tmp_path / "true.toml").write_text(tomli_w.dumps({k: np.asarray(v).tolist() for k, v in params.items()}))
    flags = [f"--{k.replace('_', '-')}={'mobility.csv' if k == 'covariates' else v}" for k, v in options.items()]
    status, _, err = lawpal(
        "simulate", "model.toml", "--params=true.toml", "--seed=3", "--hidden", "--out=x.csv", *flags
    )
    assert status == 0, err
    reading = {"period_days": 7} if "fit these with --period-days 7" in err else {}
    expected = model.log_likelihood(model.simulate(params, seed=3, **options), params)
    assert model.log_likelihood(read_for(model, "x.csv", reading), params) == pytest.approx(expected)


def test_strata_may_be_long_or_wide_and_in_any_order(lawpal):
    model, params, _ = EXAMPLES["strata with a given contact matrix"]
    simulated = model.simulate(params, 40, seed=1, start="2021-03-01").isel(replicate=0)
    wide = simulated["cases"].to_pandas().rename_axis("date").iloc[:, ::-1]
    wide.to_csv("wide.csv")
    wide.stack().rename("n").to_csv("long.csv")
    for table in (read_for(model, "wide.csv", {}), read_for(model, "long.csv", {}, "stratum")):
        assert model.log_likelihood(table, params) == model.log_likelihood(simulated, params)


def test_simulate_takes_values_on_the_line_and_tells_its_seed(lawpal, tmp_path):
    command = [
        "simulate",
        "sir.toml",
        "--periods=5",
        "--replicates=2",
        *(f"--param={k}={v}" for k, v in SIR.params.items()),
    ]
    _, out, err = lawpal(*command, "--plot=x.png")
    seed = int(err.rpartition("--seed ")[2].strip(".\n"))
    table = pd.read_csv(io.StringIO(out), index_col=["replicate", "period"])
    np.testing.assert_array_equal(table["cases"].unstack(), SIR.model.simulate(SIR.params, 5, 2, seed)["cases"])
    assert (tmp_path / "x.png").read_bytes().startswith(b"\x89PNG")
    assert "NAME=VALUE" in lawpal(*command, "--param=beta")[2]
    assert "no value was given for sigma" in lawpal(*command[:-1])[2]
