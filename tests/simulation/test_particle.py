import math

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, roots_genlaguerre

import lawpal_stan as lp
from lawpal_stan._problem.params import read_params
from lawpal_stan._simulation.particle import ParticleFilter
from tests import enumeration
from tests.examples import EXAMPLES, SWISS_POINT, example
from tests.stan.noisy import NOISY

pytestmark = pytest.mark.slow  # Numba compiles the machine.

NAN = math.nan
SIR = {"S -> I": "beta * I / N", "I -> R": 0.4}
VARYING = {"reporting": 0.6, "reporting_sd": 0.25}


def leave(rate):
    return -math.expm1(-rate)


def tiny(observe, population=5, **keys):
    usual = {"flows": SIR, "initial": {"I": 1.5}, "parameters": {"beta": "lognormal(0, 1)"}}
    return lp.Model(population=population, observe=observe, **usual | keys)


def sir_exits(infection="", recovery=""):
    return lambda x: {"S": [(leave(x["I"] / 5), f"I {infection}")], "I": [(leave(0.4), recovery)]}


def steps(*streams):
    """Each stream is (counted states, a count or None for each step, mu, sigma)."""
    return [
        [(names, counts[step], *rest) for names, counts, *rest in streams if counts[step] is not None]
        for step in range(len(streams[0][1]))
    ]


def gamma_nodes(variance):
    """A quadrature rule for gamma noise with the mean 1."""
    places, weights = roots_genlaguerre(6, 1 / variance - 1)
    return list(zip(weights / weights.sum(), places * variance, strict=True))


def infecting(rate):
    return lambda x: {"S": [(leave(rate * x["I"] / 5), "I c")], "I": [(leave(0.4), "")]}


def two_towns(first, second, noise=1):
    return lambda x: {
        "S": [(leave(noise * x["I"] / 2), f"I {first}")],
        "T": [(leave(noise * x["J"] / 3), f"J {second}")],
        "I": [(leave(0.4), "")],
        "J": [(leave(0.4), "")],
    }


def in_two_towns(observe, **keys):
    return tiny(observe, [2, 3], **{"initial": {"I": 0.6}, "strata": {"names": ["a", "b"]}} | keys)


BURSTS = {"flows": SIR | {"S -> I": "beta * burst * I / N"}, "effects": {"burst": {"kind": "gamma", "sd": 0.8}}}
TWO_STARTS = [(2, [(0.3, "I"), (0.7, "S")]), (3, [(0.2, "J"), (0.8, "T")])]
FEW, OTHER_FEW = [1, 0, NAN, 0], [0, 1, 0, 1]
START = [(5, [(0.3, "I"), (0.7, "S")])]
CASES, OTHERS, WEEKLY, ILL = [1, 0, 2, NAN, 0], [0, 1, 0, 1, 1], [None, None, 2, None, None, 1], [2, 1, 3, 1, 0]

