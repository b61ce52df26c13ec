"""The filters, against reference values, plain implementations, closed forms and the simulator."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import lawpal_stan as lp
from lawpal_stan._filter.filter import Filter
from lawpal_stan._problem.params import read_params
from tests.examples import EXAMPLES, REPORTING, example
from tests.filter.plain_filters import chances_of, moments_filter, poisson_filter

LIKELIHOODS = ["moments", "bounded", "published"]
SWISS = pd.read_csv(Path(__file__).parents[1] / "reference" / "swiss_log_likelihood.csv")


@pytest.mark.usefixtures("shared_data")
@pytest.mark.parametrize("row", range(len(SWISS)))
def test_swiss_log_likelihoods(row):
    cases, params = lp.datasets.swiss_covid(), SWISS.iloc[row].to_dict()
    bounded, published, pal = (params.pop(name) for name in ("bounded", "published", "pal"))
    assert lp.models.swiss_covid(likelihood="bounded").log_likelihood(cases, params) == pytest.approx(bounded, abs=0.5)
    model = lp.models.swiss_covid(likelihood="published")
    assert model.log_likelihood(cases, params) == pytest.approx(published, abs=1e-6)
    if row == 0:  # the exact value, from a particle filter
        assert lp.models.swiss_covid().log_likelihood(cases, params) == pytest.approx(-554.2, abs=0.5)
    del params["sigma"]
    assert lp.models.swiss_covid(overdispersed=False).log_likelihood(cases, params) == pytest.approx(pal, abs=1e-6)


def seirds(population, likelihood, mu, sigma):
    """A model with competing exits, a flow back and a seasonal rate; its matrix of chances; and its start."""
    flows = {"S -> E": "0.6 * (1 + 0.3 * sin(t / 9)) * I / N", "E -> I": 0.3, "I -> R": 0.2, "I -> D": 0.03}
    model = lp.Model(
        population=population,
        likelihood=likelihood,
        flows=flows | {"R -> S": 0.02},
        initial={"E": 5, "I": 10},
        observe={"cases": {"flow": "E -> I", "reporting": mu, "reporting_sd": sigma}},
    )

    def chances(t, x):
        rates = np.zeros((5, 5))
        everyone = population if likelihood == "moments" else x.sum()
        infection = 0.6 * (1 + 0.3 * np.sin(t / 9)) * x[2] / everyone
        rates[[0, 1, 2, 2, 3], [1, 2, 3, 4, 0]] = infection, 0.3, 0.2, 0.03, 0.02
        return chances_of(rates)

    return model, chances, np.array([population - 15, 5, 10, 0, 0])


SETTINGS = [(300, 0.3, 0.1), (2_000, 0.97, 0.2), (1_000_000, 0.5, 0.1)]


@pytest.mark.parametrize(("population", "mu", "sigma"), SETTINGS)
def test_bounded_filter_matches_a_plain_one(population, mu, sigma):
    model, chances, start = seirds(population, "bounded", mu, sigma)
    counts = model.simulate({}, 90, seed=1).cases.to_numpy()[0].astype(float)
    counts[[0, 30, 31]] = np.nan
    plain = poisson_filter(chances, start, (1, 2), counts, mu, sigma)
    assert model.log_likelihood(counts, {}) == pytest.approx(plain, abs=0.5)


@pytest.mark.parametrize("window", [1, 7])
@pytest.mark.parametrize(("population", "mu", "sigma"), SETTINGS)
def test_moments_filter_matches_a_plain_one(population, mu, sigma, window):
    model, chances, start = seirds(population, "moments", mu, sigma)
    data = model.simulate({}, 70 // window, seed=2, period_days=window).isel(replicate=0)
    data["cases"] = data.cases.where(data.time != 3)
    plain, last = moments_filter(chances, start, (1, 2), data.cases.to_numpy(), mu, sigma, window)
    assert model.log_likelihood(data, {}) == pytest.approx(plain, abs=0.1)
    assert model.filter(data, {}).compartments[-1].to_numpy() == pytest.approx(last, rel=5e-3)


@pytest.mark.parametrize("window", [1, 7])
@pytest.mark.parametrize(("population", "ill", "beta"), [(300, 2, 0.6), (10_000, 1, 0.4), (10**6, 5, 0.3)])
def test_moments_filter_believes_that_an_outbreak_can_die_out_at_once(population, ill, beta, window):
    """In a branching process, one case and all of its line go unreported with a chance that solves a fixed point."""
    flows, mu = {"S -> I": f"{beta} * I / N", "I -> R": 0.2}, 0.8
    observe = {"cases": {"flow": "S -> I", "reporting": mu, "window": window}}
    model = lp.Model(population=population, flows=flows, initial={"I": ill}, observe=observe)
    unseen = 1.0
    for _ in range(56):
        unseen = np.exp(beta * ((1 - mu) * unseen - 1)) * (1 - np.exp(-0.2) * (1 - unseen))
    exact = -ill * (1 - unseen)  # The number of first cases is Poisson.
    assert model.log_likelihood([0] * (56 // window), {}) == pytest.approx(exact, abs=2.5)


def decay(**observe):
    """1,000 people who each leave A at the rate 0.1."""
    return lp.Model(population=1000, likelihood="pal", flows={"A -> B": 0.1}, observe=observe)


def test_pal_scores_a_window_as_a_whole():
    model = decay(gone={"flow": "A -> B", "reporting": 0.5, "window": 7}).replace(step=0.25, lead_in=2)
    means = 0.5 * -np.diff(1000 * np.exp(-0.1 * np.array([2, 9, 16])))
    assert model.log_likelihood([190, 110], {}) == pytest.approx(stats.poisson.logpmf([190, 110], means).sum())


def test_pal_corrects_prevalence():
    first = 1000 * np.exp(-0.1)
    means = 0.4 * np.array([first, (300 + 0.6 * first) * np.exp(-0.1)])
    model = decay(left={"compartment": "A", "reporting": 0.4})
    assert model.log_likelihood([300, 310], {}) == pytest.approx(stats.poisson.logpmf([300, 310], means).sum())


@pytest.mark.parametrize("step", [1, 0.5])
def test_a_delay_convolves_the_events(step):
    model = decay(gone={"flow": "A -> B", "reporting": 1, "delay": [0.1, 0.6, 0.3]}).replace(step=step)
    means = np.convolve(-np.diff(1000 * np.exp(-0.1 * np.arange(5))), [0.1, 0.6, 0.3])[:4]
    assert model.log_likelihood([9, 60, 90, 70], {}) == pytest.approx(
        stats.poisson.logpmf([9, 60, 90, 70], means).sum()
    )


def test_the_newest_counts_by_date_of_event_are_incomplete():
    model = decay(gone={"flow": "A -> B", "reporting": 1, "delay": [0.1, 0.6, 0.3], "dated_by": "event"})
    means = -np.diff(1000 * np.exp(-0.1 * np.arange(5))) * [1, 1, 0.7, 0.1]
    assert model.log_likelihood([99, 80, 50, 7], {}) == pytest.approx(
        stats.poisson.logpmf([99, 80, 50, 7], means).sum()
    )


def enlarged(model, factor):
    """The model with so many times the people, in which the linear noise approximation is nearly exact."""
    keys = model.to_dict()
    initial = {name: f"{factor} * ({size})" for name, size in keys["initial"].items()}
    return model.replace(population=np.multiply(keys["population"], factor), initial=initial)


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_with_nothing_observed_the_filter_matches_many_simulations(name):
    model, params, options = EXAMPLES[name]
    model, replicates = enlarged(model, 1000), 1500
    simulated = model.simulate(params, replicates=replicates, seed=1, **options)
    blank = simulated.isel(replicate=0)
    filtered = model.filter(blank.assign({stream: blank[stream] * np.nan for stream in model.streams}), params)
    for kind in ("compartments", "flows"):
        mean, sd = simulated[kind].mean("replicate"), simulated[kind].std("replicate")
        assert (abs(filtered[kind] - mean) <= 4.5 * sd / np.sqrt(replicates)).all()
        assert (abs(filtered[f"{kind}_sd"] - sd) <= 0.09 * sd).all()
    for stream in model.streams:
        events = (simulated[stream] / simulated.reporting.sel(stream=stream)).dropna("time")
        gap = filtered.predicted.sel(stream=stream) - events.mean("replicate")
        assert (abs(gap) <= 4.5 * events.std("replicate") / np.sqrt(replicates)).all()


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_two_identical_strata_that_do_not_mix_give_twice_the_log_likelihood(likelihood):
    one = EXAMPLES["sir"].under(likelihood)
    two = one.model.replace(
        population=[20_000, 20_000],
        strata={"names": ["a", "b"], "contact": np.eye(2)},
        flows={"S -> I": "beta * contact(I / N)", "I -> R": "gamma"},
    )
    counts = one.data().cases.to_numpy()
    expected = 2 * one.model.log_likelihood(counts, one.params)
    assert two.log_likelihood({"a": counts, "b": counts}, one.params) == pytest.approx(expected, rel=1e-10)


def test_a_row_of_the_contact_matrix_is_whom_a_stratum_meets():
    model = lp.Model(
        population=[1000, 2000],
        strata={"names": ["a", "b"], "contact": [[0, 3], [0, 0]]},
        flows={"S -> I": "contact(I / N)"},
        initial={"I": 100},
        observe={"cases": {"flow": "S -> I", "reporting": 1}},
    )
    predicted = model.filter({"a": [120], "b": [0]}, {}).predicted.to_numpy().ravel()
    assert predicted == pytest.approx([900 * -np.expm1(-3 * 100 / 2000), 0])


@pytest.mark.slow
@pytest.mark.parametrize("likelihood", LIKELIHOODS)
@pytest.mark.parametrize("name", EXAMPLES)
def test_leaving_out_states_does_not_change_the_likelihood(name, likelihood):
    case = EXAMPLES[name].under(likelihood)
    data = case.data()
    with_every_state = case.model.filter(data, case.params).log_likelihood.sum().item()
    assert case.model.log_likelihood(data, case.params) == pytest.approx(with_every_state, rel=1e-10)


HARD_SERIES = {
    "zeros": [0] * 400,
    "zeros, then a count": [12, 9] + [0] * 300 + [3, 0, 1],
    "an outlier": [12, 15, 20, 2500, 30, 41, 50, 0, 70],
    "more than the population": [12, 50_000, 20, 30],
}


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
@pytest.mark.parametrize("series", HARD_SERIES)
def test_hard_series_leave_a_valid_state(series, likelihood):
    model, params, _ = EXAMPLES["sir"].under(likelihood)
    problem = model._problem(HARD_SERIES[series])
    record = Filter(problem).record(problem.symbols(read_params(problem, params)))
    assert np.isfinite(record.log_likelihood).all()
    assert (record.outputs[..., 0] >= 0).all()
    assert (record.outputs[..., 1] >= -1e-9).all()
    if likelihood == "moments":
        P = record.last.covariance[0, 0]
        assert np.linalg.eigvalsh(P).min() >= -1e-9 * P.max()


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("likelihood", LIKELIHOODS)
@pytest.mark.parametrize("name", EXAMPLES)
def test_wild_parameters_never_give_nan_or_a_high_likelihood(name, likelihood):
    case = EXAMPLES[name].under(likelihood)
    problem = case.model._problem(case.data())
    unbounded = np.random.default_rng(0).normal(size=(200, problem.layout.size)) * np.geomspace(1, 100, 200)[:, None]
    terms = Filter(problem).pointwise(problem.symbols(problem.layout.unpack(problem.layout.constrain(unbounded))))
    assert not np.isnan(terms).any()
    assert terms.max() < 0.02
    assert np.isfinite(Filter(problem).log_likelihood(problem.layout.draw(50, np.random.default_rng(0)))).mean() > 0.9


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_a_vanishing_sigma_tends_to_fixed_reporting(likelihood):
    case = EXAMPLES["sir"].under(likelihood)
    data = case.data()
    fixed = case.model.replace(observe={"cases": {"flow": "S -> I", "reporting": "mu"}})
    expected = fixed.log_likelihood(data, {name: case.params[name] for name in fixed.parameters})
    for sigma in (1e-6, 1e-15, 1e-200):
        assert case.model.log_likelihood(data, case.params | {"sigma": sigma}) == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_an_impossible_count_has_minus_infinity(likelihood):
    flows = {"S -> E": "beta * I / N", "E -> I": 0.3, "I -> R": "gamma"}
    model, params, _ = example({}, flows=flows, observe={"cases": {"flow": "E -> I", **REPORTING}}).under(likelihood)
    assert model.log_likelihood([1, 3], params) == -np.inf  # Nobody is in E at the start.
    assert np.isfinite(model.log_likelihood([0, 3], params))


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_the_error_in_q_falls_as_the_population_grows(likelihood):
    """The paper's Theorem 1. The error falls as 1 / √n, so by about 10 from one population to the next."""
    errors = []
    for population in (10**5, 10**7, 10**9):
        case = example({}, population=population, initial={"I": "0.01 * N"}, likelihood=likelihood)
        data = case.data()
        errors.append(abs(case.model.filter(data, case.params).reporting_mean - data.reporting).mean().item())
    assert errors[0] > 4 * errors[1] > 16 * errors[2]
