"""cmdstanpy, as we call it and as the manual tells users to."""

import logging
import os

import numpy as np
import pytest

import lawpal_stan as lp
from lawpal_stan._stan.engines import NutsSettings, choose_engine
from tests.stan.engines.programs import DATA, PLAIN

pytestmark = [pytest.mark.cmdstan, pytest.mark.sampling]


def test_a_run_leaves_the_environment_and_the_log_as_they_were(caplog, monkeypatch):
    monkeypatch.setenv("MAKEFLAGS", "-B")
    monkeypatch.delenv("STAN_NUM_THREADS", raising=False)
    before = dict(os.environ)
    with caplog.at_level(logging.DEBUG):
        runnable = choose_engine("cmdstan").prepare(PLAIN)
        assert runnable.sample(DATA | {"wall": 0.5}, NutsSettings(2, 30, 30, seed=1)).stats["diverging"].any()
        logging.getLogger("cmdstanpy").warning("the user's own")
    assert [record.message for record in caplog.records if record.name == "cmdstanpy"] == ["the user's own"]
    assert dict(os.environ) == before


def test_progress_is_reported_while_a_chain_warms_up():
    class EnoughError(Exception):
        pass

    def advance(iterations):
        raise EnoughError(iterations)

    with pytest.raises(EnoughError) as raised:
        choose_engine("cmdstan").prepare(PLAIN).sample(DATA, NutsSettings(1, 10**9, 2, seed=1), advance=advance)
    assert 0 < raised.value.args[0] < 10**9


def test_the_manuals_recipe_for_a_generated_program(tmp_path):
    from cmdstanpy import CmdStanModel

    # Arrivals that are all counted are Poisson, so a gamma prior on their rate has a gamma posterior.
    model = lp.Model(
        population=10,
        likelihood="pal",
        flows={"I -> R": 1, "-> I": "rate"},
        observe={"cases": {"flow": "-> I", "reporting": 1}},
        parameters={"rate": "gamma(2, 1)"},
    )
    (tmp_path / "arrivals.stan").write_text(model.stan_code())
    program = CmdStanModel(
        stan_file=tmp_path / "arrivals.stan", stanc_options={"include-paths": [str(lp.stan_include_path())]}
    )
    fit = program.sample(
        data=model.stan_data([3, 0, 2, np.nan, 1]), inits={"rate": 1}, metric="dense_e", seed=1, show_progress=False
    )
    rate = fit.stan_variable("rate")
    assert (rate.mean(), rate.var()) == pytest.approx((8 / 5, 8 / 25), rel=0.1)