# A model, its data, and the same in the terms of `enumeration.log_likelihood`.
TINY = {
    "sir": (
        tiny({"cases": {"flow": "S -> I", **VARYING}}),
        CASES,
        (START, sir_exits("c"), steps(("c", CASES, 0.6, 0.25))),
    ),
    "competing exits, both counted": (
        tiny(
            {"ends": {"flow": "I -> R", **VARYING}, "deaths": {"flow": "I -> D", "reporting": 0.8}},
            flows=SIR | {"I -> D": 0.2},
        ),
        {"ends": CASES, "deaths": [0, 1, 0, 1, 0]},
        (
            START,
            lambda x: {"S": [(leave(x["I"] / 5), "I")], "I": [(leave(0.6) * 2 / 3, "r"), (leave(0.6) / 3, "d")]},
            steps(("r", CASES, 0.6, 0.25), ("d", [0, 1, 0, 1, 0], 0.8, 0)),
        ),
    ),
    "windows": (
        tiny({"cases": {"flow": "S -> I", "window": 3, **VARYING}, "ends": {"flow": "I -> R", "reporting": 0.5}}),
        {"cases": [2, 1], "ends": [*OTHERS, 0]},
        (START, sir_exits("c", "r"), steps(("c", WEEKLY, 0.6, 0.25), ("r", [*OTHERS, 0], 0.5, 0))),
    ),
    "windows, fully reported": (
        tiny({"cases": {"flow": "S -> I", "window": 3, "reporting": 1}, "ends": {"flow": "I -> R", "reporting": 1}}),
        {"cases": [2, 1], "ends": [*OTHERS, 0]},
        (START, sir_exits("c", "r"), steps(("c", WEEKLY, 1, 0), ("r", [*OTHERS, 0], 1, 0))),
    ),
    "prevalence, fully reported": (
        tiny({"ill": {"compartment": "I", "reporting": 1}}),
        ILL,
        (START, sir_exits(), steps(("I", ILL, 1, 0))),
    ),
    "prevalence of stages, with the flows in and out": (
        tiny(
            {
                "cases": {"flow": "S -> I", "reporting": 0.7},
                "ill": {"compartment": "I", **VARYING},
                "ends": {"flow": "I -> R", "reporting": 0.5},
            },
            stages={"I": 2},
        ),
        {"cases": CASES, "ill": ILL, "ends": OTHERS},
        (
            [(5, [(0.15, "A"), (0.15, "B"), (0.7, "S")])],
            lambda x: {
                "S": [(leave((x["A"] + x["B"]) / 5), "A c")],
                "A": [(leave(0.8), "B")],
                "B": [(leave(0.8), "r")],
            },
            steps(("c", CASES, 0.7, 0), ("A B", ILL, 0.6, 0.25), ("r", OTHERS, 0.5, 0)),
        ),
    ),
    "two streams of one flow": (
        tiny({"cases": {"flow": "S -> I", **VARYING}, "tests": {"flow": "S -> I", "reporting": 0.4}}),
        {"cases": CASES, "tests": [1, 0, 1, 1, 0]},
        (START, sir_exits("c"), steps(("c", CASES, 0.6, 0.25), ("c", [1, 0, 1, 1, 0], 0.4, 0))),
    ),
    "a delay": (
        tiny({"cases": {"flow": "S -> I", "delay": [0.2, 0.5, 0.3], **VARYING}}),
        OTHERS,
        (
            START,
            lambda x: {
                "S": [(share * leave(x["I"] / 5), to) for share, to in ((0.2, "I c"), (0.5, "I W1"), (0.3, "I W2"))],
                "I": [(leave(0.4), "")],
                "W2": [(1, "W1")],
                "W1": [(1, "c")],
            },
            steps(("c", OTHERS, 0.6, 0.25)),
        ),
    ),
    "arrivals": (
        tiny(
            {"cases": {"flow": ["S -> I", "-> I"], **VARYING}, "ill": {"compartment": "I", "reporting": 0.8}},
            flows={"S -> I": "beta * I / 5", "I -> R": 0.4, "-> I": 0.3},
        ),
        {"cases": CASES, "ill": ILL},
        (
            START,
            lambda x: sir_exits("c")(x) | {None: [(0.3, "I c")]},
            steps(("c", CASES, 0.6, 0.25), ("I", ILL, 0.8, 0)),
        ),
    ),
    "strata": (
        tiny(
            {"cases": {"flow": "S -> I", **VARYING}},
            population=[3, 4],
            initial={"I": 0.6},
            strata={"names": ["a", "b"], "contact": [[1.0, 0.2], [0.6, 0.8]]},
            flows=SIR | {"S -> I": "beta * contact(I / N)"},
        ),
        {"cases": np.transpose([[1, 0, 1, NAN, 0], OTHERS])},
        (
            [(3, [(0.2, "I"), (0.8, "S")]), (4, [(0.15, "J"), (0.85, "T")])],
            lambda x: {
                "S": [(leave(x["I"] / 3 + 0.2 * x["J"] / 4), "I a")],
                "T": [(leave(0.6 * x["I"] / 3 + 0.8 * x["J"] / 4), "J b")],
                "I": [(leave(0.4), "")],
                "J": [(leave(0.4), "")],
            },
            steps(("a", [1, 0, 1, NAN, 0], 0.6, 0.25), ("b", OTHERS, 0.6, 0.25)),
        ),
    ),
    "gamma noise and negative binomial counts": (
        tiny({"cases": {"flow": "S -> I", "distribution": "negative_binomial", "reporting": 1.2, "size": 3}}, **BURSTS),
        CASES,
        (
            START,
            [(weight, infecting(noise)) for weight, noise in gamma_nodes(0.64)],
            steps(("c", CASES, lambda y, n: stats.nbinom.pmf(y, 3, 3 / (3 + 1.2 * n)), 0)),
        ),
    ),
    "Poisson counts, a survey and a real signal": (
        tiny(
            {
                "cases": {"flow": "S -> I", "distribution": "poisson", "reporting": 0.7},
                "survey": {"distribution": "sample", "share": "0.1 + 0.8 * I / N", "tested": 4, "size": 6},
                "sewage": {"distribution": "lognormal", "mean": "0.5 + I", "sd": 0.6},
            }
        ),
        {"cases": CASES, "survey": ILL, "sewage": [2.5, 1.1, NAN, 1.7, 0.9]},
        (
            START,
            sir_exits("c"),
            steps(
                ("c", CASES, lambda y, n: stats.poisson.pmf(y, 0.7 * n), 0),
                ("I", ILL, lambda y, n: stats.betabinom.pmf(y, 4, 0.6 + 0.96 * n, 5.4 - 0.96 * n), 0),
                (
                    "I",
                    [2.5, 1.1, NAN, 1.7, 0.9],
                    lambda y, n: stats.lognorm.pdf(y, 0.6, 0, (0.5 + n) / math.exp(0.18)),
                    0,
                ),
            ),
        ),
    ),
    "a panel": (
        in_two_towns({"cases": {"flow": "S -> I", **VARYING}}),
        {"cases": np.transpose([FEW, OTHER_FEW])},
        (TWO_STARTS, two_towns("a", "b"), steps(("a", FEW, 0.6, 0.25), ("b", OTHER_FEW, 0.6, 0.25))),
    ),
    "shared noise and a sum over strata": (
        in_two_towns({"cases": {"flow": "S -> I", "strata": "total", **VARYING}}, **BURSTS),
        OTHER_FEW,
        (
            TWO_STARTS,
            [(weight, two_towns("c", "c", noise)) for weight, noise in gamma_nodes(0.64)],
            steps(("c", OTHER_FEW, 0.6, 0.25)),
        ),
    ),
    "prevalence after travel": (
        tiny(
            {"ill": {"compartment": "I", **VARYING}},
            [2, 1, 1],
            flows={"I -> R": "0.4 * beta"},
            initial={"R": 0.2},
            strata={"names": ["a", "b", "c"]},
            moves={"travel": {"to": {"a": {"b": 0.75, "c": 0.25}}, "rate": 0.6, "compartments": ["I"]}},
        ),
        {"ill": np.transpose([[1, 0, 0], [0, 1, 1], [1, NAN, 1]])},
        (
            [(2, [(0.9, "I")]), (1, [(0.8, "J")]), (1, [(0.8, "K")])],
            lambda x: {
                "I": [(0.4 * leave(1), ""), (0.6 * leave(1), "W")],
                "J": [(leave(0.4), "")],
                "K": [(leave(0.4), "")],
            },
            steps(("I", [1, 0, 0], 0.6, 0.25), ("J", [0, 1, 1], 0.6, 0.25), ("K", [1, NAN, 1], 0.6, 0.25)),
            lambda x: {"W": [(0.75, "J"), (0.25, "K")]},
        ),
    ),
}


