"""R₀ against closed forms and against simulated epidemics, and the models for which it must be refused."""

import numpy as np
import pandas as pd
import pytest

import lawpal_stan as lp
from lawpal_stan._problem.transmission import find_roles
from lawpal_stan._simulation.reproduction import NextGeneration
from tests.examples import EXAMPLES

SIR = {"S -> I": "0.5 * I / N", "I -> R": 0.2}
SEIR = {"S -> E": "0.5 * I / N", "E -> I": 0.3, "I -> R": 0.2}
VECTORS = {"S -> I": "0.3 * Z / (S + I + R)", "I -> R": 0.2, "X -> Z": "0.4 * I / (S + I + R)", "Z -> X": 0.1}
TWO_STRAINS = SIR | {"S -> J": "0.9 * J / N", "J -> R": 0.2}
STRATA = {"population": [3e8, 7e8], "strata": {"names": ["a", "b"], "contact": [[0.9, 0.2], [0.5, 0.6]]}}


def model(flows, **keys):
    observe = {"cases": {"flow": next(iter(flows)), "reporting": 1}}
    return lp.Model(**{"population": 10_000, "flows": flows, "initial": {"I": 10}, "observe": observe} | keys)


def stay(rate, h=1, stages=1):
    """The mean days in a compartment: each stage lasts a geometric number of steps."""
    return stages * h / (1 - np.exp(-stages * h * rate))


def radius(matrix):
    return max(abs(np.linalg.eigvals(matrix)))


