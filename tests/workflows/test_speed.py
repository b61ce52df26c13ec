"""The speed benchmark, and that its hand-written programs are the models that they claim to be."""

import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from lawpal_stan._stan.engines import Program, choose_engine

BENCHMARKS = Path(__file__).parents[2] / "workflows" / "benchmarks"


@pytest.fixture
def paths(monkeypatch):
    monkeypatch.setattr(sys, "path", [str(BENCHMARKS), *sys.path])
    return runpy.run_path(str(BENCHMARKS / "_speed_paths.py"))


@pytest.mark.sampling
def test_quick_run(tmp_path, capsys):
    runpy.run_path(str(BENCHMARKS / "speed.py"))["main"](["--quick", "--out", str(tmp_path)])
    run = pd.read_csv(tmp_path / "runs.csv").iloc[0]
    assert min(run["µs a gradient"], run["peak MB"], run["s to ESS 400"]) > 0
    assert f"| stratified | embedded-published | 1 | {run['µs a gradient']:.2f} |" in capsys.readouterr().out


def test_a_sampler_of_known_worth_is_measured(paths):
    """An autoregression with the coefficient 1/2 is worth a third of its length. This one's cost is all in a child."""

    class Known:
        def run(self, seed, chains, iterations):
            subprocess.run([sys.executable, "-S", "-c", "import time\nwhile time.process_time() < 0.5: pass"])
            noise = np.random.default_rng(seed).normal(size=(chains, iterations, 2))
            return paths["Run"](np.dstack([lfilter([1], [1, -0.5], noise[..., 0]), noise[..., 1]]), 0)

        def seconds_per_gradient(self):
            return 2e-5

    figures = paths["measure"](Known(), seed=1, chains=4, iterations=6000)
    assert (figures["ESS"], figures["µs a gradient"]) == pytest.approx((8000, 20), rel=0.1)
    assert 0 < figures["ESS per CPU s"] < 1.1 * 8000 / 0.48


@pytest.mark.parametrize("name", ["swiss", "long", "stratified"])
def test_the_baseline_has_our_published_posterior(paths, name, request):
    if name == "swiss":
        request.getfixturevalue("shared_data")
    case, engine = paths["CASES"][name](), choose_engine("embedded")
    baseline, model = paths["HandWritten"](case, "baseline", "embedded"), case.model.replace(likelihood="published")
    theirs = engine.prepare(baseline.program).value_and_gradient(case.stan_data, baseline.point)
    ours = engine.prepare(Program(model.stan_code())).value_and_gradient(model.stan_data(case.counts), case.point)
    np.testing.assert_allclose(np.append(*theirs), np.append(*ours), rtol=1e-6)


@pytest.mark.parametrize("name", ["swiss", "stratified"])
def test_the_ode_has_a_gradient_at_the_start(paths, name, request):
    if name == "swiss":
        request.getfixturevalue("shared_data")
    case = paths["CASES"][name]()
    ode = paths["HandWritten"](case, "ode", "embedded")
    assert ode.engine.prepare(ode.program).value_and_gradient(case.stan_data, ode.point)[1].all()