def estimates(model, data, params, particles, runs):
    problem = model._problem(data)
    filter, symbols = ParticleFilter(problem), problem.symbols(read_params(problem, params))
    rng = np.random.default_rng(1)
    return np.array([filter.run(symbols, particles, rng).log_likelihood for _ in range(runs)])


@pytest.mark.parametrize("name", TINY)
def test_few_particles_are_unbiased_for_a_recursion_over_all_states(name, monkeypatch):
    model, data, by_hand = TINY[name]
    exact = enumeration.log_likelihood(*by_hand)
    for largest_guided in (200, 0):
        monkeypatch.setattr("lawpal_stan._simulation.particle.filter._LARGEST_GUIDED_STATE", largest_guided)
        ratios = np.exp(estimates(model, data, {"beta": 1}, 100, 150) - exact)
        assert stats.sem(ratios) < 0.04
        assert ratios.mean() == pytest.approx(1, abs=4 * stats.sem(ratios))


def test_a_larger_epidemic_where_the_look_ahead_has_something_to_say():
    case = example({"beta": 0.7}, {"periods": 20}, population=100, initial={"I": 5})
    counts = case.data()["cases"].to_numpy()
    exact = enumeration.sir_log_likelihood(counts, 100, 5, 0.7, 0.2, 0.6, 0.1)
    ratios = np.exp(estimates(case.model, counts, case.params, 20, 400) - exact)
    assert stats.sem(ratios) < 0.025
    assert ratios.mean() == pytest.approx(1, abs=4 * stats.sem(ratios))


