"""The ready-made models, and whether their priors suit them."""

import numpy as np
import pytest

import lawpal_stan as lp
from lawpal_stan._simulation.simulator import Simulator


def prior_counts(model, days):
    """(draw, day)"""
    problem, rng = model._problem([0] * days), np.random.default_rng(0)
    return (
        Simulator(problem)
        .run(problem.symbols(problem.layout.unpack(problem.layout.draw(500, rng))), rng)
        .counts[..., 0, 0]
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", lp.models.names())
def test_every_file_is_a_model_with_a_title(name):
    assert lp.models.get(name, population=[10**6], strata={"names": ["here"]}).title


@pytest.mark.parametrize(
    "make", [lp.models.sir, lp.models.seir, lp.models.seir_control, lp.models.sir_drift, lp.models.seir_drift]
)
def test_general_priors_allow_outbreaks_that_fade_and_that_take_off_early_or_late(make):
    counts = prior_counts(make(100_000), 120)
    totals, peaks = counts.sum(axis=1), counts.argmax(axis=1)
    assert (totals < 1_000).mean() > 0.15
    assert (totals > 10_000).mean() > 0.3
    early, late = np.quantile(peaks[totals > 10_000], [0.1, 0.9])
    assert early < 30 < 60 < late


def test_the_sars_series_is_typical_of_its_priors():
    cases = lp.datasets.sars_hong_kong().to_numpy()
    counts = prior_counts(lp.models.sars_hong_kong(), len(cases))
    assert 0.2 < (counts.sum(axis=1) < cases.sum()).mean() < 0.8
    assert 0.2 < (counts.argmax(axis=1) < cases.argmax()).mean() < 0.8


@pytest.mark.study
@pytest.mark.sampling
@pytest.mark.cmdstan
def test_drift_and_superspreading_suit_the_sars_series():
    """The verdict is narrow, and depends on the draws: periods 21 to 23 lie at the limit of its scan for stretches.

    Their statistic was 3.70 to 3.77 in four fits, against a limit of 3.74. Five of the seeds 1 to 6 passed.
    """
    fit = lp.models.sars_hong_kong_drift().fit(lp.datasets.sars_hong_kong(), seed=2, progress=False)
    assert fit.verdict().status == "passes"
    assert list(fit.roughness()["verdict"]) == ["like the data"]


def test_keys_change_a_ready_made_model():
    assert "control_day" in lp.models.seir_control(1000).parameters
    assert "control_day" not in lp.models.seir_control(1000, control_day=20).parameters
    assert "gamma" not in lp.models.sir(1000, parameters={"gamma": 0.2}).parameters
    assert lp.models.get("Swiss-Covid") == lp.models.swiss_covid()
    likelihoods = [lp.models.swiss_covid(**keys).likelihood for keys in ({}, {"overdispersed": False})]
    assert likelihoods == ["moments", "pal"]


def test_mistakes():
    with pytest.raises(lp.ModelError, match='did you mean "seir"'):
        lp.models.get("seiir")
    with pytest.raises(lp.ModelError, match="population: the model needs this"):
        lp.models.get("seir")
