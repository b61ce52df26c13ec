import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lawpal_stan as lp
from lawpal_stan._inference.draws import Draws
from lawpal_stan._studies.calibration.coverage import Calibration
from lawpal_stan._studies.calibration.replicate import Replicate, locate, run_replicate
from lawpal_stan._studies.health import Health
from lawpal_stan._studies.runner import Outcome
from lawpal_stan._studies.sampler import Sampler
from tests.examples import EXAMPLES
from tests.studies.batch.helpers import MODEL, QUICK

pytestmark = pytest.mark.filterwarnings("ignore::lawpal_stan.LawpalWarning")

WIDTHS = pd.Series({"right": 1.0, "narrow": 0.5, "cost[$x_{$]": 1.0})


def calibration_of(outcomes):
    return Calibration.from_outcomes(outcomes, "moments", 1, from_prior=True)


def normal_replicates(n):
    """The truth is standard normal, and the draws claim that it has the sd of `WIDTHS`."""
    rng = np.random.default_rng(1)
    for number in range(n):
        draws = pd.DataFrame(rng.normal(size=(1000, 3)), columns=WIDTHS.index) * WIDTHS
        estimates = locate(pd.Series(rng.normal(size=3), WIDTHS.index), draws, rng)
        yield Outcome(number, Replicate(10, Health(1.0, 1000, 0), estimates))


@pytest.fixture(scope="module")
def normal():
    return calibration_of(list(normal_replicates(400)))


@pytest.mark.parametrize("level", [0.5, 0.9])
def test_coverage_and_ranks_match_the_closed_form(normal, level):
    table = normal.coverage(level)
    expected = 2 * stats.norm.cdf(WIDTHS * stats.norm.ppf((1 + level) / 2)) - 1
    assert (abs(table["coverage"] - expected) < 3 * np.sqrt(expected * (1 - expected) / 400)).all()
    np.testing.assert_allclose(table["low"], stats.beta.ppf(0.025, table["covered"], 401 - table["covered"]))
    assert table.loc["narrow", "uniform_p"] < 1e-6 < 0.01 < table.loc["right", "uniform_p"]


def test_ranks_stay_uniform_with_few_draws_and_ties():
    rng = np.random.default_rng(2)
    values = pd.DataFrame(rng.integers(3, size=(5, 4000)))
    assert stats.kstest(locate(values.iloc[0], values.iloc[1:], rng)["rank"], "uniform").pvalue > 0.01


def test_no_replicate_is_dropped_in_silence():
    held = pd.DataFrame({"truth": 1, "mean": 1, "sd": 1, "rank": 0.5, "tail": 0.5}, index=["beta"])
    fits = [(0, 1.0, 500, 0), (9, 1.2, 500, 0), (9, np.nan, 500, 0), (9, 1.0, 20, 0), (9, 1.0, 500, 0.1)]
    outcomes = [
        Outcome(number, Replicate(reported, Health(*health), held)) for number, (reported, *health) in enumerate(fits)
    ]
    result = calibration_of([*outcomes, Outcome(5, failure="No luck.")])
    assert result.coverage().loc["beta", ["fits", "coverage", "at_least"]].tolist() == [5, 1, 1 / 6]
    for words in ("1 of 6 fits converged", "4 did not", "1 failed", "5: No luck.", "In 1, no case was reported"):
        assert words in repr(result)


@pytest.mark.arviz
def test_figures_show_the_numbers(normal):
    ranks, coverage = normal.plot_ranks(), normal.plot_coverage(["narrow", "cost"])
    heights = [bar.get_height() for bar in ranks.axes[1].containers[0]]
    assert heights[0] == (normal.ranks["narrow"] < 0.1).sum()
    assert coverage.axes[0].lines[0].get_ydata()[89] == normal.coverage().loc["narrow", "coverage"]
    ranks.canvas.draw()
    plt.close("all")
    with pytest.raises(lp.LawpalError, match='did you mean "narrow"'):
        normal.plot_ranks("narow")


class PriorSampler(Sampler):
    """Draws that ignore the counts, which makes any model quick. It keeps the problem that it was given."""

    def sample(self, problem):
        vars(self)["problem"] = problem
        return Draws(problem.layout.draw(40, np.random.default_rng(0)).reshape(2, 20, -1), {}, {})


@pytest.mark.parametrize("name", EXAMPLES)
def test_every_kind_of_model_is_simulated_with_the_gaps_of_the_data(name):
    model, params, _ = EXAMPLES[name]
    like = model._problem(EXAMPLES[name].data()).observations
    like.counts[2] = np.nan
    sampler = PriorSampler.from_options(1, {}, local=False)
    replicate = run_replicate(model, like.to_dataset(), params, sampler)
    simulated = sampler.problem.observations.counts
    np.testing.assert_array_equal(np.isnan(simulated), np.isnan(like.counts))
    assert 0.3 < replicate.reported / np.nansum(like.counts) < 3
    assert not np.array_equal(simulated, like.counts, equal_nan=True)
    truth = replicate.estimates["truth"]
    np.testing.assert_allclose(truth[truth.index.str.fullmatch(r"beta(\[.*)?")], params["beta"])
    assert not truth.index.str.contains("_z").any()


@pytest.mark.study
@pytest.mark.sampling
def test_the_default_likelihood_is_calibrated_and_the_posterior_has_learned():
    result = lp.calibrate(MODEL, 20, 20, seed=1, workers=1, **QUICK)
    beta = result.estimates.xs("beta", level="parameter")
    assert stats.kstest(np.log(beta["truth"]), "norm", (-1, 0.5)).pvalue > 0.01
    assert stats.kstest(beta["rank"], "uniform").pvalue > 0.01
    assert result.coverage().loc["beta", "high"] > 0.9
    assert (beta["mean"] - beta["truth"]).std() < beta["truth"].std() / 4


@pytest.mark.sampling
def test_a_seed_gives_the_same_epidemics_to_any_likelihood_and_any_number_of_replicates():
    options = {"truth": {"beta": 0.5}, "period_days": 7, "start": "2021-03-01", "seed": 4, "workers": 1} | QUICK
    first = lp.calibrate(MODEL, 3, 2, **options)
    second = lp.calibrate(MODEL.replace(likelihood="bounded"), 3, 3, **options)
    assert first.replicates["reported"].tolist() == second.replicates["reported"].tolist()[:2]
    assert second.replicates["reported"].is_unique
    assert "uniform_p" not in first.coverage()


@pytest.mark.sampling
def test_epidemics_with_no_cases_are_fitted_and_impossible_ones_are_reported():
    model = MODEL.replace(initial={"I": "i0"}, parameters={"i0": "lognormal(6, 15)"})
    with pytest.warns(lp.LawpalWarning, match="failed.*more people than the population.*no case was reported"):
        result = lp.calibrate(model, like=[0] * 5, samples=8, seed=1, workers=1, **QUICK)
    empty = result.replicates.index[result.replicates["reported"].eq(0).fillna(False)]
    assert set(empty) <= set(result.ranks.index)
    assert len(result.replicates) == 8 > len(result.ranks)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({}, "give `periods`, or `like`"),
        ({"periods": 5, "like": [1, 2]}, "leave out periods"),
        ({"periods": 5, "samples": 0}, "samples:"),
        ({"periods": 5, "truth": {"betta": 1}}, 'did you mean "beta"'),
        ({"periods": 5, "chain": 2}, 'did you mean "chains"'),
    ],
)
def test_bad_input_is_named(options, complaint):
    with pytest.raises(lp.LawpalError, match=complaint):
        lp.calibrate(MODEL, **options)