def test_a_reverting_effect_against_a_normal_density():
    """Seen directly through normal errors, it makes the observations jointly normal."""
    effects = {"x": {"kind": "reverting", "sd": 2, "days": 5}}
    model = tiny({"y": {"distribution": "normal", "mean": "3 + x", "sd": 0.3}}, effects=effects)
    days = np.arange(40)
    joint = stats.multivariate_normal([3] * 40, 4 * np.exp(-abs(days[:, None] - days) / 5) + 0.09 * np.eye(40))
    y = joint.rvs(random_state=1)
    ratios = np.exp(estimates(model, y, {"beta": 1}, 100, 100) - joint.logpdf(y))
    assert stats.sem(ratios) < 0.05
    assert ratios.mean() == pytest.approx(1, abs=4 * stats.sem(ratios))


def test_the_swiss_reference_value(shared_data):
    estimate = lp.models.swiss_covid().particle_log_likelihood(lp.datasets.swiss_covid(), SWISS_POINT, 20_000, seed=1)
    assert estimate == pytest.approx(-554.2, abs=0.3)


@pytest.mark.study
@pytest.mark.parametrize("name", EXAMPLES | NOISY)
def test_a_hundred_particles_suffice_for_every_feature(name):
    case = (EXAMPLES | NOISY)[name]
    found = estimates(case.model, case.data(), case.params, 100, 10)
    assert found.std() < 0.6
    closest = case.model.replace(covariance="full").log_likelihood(case.data(), case.params)
    assert logsumexp(found, b=1 / 10) == pytest.approx(closest, abs=1)


def test_ten_billion_people_against_a_closed_form():
    """Each person recovers and is reported on one of three days, or not: a multinomial distribution."""
    model = tiny({"ends": {"flow": "I -> R", "reporting": 0.5}}, 10**10, flows={"I -> R": "beta"}, initial={"R": 4e9})
    chances = 0.6 * 0.5 * leave(0.1) * np.exp(-0.1 * np.arange(3))
    counts = np.round(1e10 * chances + [9000, -20_000, 500])
    exact = stats.multinomial.logpmf([*counts, 1e10 - counts.sum()], 10**10, [*chances, 1 - chances.sum()])
    assert model.particle_log_likelihood(counts, {"beta": 0.1}, 5000, seed=1) == pytest.approx(exact, abs=0.01)


def test_without_looking_ahead_each_period_has_its_own_term():
    """The reports of each day are binomial, out of those who have not been reported yet."""
    model = tiny({"ends": {"flow": "I -> R", "reporting": 0.5}}, 200, flows={"I -> R": "beta"}, initial={"R": 50})
    problem, chances = model._problem([20, 9, 2]), 0.75 * 0.5 * leave(0.2) * np.exp(-0.2 * np.arange(3))
    exact = stats.binom.logpmf([20, 9, 2], [200, 180, 171], chances / (1 - chances.cumsum() + chances))
    terms = ParticleFilter(problem, look_ahead=False).terms(np.array([[0.2]]), 20_000, np.random.default_rng(1))
    assert terms[0] == pytest.approx(exact, abs=0.02)