R0 = 0.5 * stay(0.2)
CLOSED_FORMS = {
    "SIR": (model(SIR), R0),
    "SEIR": (model(SEIR), R0),
    "SIS": (model({"S -> I": "0.5 * I / N", "I -> S": 0.2}), R0),
    "SEIRS": (model(SEIR | {"R -> S": 0.1}), R0),
    "short steps": (model(SEIR, step=0.25), 0.5 * stay(0.2, h=0.25)),
    "long steps": (model(SEIR, step=7), 0.5 * stay(0.2, h=7)),
    "stages": (model(SEIR, stages={"E": 2, "I": 3}), 0.5 * stay(0.2, stages=3)),
    "competing exits": (model(SEIR | {"E -> R": 0.1, "I -> D": 0.05}), 0.75 * 0.5 * stay(0.25)),
    "stages and competing exits": (model(SIR | {"I -> D": 0.05}, stages={"I": 2}), 0.5 * stay(0.25, stages=2)),
    "mass action": (model(SIR | {"S -> I": "0.00005 * I"}), R0),
    "N spelled out": (model(SIR | {"S -> I": "0.5 * I / (S + I + R)"}), R0),
    "N as a power": (model(SIR | {"S -> I": "0.5 * I * (S + I + R)^(-1)"}), R0),
    "N without the dead": (
        model(SIR | {"S -> I": "0.5 * (I + 3) / (N - D)", "R -> D": 0.1}),
        R0 / stay(1.5e-4) / 1.5e-4,
    ),
    "a power of I": (model(SIR | {"S -> I": "0.5 * I^0.98 / N"}), R0),
    "fear of the disease": (model(SIR | {"S -> I": "0.5 * I / N * exp(-0.01 * R)"}), R0),
    "immunity at the start": (model(SIR, initial={"I": 10, "R": 4000}), R0),
    "imports": (model(SEIR | {"-> I": 5, "-> E": "0.001 * (S + E + I + R)"}), R0),
    "the first day's rates": (model(SIR | {"S -> I": "0.1 * (t + 7) * I / N"}, lead_in=3), R0),
    "births and deaths": (
        model(SIR | {"-> S": "0.01 * (S + I + R)", "S ->": 0.01, "I ->": 0.01, "R ->": 0.01}),
        0.5 * stay(0.21) / (0.01 * stay(0.01)),  # In one step, some of the susceptible die before they are infected.
    ),
    "infected at birth": (model(SIR | {"-> I": "0.03 * I"}), 0.53 * stay(0.2)),
    "infectious before onset": (model(SEIR | {"S -> E": "(0.5 * I + 0.1 * E) / N"}), R0 + 0.1 * stay(0.3)),
    "two kinds of case": (
        model({"S -> I": "0.3 * (I + A / 2) / N", "S -> A": "0.2 * (I + A / 2) / N", "I -> R": 0.2, "A -> R": 0.4}),
        0.3 * stay(0.2) + 0.1 * stay(0.4),
    ),
    "relapse": (model(SIR | {"R -> I": 0.01, "R -> D": 0.03}), R0 / 0.75),
    "a leaky vaccine": (
        model(SIR | {"V -> I": "0.1 * I / N"}, initial={"V": 4000, "I": 10}),
        R0 * (1 - 0.8 * 4 / 9.99),
    ),
    "tracing": (model(SEIR | {"E -> Q": "2 * I / N"}), R0),
    "water": (
        model(SIR | {"S -> I": "(0.5 * I + 0.02 * W) / N", "-> W": "3 * I", "W ->": 0.1}, reservoirs="W"),
        R0 + 3 * stay(0.2) * 0.02 * stay(0.1),
    ),
    "vectors as a reservoir": (
        model(
            VECTORS | {"S -> I": "0.3 * Z / N", "X -> Z": "0.4 * I / N"},
            population=2000,
            initial={"I": 10, "X": 7950, "Z": 50},
            reservoirs=["X", "Z"],
        ),
        np.sqrt(0.3 * stay(0.1) * 0.4 * 4 * stay(0.2)),
    ),
    "effects at their centres": (
        model(
            SIR | {"S -> I": "0.5 * burst * exp(x) * spread * I / N"},
            effects={
                "burst": {"kind": "gamma", "sd": 0.5},
                "x": {"kind": "reverting", "sd": 0.3, "days": 9},
                "spread": {"kind": "superspreading", "dispersion": 0.2, "infectious": "I"},
            },
        ),
        R0,
    ),
    "doses": (model(SIR | {"S -> V": {"people": 1e-6}}), R0),
    "two matrices": (
        model(
            SIR | {"S -> I": "0.5 * (home(I / N) + 2 * work(I / N))"},
            population=[5e8, 5e8],
            strata={"names": ["a", "b"], "matrices": {"home": [[1, 0], [0, 2]], "work": [[0.1, 0.7], [0.2, 0]]}},
        ),
        R0 * radius([[1.2, 1.4], [0.4, 2]]),
    ),
    "vectors": (
        model(VECTORS, initial={"I": 10, "X": 7950, "Z": 50}),
        np.sqrt(0.3 * stay(0.1) * 0.4 * 4 * stay(0.2)),
    ),
    "one of two strains": (model(TWO_STRAINS, initial={"I": 1, "J": 1}, infections=["S -> I"]), R0),
    "the fitter strain": (model(TWO_STRAINS, initial={"I": 1, "J": 1}, infections=["S -> I", "S -> J"]), 1.8 * R0),
    "vaccination in response": (model(SIR | {"S -> V": "2 * I / N"}, infections=["S -> I"]), R0),
    "two strata": (
        model({"S -> I": "0.5 * contact(I / N)", "I -> R": "gamma"}, parameters={"gamma": [0.2, 0.4]}, **STRATA),
        0.5 * radius([[0.9 * stay(0.2), 0.2 * 3 / 7 * stay(0.4)], [0.5 * 7 / 3 * stay(0.2), 0.6 * stay(0.4)]]),
    ),
    "strata that mix evenly": (
        model(SIR | {"S -> I": "0.5 * total(I) / total(N)"}, **STRATA | {"strata": {"names": ["a", "b"]}}),
        R0,
    ),
    "strata that do not mix": (
        model(
            SIR | {"I -> R": "gamma"}, parameters={"gamma": [0.4, 0.2]}, **STRATA | {"strata": {"names": ["a", "b"]}}
        ),
        R0,
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_form(name):
    model, expected = CLOSED_FORMS[name]
    assert model.reproduction_number({}) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("stages", [1, 3])
def test_travellers_carry_their_infection(stages):
    """Against the chain of one case's stages and places, followed step by step."""
    beta, travel = np.array([0.5, 0.1]), np.array([0.05, 0.3])
    moves = {"travel": {"to": {"a": "b", "b": "a"}, "rate": travel, "compartments": "I"}}
    keys = {"strata": {"names": ["a", "b"]}, "population": [3e8, 7e8], "stages": {"I": stages}, "moves": moves}
    travelling = model(SIR | {"S -> I": "beta * I / N"}, parameters={"beta": beta}, **keys)
    hazard = 0.2 * stages + travel
    onward, away = np.array([[0.2 * stages] * 2, travel]) * -np.expm1(-hazard) / hazard
    where, offspring = np.zeros((stages, 2, 2)), 0  # stage, where the case began, where it is
    where[0] = np.eye(2)
    for _ in range(400):
        offspring += where.sum(axis=0) * beta
        advanced = np.concatenate([np.zeros((1, 2, 2)), where[:-1] * onward])
        where = where * (1 - onward - away) + (where * away)[..., ::-1] + advanced
    assert travelling.reproduction_number({}) == pytest.approx(radius(offspring), rel=1e-8)


@pytest.mark.parametrize(
    ("season", "keys", "first", "mean"),
    [
        ("(1 + 0.5 * cos(2 * pi * (t - 1) / 365))", {}, 1.5, 1),
        ("(0.4 + term)", {"calendar": {"term": [[7, 79]]}, "start": "2021-01-01"}, 0.4, 0.6),
    ],
)
def test_a_seasonal_model_gives_its_first_day_and_its_yearly_mean(season, keys, first, mean):
    seasonal = model(SIR | {"S -> I": f"0.5 * {season} * I / N"}, **keys)
    with pytest.warns(lp.LawpalWarning, match=f"R₀ is {first * R0:.3g} at .* first day.* year is {mean * R0:.3g}"):
        assert seasonal.reproduction_number({}) == pytest.approx(first * R0)
    assert seasonal.reproduction_number({}, over="first_day") == pytest.approx(first * R0)
    assert seasonal.reproduction_number({}, over="year") == pytest.approx(mean * R0)


def test_a_year_of_a_covariate_makes_a_model_seasonal():
    data = pd.DataFrame({"cases": np.ones(400), "term": np.arange(400) >= 73}).astype(float)
    termly = model(SIR | {"S -> I": "0.5 * term * I / N"}, covariates=["term"])
    assert termly.reproduction_number({}, data, over="year") == pytest.approx(0.8 * R0)


def test_a_panel_has_a_number_for_each_unit():
    gamma = np.linspace(0.1, 0.9, 2000)
    units = {"strata": {"names": list(map(str, gamma))}, "population": [1000] * 2000, "parameters": {"gamma": gamma}}
    problem = model(SIR | {"I -> R": "gamma"}, **units)._specification.problem_without_counts()
    generations = NextGeneration(problem, find_roles(problem, problem.known))
    assert generations.basic(problem.known, by_stratum=True)[0] == pytest.approx(0.5 * stay(gamma))


def test_a_reservoir_may_saturate_far_below_one_unit():
    water = model(SIR | {"S -> I": "1e-6 * W / (W + 0.01)", "-> W": "3 * I", "W ->": 0.1}, reservoirs="W")
    assert water.reproduction_number({}) == pytest.approx(3 * stay(0.2) * stay(0.1), rel=2e-4)


def test_parameters_at_zero_hide_no_infection():
    sir = lp.models.sir(1000)
    params = {"beta": 0.5, "gamma": 0.2, "i0": 5, "mu": 0.5, "sigma": 0.1}
    assert sir.reproduction_number(params | {"beta": 0}) == 0
    assert sir.reproduction_number(params | {"gamma": 0}) == np.inf
    assert sir.replace(parameters={"gamma": 9}).reproduction_number(params) == pytest.approx(R0)


def test_covariates_come_from_the_data():
    data = pd.DataFrame({"cases": [1, 2], "mobility": [0.5, 3]})
    moving = model(SIR | {"S -> I": "0.5 * mobility * I / N"}, covariates=["mobility"])
    assert moving.reproduction_number({}, data) == pytest.approx(R0 / 2)
    with pytest.raises(lp.LawpalError, match="mobility"):
        moving.reproduction_number({})


@pytest.mark.parametrize("name", EXAMPLES)
def test_every_example_has_an_epidemic(name):
    example = EXAMPLES[name]
    assert 1.5 < example.model.reproduction_number(example.params, example.data()) < 4


def test_counted_offspring():
    """The first generation's offspring go to X and infect nobody, so they can be counted."""
    stays = {"E -> I": 0.3, "E -> R": 0.1, "I -> H": 0.2, "I -> R": 0.1, "H -> R": 0.4, "S ->": 0.0}
    keys = {"population": 10**10, "initial": {"E": 100_000}, "stages": {"I": 3, "H": 2}, "step": 0.5}
    force = "(0.6 * I + 0.2 * H) / N"
    counted = model({"S -> X": force} | stays, **keys).simulate({}, 120, 4, seed=1)["cases"].sum() / 400_000
    assert model({"S -> E": force} | stays, **keys).reproduction_number({}) == pytest.approx(float(counted), rel=0.006)


@pytest.mark.parametrize("target", [0.95, 1.05])
def test_one_is_the_threshold_of_growth(target):
    flows = {"S -> E": "beta * contact((I + 0.3 * E) / N)", "E -> I": 0.8, "I -> R": "gamma", "I -> D": 0.1}
    strata = model(flows, parameters={"beta": 1, "gamma": [0.3, 0.9]}, stages={"I": 2}, initial={"E": 20_000}, **STRATA)
    beta = target / strata.reproduction_number({})
    daily = strata.simulate({"beta": beta}, 50, seed=1)["cases"].sum(["replicate", "stratum"])
    assert np.sign(target - 1) * np.log(daily[-1] / daily[19]) > 0.3


@pytest.mark.parametrize(
    ("flows", "keys", "message"),
    [
        ({"S -> I": 0.1, "I -> R": 0.2}, {}, "no flow looks like an infection"),
        ({"S -> I": 0.1, "I -> R": 0.2, "-> S": "0.1 * (S + I + R)"}, {}, "no flow looks like an infection"),
        ({"S -> I": "0.5 * I / N"}, {}, "nobody leaves I"),
        (TWO_STRAINS, {"initial": {"I": 1, "J": 1}}, "more than one thing"),
        (SIR | {"S -> V": "2 * I / N"}, {}, '"S -> V" rises with the number infected'),
        (SEIR | {"I -> L": 0.1, "L -> I": 0.01, "L -> E": "I / N"}, {}, "infected already"),
        (SIR | {"V -> I": "0.1 * I / N"}, {"infections": ["S -> I"]}, '"V -> I" rises with the number infected'),
        (SIR, {"infections": ["I -> R"]}, 'nobody who takes "I -> R"'),
        (VECTORS, {"initial": {"X": 5000, "Z": 5}, "infections": ["S -> I"]}, "every flow in the chain"),
        (SIR, {"stages": {"S": 2}}, "stages.S"),
        (SIR | {"I -> R": "0.2 * I / (I + R)"}, {}, "undefined when nobody is infected"),
    ],
)
def test_refusals(flows, keys, message):
    refused = model(flows, **keys)
    with pytest.raises(lp.ModelError, match=message):
        refused.reproduction_number({})
