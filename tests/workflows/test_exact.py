"""The scripts that use the exact likelihood, each with --quick."""

import numpy as np
import pandas as pd
import pytest

import lawpal_stan as lp
from tests.workflows.helpers import assert_all_below, assert_shows_data, means_and_sds

pytestmark = [pytest.mark.sampling, pytest.mark.filterwarnings("ignore:The fit has not converged")]


@pytest.mark.study
def test_particle_mcmc(run, tmp_path, printed_tables):
    assert list(run("paper/particle_mcmc.py").index) == ["town"]
    posteriors, *_ = printed_tables()
    assert list(posteriors) == ["exact", "published"]
    assert not posteriors["exact"].equals(posteriors["published"])
    truth = pd.Series({"beta": 0.3, "gamma": 0.2, "mu": 0.5, "sigma": 0.1})
    means, sds = means_and_sds(posteriors["exact"])
    assert_all_below((means - truth).abs() / sds, 4)
    assert_all_below(sds / truth, 0.5)
    assert_shows_data(tmp_path / "town.png")


@pytest.mark.study
def test_swiss_posterior(run, shared_data, tmp_path):
    row = run("paper/swiss_posterior.py").loc["published"]
    assert row["audit"] in ("shifted", "doubtful", "far")  # A verdict is reached, and it is not "close".
    exact, published = (lp.load(tmp_path / f"{name}.nc") for name in ("exact", "published"))
    assert [fit.idata.attrs["likelihood"] for fit in (exact, published)] == ["exact", "published"]
    draws = [(exact.idata["posterior"][name], published.idata["posterior"][name]) for name in exact.model.parameters]
    distances = [abs(theirs.mean() - exacts.mean()) / exacts.std(ddof=1) for exacts, theirs in draws]
    assert row["worst mean, in exact sds"] == pytest.approx(np.max(distances), rel=0.01)
    assert_shows_data(tmp_path / "posteriors.png")


@pytest.mark.study
def test_benchmark(run, shared_data):
    figures = run("benchmarks/exact.py")
    assert 0 < figures["sd of the log-likelihood with 100 particles"] < 0.5
    assert np.isfinite(figures).all()