def test_rare_imports_into_a_village_against_a_closed_form():
    """So few are reported that the counts are Poisson. A bootstrap filter of this size usually dies."""
    observe = {"cases": {"flow": "I -> R", "window": 7, "distribution": "poisson", "reporting": 1e-3}}
    model = tiny(observe, 2000, flows={"-> E": "0.002 * beta", "E -> I": 0.2, "I -> R": 0.4}, initial={"R": 2000})
    counts = np.arange(40) % 8 == 7
    exact = stats.poisson.logpmf(counts, 7 * 0.002 * 1e-3).sum()
    found = estimates(model, counts.astype(int), {"beta": 1}, 50, 40)
    assert np.isfinite(found).all()
    assert logsumexp(found, b=1 / 40) == pytest.approx(exact, abs=0.5)


@pytest.mark.parametrize("reporting", [{"reporting": 1}, VARYING])
def test_impossible_counts_name_their_period(reporting):
    model = tiny({"cases": {"flow": "S -> I", **reporting}})
    with pytest.warns(lp.LawpalWarning, match="died at period 3"):
        assert model.particle_log_likelihood([1, 2, 3, 0], {"beta": 1}, seed=1) == -math.inf


@pytest.mark.filterwarnings("ignore::lawpal_stan.LawpalWarning")
@pytest.mark.parametrize("name", EXAMPLES)
def test_wild_values_never_give_nan(name):
    case, rng = EXAMPLES[name], np.random.default_rng(1)
    problem = case.model._problem(case.data())
    theta = problem.layout.constrain(rng.normal(size=(60, problem.layout.size)) * np.geomspace(1, 300, 60)[:, None])
    assert (ParticleFilter(problem).log_likelihood(theta, 10, rng) < 0).all()


def test_a_seed_fixes_the_estimate():
    case = EXAMPLES["sir"]
    first, again, other = (case.model.particle_log_likelihood(case.data(), case.params, 50, s) for s in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(
    ("params", "particles", "message"),
    [
        ({}, 10, "no value was given for beta"),
        ({"beta": 1, "bta": 1}, 10, 'unknown parameter "bta"'),
        ({"beta": -1}, 10, "beta = -1 is outside"),
        ({"beta": 1}, 0, "particles"),
        ({"beta": 1}, "many", "particles"),
    ],
)
def test_bad_input_is_named(params, particles, message):
    with pytest.raises(lp.LawpalError, match=message):
        TINY["sir"][0].particle_log_likelihood(CASES, params, particles)


@pytest.mark.parametrize(
    ("beta", "i0", "counts", "bootstrap"),
    [
        ("0.15", 3, "01" + "0" * 17 + "1" + "0" * 70, -9.4),
        (
            "0.5 - 0.48 * (step(t - 15) - step(t - 45))",
            10,
            "001110011231111202120201000012" + "0" * 34 + "21010021013413363105523227",
            -95.5,
        ),
    ],
    ids=["a handful of cases", "near extinction"],
)
def test_the_look_ahead_does_not_wreck_a_sparse_series(beta, i0, counts, bootstrap):
    """The references are from an independent bootstrap filter with 40,000 particles."""
    model = lp.Model(
        population=100_000,
        flows={"S -> E": f"({beta}) * I / N", "E -> I": 0.25, "I -> R": 0.2},
        initial={"I": i0},
        observe={"cases": {"flow": "E -> I", "reporting": 0.5, "reporting_sd": 0.1}},
    )
    found = estimates(model, list(map(int, counts)), {}, 1000, 8)
    assert logsumexp(found, b=1 / 8) == pytest.approx(bootstrap, abs=1)
    assert found.min() > bootstrap - 5
