import json
import os
import re
import shutil
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lawpal_stan as lp
from lawpal_stan._cli import main
from lawpal_stan._studies.batch.store import folder_name, open_store
from tests.studies.batch.helpers import MODEL, QUICK, epidemic, long_table
from tests.studies.runner.helpers import dask_cluster, is_gone, wait_for

pytestmark = [pytest.mark.sampling, pytest.mark.filterwarnings("ignore::lawpal_stan.LawpalWarning")]

MARKUP = "<script>alert(1)</script>"
FLAGS = ["--chains", "2", "--warmup", "60", "--draws", "50", "--engine", "embedded", "--no-report", "--quiet"]


def run(data, out, model=MODEL, **options):
    usual = {"by": "region", "population": "people", "workers": 1, "report": False}
    return lp.batch(model, data, out, **usual | QUICK | options)


def command(folder, data):
    MODEL.to_file(folder / "model.toml")
    data.to_csv(folder / "cases.csv", index=False)
    files = [str(folder / "model.toml"), str(folder / "cases.csv"), "--out", str(folder / "out")]
    return ["batch", *files, "--by", "region", "--population", "people", *FLAGS]


def draws(out, table):
    return np.array([lp.load(out / folder / "fit.nc").idata["posterior"]["beta"] for folder in table["folder"]])


def stamps(out):
    return {json.loads(path.read_text())["region"]: path.stat().st_mtime_ns for path in out.glob("*/*/result.json")}


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    """The data, the folder and the table of a batch that ran in this process."""
    data, out = long_table(4), tmp_path_factory.mktemp("undisturbed")
    return data, out, run(data, out)


@pytest.fixture
def copied(undisturbed, tmp_path):
    """The first two regions, and a folder in which they are finished."""
    return undisturbed[0].head(40), shutil.copytree(undisturbed[1], tmp_path / "out")


def test_each_region_gets_its_own_answer_and_a_bad_one_stops_no_other(tmp_path):
    negative = epidemic("negative")
    negative.loc[3, "cases"] = -2
    slow, fast = epidemic("../../outside", 0.35, 50_000), epidemic(MARKUP, 0.8, 2_000)
    data = pd.concat([negative, slow, epidemic("=1+1").assign(cases=0), fast])
    with pytest.warns(lp.LawpalWarning, match="4 regions: 2 converged, 1 no cases, 1 failed"):
        table = run(data, tmp_path / "a" / "out", draws=1500, warmup=200)

    assert table["status"].tolist() == ["failed", "converged", "no cases", "converged"]
    assert "2021-03-04 (-2)" in table.loc["negative", "message"]
    fitted = table.dropna(subset="folder")
    assert fitted["population"].tolist() == [50_000, 2_000]
    assert fitted["reported"].tolist() == [slow["cases"].sum(), fast["cases"].sum()]
    assert (abs(fitted["beta mean"] - [0.35, 0.8]) < 3 * fitted["beta sd"]).all()
    assert (fitted["beta sd"] < 0.05).all()
    np.testing.assert_allclose(draws(tmp_path / "a" / "out", fitted).mean(axis=(1, 2)), fitted["beta mean"])

    assert all(path.is_relative_to(tmp_path / "a" / "out") for path in tmp_path.rglob("*") if path.is_file())
    page = (tmp_path / "a" / "out" / "index.html").read_text()
    assert MARKUP not in page
    assert "&lt;script&gt;" in page
    assert "\n'=1+1,no cases," in (tmp_path / "a" / "out" / "summary.csv").read_text()


@pytest.mark.arviz
def test_the_index_links_to_a_report_of_the_same_fit_as_a_lone_one(tmp_path):
    cases = epidemic(MARKUP).set_index("date")["cases"]
    table = run({MARKUP: cases}, tmp_path, by=None, population={MARKUP: 6_000}, report=True)
    assert table["status"].tolist() == ["not converged"]
    assert "Too few effective draws" in table["message"].iloc[0]
    links = re.findall(r'href="(.*?)"', (tmp_path / "index.html").read_text())
    assert links == ["summary.csv", f"{table['folder'].iloc[0]}/report.html"]
    assert "<h1>&lt;script&gt;" in (tmp_path / links[1]).read_text()
    saved = lp.load(tmp_path / table["folder"].iloc[0] / "fit.nc")
    lone = MODEL.replace(population=6_000).fit(cases, saved.seed, **QUICK)
    np.testing.assert_array_equal(lone.idata["posterior"]["beta"], saved.idata["posterior"]["beta"])


def test_seeds_follow_the_name_and_not_the_place(undisturbed, tmp_path):
    data, _, table = undisturbed
    last = data[data["region"] == "R3"]
    again = run(pd.concat([last, last.assign(region="twin")]), tmp_path)
    assert again.loc["R3", "beta mean"] == table.loc["R3", "beta mean"] != again.loc["twin", "beta mean"]


def test_what_is_finished_is_skipped(undisturbed, copied):
    before = stamps(copied[1])
    pd.testing.assert_frame_equal(run(*copied, time_limit=600), undisturbed[2].head(2))
    assert stamps(copied[1]) == before


