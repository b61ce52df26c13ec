"""The speed benchmark, and that its hand-written programs are the models that they claim to be."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from scipy.signal import lfilter

from lawpal_stan._stan.engines import Program, choose_engine
from tests.workflows.helpers import script


@pytest.fixture(scope="module")
def paths():
    return script("benchmarks/_speed_paths.py")


@pytest.mark.study
@pytest.mark.sampling
@pytest.mark.filterwarnings("ignore:The fit has not converged")
def test_a_quick_run_reports_the_fit_that_it_names(run, paths, tmp_path, printed_tables):
    run("benchmarks/speed.py")
    found = pd.read_csv(tmp_path / "runs.csv").iloc[0]
    costs = found[["µs a gradient", "CPU s", "peak MB", "s to ESS 400"]].astype(float)
    assert costs.between(0, np.inf, inclusive="neither").all()

    case = paths["CASES"]["stratified"]()
    settings = {"engine": "embedded", "chains": 1, "warmup": 20, "draws": 20, "progress": False}
    fit = case.model.replace(likelihood="published").fit(case.counts, seed=1, **settings)
    assert found["ESS"] == pytest.approx(fit.summary(list(case.point))["ess_bulk"].min(), abs=0.5)

    shown = printed_tables()[0].loc["stratified"]
    assert (shown["path"], shown["seeds"]) == ("embedded-published", 1)
    assert shown[costs.index].tolist() == pytest.approx(costs.tolist(), abs=0.006)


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
    assert figures["CPU s"] > 0.48  # The child does not stop before that, on any machine.
    assert figures["ESS per CPU s"] == figures["ESS"] / figures["CPU s"]


@pytest.mark.parametrize("name", ["swiss", "long", "stratified"])
def test_the_baseline_has_our_published_posterior(paths, name, request):
    if name == "swiss":
        request.getfixturevalue("shared_data")
    case, engine = paths["CASES"][name](), choose_engine("embedded")
    baseline, model = paths["HandWritten"](case, "baseline", "embedded"), case.model.replace(likelihood="published")
    theirs = engine.prepare(baseline.program).value_and_gradient(case.stan_data, baseline.point)
    ours = engine.prepare(Program(model.stan_code())).value_and_gradient(model.stan_data(case.counts), case.point)
    np.testing.assert_allclose(np.append(*theirs), np.append(*ours), rtol=1e-6, equal_nan=False)


def swiss_ode(point, data):
    """The ODE's slopes and its initial state, the priors, and the names of the parameters that are shares."""

    def slopes(t, state):
        susceptible, exposed, infectious, _ = state
        uncontrolled = special.expit((0.5 + point["b_raw"]) * (23 + point["d"] - t))
        beta = point["beta"] * (point["alpha"] + (1 - point["alpha"]) * uncontrolled)
        infections, onsets = beta * susceptible * infectious / data["population"], point["rho"] * exposed
        return [-infections, infections - onsets, onsets - point["gamma"] * infectious, onsets]

    start = [data["population"] - point["e0"] - point["i0"], point["e0"], point["i0"], 0]
    priors = {"beta": stats.norm(2, 0.5), "rho": stats.norm(0.2, 0.1), "gamma": stats.norm(0.2, 0.1)}
    priors |= {"alpha": stats.beta(2.5, 4), "d": stats.expon(scale=5), "mu": stats.beta(1, 2)}
    priors |= {"i0": stats.norm(0, 20), "e0": stats.norm(0, 20), "sigma": stats.norm(0, 1)}
    return slopes, start, priors, ("rho", "gamma", "alpha", "b_raw", "mu")


def stratified_ode(point, data):
    population, contact = np.array(data["population"]), np.array(data["contact"])

    def slopes(t, state):
        susceptible, exposed, infectious, _ = state.reshape(4, -1)
        beta = point["beta"] * (1 + 0.15 * np.cos(2 * np.pi * t / 365))
        infections, onsets = beta * susceptible * (contact @ (infectious / population)), point["rho"] * exposed
        waning = 0.01 * (population - susceptible - exposed - infectious)
        return np.concatenate([waning - infections, infections - onsets, onsets - point["gamma"] * infectious, onsets])

    seeded = np.full(len(population), point["i0"])
    start = np.concatenate([population - 2 * seeded, seeded, seeded, 0 * seeded])
    lognormals = {"beta": (-1, 0.5), "rho": (-1.2, 0.2), "gamma": (-1.5, 0.2), "i0": (4, 0.5)}
    priors = {name: stats.lognorm(sd, scale=np.exp(mean)) for name, (mean, sd) in lognormals.items()}
    return slopes, start, priors | {"mu": stats.beta(2, 2), "sigma": stats.norm(0, 1)}, ("mu",)


def ode_log_density(ode, point, data):
    """By SciPy, on Stan's unbounded scale: the logit of a parameter that is a share, and the log of any other."""
    slopes, start, priors, shares = ode(point, data)
    states = integrate.odeint(slopes, start, np.arange(data["n_days"] + 1), tfirst=True, rtol=1e-10)
    onsets = np.diff(np.split(states, 4, axis=1)[-1], axis=0).squeeze()
    size = point["sigma"] ** -2
    log_likelihood = stats.nbinom.logpmf(data["cases"], size, size / (size + point["mu"] * onsets)).sum()
    log_prior = sum(prior.logpdf(point[name]).sum() for name, prior in priors.items())
    log_jacobian = sum(np.log(x * (1 - x) if name in shares else x).sum() for name, x in point.items())
    return log_likelihood + log_prior + log_jacobian


@pytest.mark.parametrize(("name", "ode"), [("swiss", swiss_ode), ("stratified", stratified_ode)])
def test_the_ode_has_the_density_that_scipy_gives_and_a_gradient(paths, name, ode, request):
    """Stan drops the density's constants, so two points are compared."""
    if name == "swiss":
        request.getfixturevalue("shared_data")
    case = paths["CASES"][name]()
    path = paths["HandWritten"](case, "ode", "embedded")
    points = [path.point, {key: 1.03 * value for key, value in path.point.items()}]
    program = path.engine.prepare(path.program)
    values, gradients = zip(*(program.value_and_gradient(case.stan_data, point) for point in points), strict=True)
    expected = [ode_log_density(ode, point, case.stan_data) for point in points]
    assert np.diff(values) == pytest.approx(np.diff(expected), rel=1e-4)
    assert np.isfinite(gradients).all() and np.all(gradients)
