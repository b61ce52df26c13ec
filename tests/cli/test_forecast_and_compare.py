import io

import pandas as pd
import pytest

from lawpal_stan._cli import main
from tests.fits import example_fit
from tests.studies.scoring.arrivals import COUNTS, exact_fit


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fits")
    example_fit("changing transmission").save(folder / "fit.nc")
    exact_fit(2, 0.2).save(folder / "vague.nc")
    exact_fit(100, 20).save(folder / "wrong.nc")
    (folder / "cut.nc").write_bytes((folder / "fit.nc").read_bytes()[:5000])
    pd.DataFrame({"date": pd.date_range("2021-04-10", periods=30), "mobility": 0}).to_csv(folder / "m.csv", index=False)
    return folder


@pytest.fixture
def lawpal(folder, capsys, monkeypatch):
    monkeypatch.chdir(folder)

    def run(line):
        with pytest.raises(SystemExit) as stop:
            main(line.split())
        return stop.value.code, *capsys.readouterr()

    return run


def test_forecast_prints_quantiles_and_tells_the_peak_and_the_chance(lawpal, folder):
    status, out, err = lawpal("forecast fit.nc --periods 25 --covariates m.csv --threshold 0 --samples 50 --plot a.png")
    assert status == 0
    assert out.splitlines()[:2] == ["stream,time,5%,25%,50%,75%,95%", "cases,2021-04-10,0,0,0,0,0"]
    assert len(out.splitlines()) == 26
    assert "already past in 100%" in err and "0 of 50 paths (0%) go above 0." in err
    assert (folder / "a.png").read_bytes().startswith(b"\x89PNG")


def test_forecast_writes_a_hubs_table(lawpal, folder):
    assert lawpal("forecast fit.nc --hub 06 --weekly --samples 50 --out hub.csv")[:2] == (0, "")
    assert (
        (folder / "hub.csv").read_text().splitlines()[1].startswith("2021-04-03,wk inc cases,1,2021-04-10,06,quantile")
    )


def test_forecast_prints_what_a_change_does(lawpal):
    status, out, _ = lawpal("forecast fit.nc --change beta=0*beta --start 2021-03-10 --periods 0 --samples 21")
    row = pd.read_csv(io.StringIO(out), index_col=0).loc["infections"]
    assert (status, row["scenario"], row["difference"], row["chance_fewer"]) == (0, 0, -row["baseline"], 1)


def test_compare_puts_the_better_fit_first(lawpal, folder):
    status, out, _ = lawpal("compare wrong.nc vague.nc --criterion loo --out table.csv")
    assert (status, out.split()[:3]) == (0, ["model", "vague.nc", "wrong.nc"])
    assert pd.read_csv(folder / "table.csv")["loo_diff"][1] < -len(COUNTS) / 10


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("forecast fit.nc --periods 25", '"mobility" has no value'),
        ("forecast cut.nc", "damaged"),
        ("forecast absent.nc", "absent.nc"),
        ("forecast fit.nc --change betta=1", 'did you mean "beta"'),
        ("forecast fit.nc --change beta", "NAME=VALUE"),
        ("forecast fit.nc --start 2021-04-01", "Add --change"),
        ("forecast fit.nc --weekly", "Add --hub"),
        ("forecast fit.nc --plot a.doc", "must end in"),
        ("compare fit.nc vague.nc", "different data"),
        ("compare fit.nc fit.nc", "two or more different"),
    ],
)
def test_a_mistake_gets_a_message(lawpal, line, message):
    status, out, err = lawpal(line)
    assert (status, out) == (2, "")
    assert message in err.splitlines()[-1]


@pytest.mark.parametrize("line", ["forecast vague.nc --out ./vague.nc", "compare wrong.nc vague.nc --out vague.nc"])
def test_a_table_never_overwrites_a_fit(line, lawpal):
    status, _, err = lawpal(line)
    assert (status, "would overwrite the fit" in err) == (2, True)