@pytest.mark.parametrize(
    "change",
    [
        lambda data: {"data": data.assign(cases=data["cases"] + (data.index == 7))},
        lambda data: {"data": data.assign(date=data["date"] + pd.Timedelta(days=1))},
        lambda data: {"population": {"R0": 5_001}},
        lambda data: {"model": MODEL.replace(parameters={"beta": "lognormal(-1, 0.6)"})},
        lambda data: {"draws": 51},
        lambda data: {"seed": 1},
    ],
    ids=["a count", "dates", "population", "model", "settings", "seed"],
)
def test_a_change_makes_a_region_run_again(copied, change):
    data, out = copied[0].head(20), copied[1]
    before = stamps(out)
    run(**{"data": data, "out": out} | change(data))
    assert [region for region, stamp in stamps(out).items() if stamp != before[region]] == ["R0"]


@pytest.mark.parametrize("damaged", ["fit.nc", "result.json"])
def test_a_damaged_result_is_made_again(undisturbed, copied, damaged):
    path = copied[1] / undisturbed[2].loc["R1", "folder"] / damaged
    path.write_bytes(path.read_bytes()[:100])
    table = run(*copied)
    np.testing.assert_array_equal(draws(copied[1], table), draws(undisturbed[1], undisturbed[2].head(2)))


def test_a_mistake_costs_no_earlier_result_and_does_not_pass_one_off_as_new(undisturbed, copied):
    before = stamps(copied[1])
    table = run(*copied, population={})
    assert table["folder"].isna().all()
    assert table["message"].str.endswith("are from an earlier run.").all()
    assert "regions/r0" not in "".join(re.findall("href=.*?>", (copied[1] / "index.html").read_text()))
    pd.testing.assert_frame_equal(run(*copied), undisturbed[2].head(2))
    assert stamps(copied[1]) == before


@pytest.mark.study
def test_a_region_past_its_time_limit_is_reported(tmp_path):
    table = run(epidemic("A"), tmp_path, draws=10**6, time_limit=0.5)
    assert table.loc["A", ["status", "message"]].tolist() == ["timed out", "It was stopped at the time limit of 0.5 s."]


@pytest.mark.study
def test_a_cluster_that_loses_a_worker_gives_the_same_results(undisturbed, tmp_path):
    data, reference, expected = undisturbed
    with dask_cluster(tmp_path, workers=2) as cluster:
        line = [sys.executable, "-m", "lawpal_stan", *command(tmp_path, data), "--scheduler", cluster.address]
        with subprocess.Popen(line) as client:
            # A worker has children only once it has begun a region.
            victim = psutil.Process(cluster.workers[0].pid)
            orphans = wait_for(lambda: victim.children(recursive=True))
            victim.kill()
    assert client.returncode == 0
    assert all(is_gone(orphan.pid) for orphan in orphans)
    assert (tmp_path / "out" / "summary.csv").read_text() == (reference / "summary.csv").read_text()
    np.testing.assert_array_equal(draws(tmp_path / "out", expected), draws(reference, expected))


@pytest.mark.study
def test_a_batch_that_is_killed_and_run_again_gives_the_same_results(undisturbed, tmp_path):
    data, reference, expected = undisturbed
    out, line = tmp_path / "out", [sys.executable, "-m", "lawpal_stan", *command(tmp_path, data), "--workers", "1"]
    with subprocess.Popen(line) as process:
        try:
            wait_for(lambda: stamps(out))
        finally:
            os.kill(process.pid, signal.SIGKILL)
    finished = stamps(out)
    assert len(finished) < len(expected)
    # The command words its advice as flags.
    pd.testing.assert_frame_equal(run(data, out).drop(columns="message"), expected.drop(columns="message"))
    assert finished.items() <= stamps(out).items()
    np.testing.assert_array_equal(draws(out, expected), draws(reference, expected))


def test_the_command_names_a_failed_region_and_exits_with_1(tmp_path, capsys):
    data = pd.concat([epidemic("Good"), epidemic("Bad\x1b[2J").assign(people=0)])
    with pytest.raises(SystemExit) as ending:
        main([*command(tmp_path, data), "--workers", "1"])
    printed = capsys.readouterr()
    assert ending.value.code == 1
    assert re.search(r"Good +not converged +0\.\d+", printed.out)
    assert "Bad?[2J: population:" in printed.err
    assert "\x1b" not in printed.out


def test_one_population_for_all_regions_must_be_meant(tmp_path):
    with pytest.warns(lp.LawpalWarning, match="Every region has the model's population, 5000"):
        run(long_table(2).assign(cases=0), tmp_path, population=None)


def test_a_folder_in_other_use_is_refused(tmp_path):
    with open_store(tmp_path / "busy"), pytest.raises(lp.LawpalError, match="Another batch"):
        run(epidemic("A"), tmp_path / "busy")
    (tmp_path / "summary.csv").write_text("precious")
    with pytest.raises(lp.LawpalError, match="not the folder of a batch"):
        run(epidemic("A"), tmp_path)
    assert (tmp_path / "summary.csv").read_text() == "precious"


@pytest.mark.parametrize("option", [{"drawz": 5}, {"method": "gibbs"}, {"chains": 0}, {"seed": -1}], ids=str)
def test_a_bad_option_is_raised_before_any_work(option, tmp_path):
    with pytest.raises(lp.LawpalError, match=next(iter(option))):
        run(epidemic("A"), tmp_path / "out", **option)
    assert not (tmp_path / "out").exists()


@given(st.text(), st.text())
def test_folder_names_are_plain_and_distinct(first, second):
    names = {first, second, first.swapcase(), f"{first}.", "..", "CON", "Zürich", "Zu\u0308rich", "x" * 999}
    folders = set(map(folder_name, names))
    assert len(folders) == len(names)
    assert all(re.fullmatch(r"[a-z0-9][a-z0-9-]{13,52}", folder) for folder in folders)
