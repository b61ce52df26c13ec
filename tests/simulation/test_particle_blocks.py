"""The block particle filter, against separate filters, the whole filter, and a bootstrap block filter written here."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

import lawpal_stan as lp

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error::lawpal_stan.LawpalWarning")]

PEOPLE, NAMES = np.array([300, 200, 400]), ["a", "b", "c"]
FLOWS = {"S -> I": "0.5 * burst * contact(I / 300)", "I -> R": 0.25}
BURSTS = {"burst": {"kind": "gamma", "sd": 0.5, "strata": "separate"}}
CASES = {"flow": "S -> I", "reporting": 0.5}
ROUTES = np.array([[0, 0.8, 0.2], [1, 0, 0], [0, 0, 0]])  # from each origin. Nobody leaves the last


def contacts(away):
    return np.eye(3) + away * np.array([[0, 1, 0.2], [2, 0, 0], [0.5, 1, 0]])


def towns(away, travel=0.0, **keys):
    moves = {"to": {"a": {"b": 0.8, "c": 0.2}, "b": "a"}, "rate": travel, "compartments": ["I"]}
    usual = {
        "population": PEOPLE.tolist(),
        "strata": {"names": NAMES, "contact": contacts(away).tolist()},
        "flows": FLOWS,
        "effects": BURSTS,
        "initial": {"I": [12, 1, 4]},
        "observe": {"cases": CASES},
    }
    return lp.Model(**usual | ({"moves": {"travel": moves}} if travel else {}) | keys)


def simulated(model, periods=12):
    return model.simulate({}, periods, seed=3)["cases"][0].to_numpy()


def estimate(model, counts, **options):
    runs = [model.particle_log_likelihood({"cases": counts}, {}, 2000, seed, **options) for seed in range(4)]
    return logsumexp(runs, b=1 / 4)


def bootstrap_block_filter(counts, away, travel, n=40_000):
    """Return the log-likelihood of `towns`. Arrays are on (particle, town), and arrivals are Poisson."""
    rng, total = np.random.default_rng(1), 0.0
    infectious = rng.binomial(PEOPLE, [12, 1, 4] / PEOPLE, (n, 3))
    susceptible, travel_rate = PEOPLE - infectious, travel * ROUTES.sum(axis=1)
    leaves = -np.expm1(-0.25 - travel_rate)
    travels = leaves * travel_rate / (0.25 + travel_rate)
    for y in counts:
        force = 0.5 * rng.gamma(4, 1 / 4, (n, 3)) * (infectious / 300 @ contacts(away).T)
        infected = rng.binomial(susceptible, -np.expm1(-force))
        gone = rng.binomial(infectious, leaves)
        arrived = rng.poisson(travels * infectious @ ROUTES)
        susceptible, infectious = susceptible - infected, infectious + infected - gone + arrived
        for town in range(3):
            log_weights = stats.binom.logpmf(y[town], infected[:, town], 0.5)
            total += logsumexp(log_weights, b=1 / n)
            kept = rng.choice(n, n, p=softmax(log_weights))
            susceptible[:, town], infectious[:, town] = susceptible[kept, town], infectious[kept, town]
    return total


@pytest.mark.parametrize(("away", "travel"), [(0.5, 0), (0.05, 0.3)])
def test_under_strong_coupling_it_agrees_with_a_bootstrap_block_filter(away, travel):
    model = towns(away, travel)
    counts = simulated(model)
    expected = bootstrap_block_filter(counts, away, travel)
    assert estimate(model, counts, blocks="strata") == pytest.approx(expected, abs=0.15)


def test_without_a_guide_it_has_the_same_limit(monkeypatch):
    model = towns(0.05, 0.3)
    counts = simulated(model)
    guided = estimate(model, counts, blocks="strata")
    monkeypatch.setattr("lawpal_stan._simulation.particle.filter._LARGEST_GUIDED_STATE", 0)
    assert estimate(model, counts, blocks="strata") == pytest.approx(guided, abs=0.3)


def test_under_weak_coupling_it_agrees_with_the_whole_filter():
    model = towns(0.02, 0.01)
    counts = simulated(model)
    assert estimate(model, counts, blocks="strata") == pytest.approx(estimate(model, counts), abs=0.25)


def test_with_no_contact_between_strata_it_is_the_sum_of_separate_filters():
    model, alone = towns(0), FLOWS | {"S -> I": "0.5 * burst * I / 300"}
    counts, keys = simulated(model), {"flows": alone, "effects": {"burst": {"kind": "gamma", "sd": 0.5}}}
    separate = [
        estimate(lp.Model(population=int(people), initial={"I": ill}, observe={"cases": CASES}, **keys), own)
        for people, ill, own in zip(PEOPLE, [12, 1, 4], counts.T, strict=True)
    ]
    assert estimate(model, counts, blocks="strata") == pytest.approx(sum(separate), abs=0.15)
    panel = towns(0, flows=alone, strata={"names": NAMES})
    assert estimate(panel, counts, blocks="strata") == estimate(panel, counts)


def test_an_impossible_count_names_its_stratum():
    model = towns(0.5)
    counts = simulated(model)
    counts[4, 1] = 199
    with pytest.warns(lp.LawpalWarning, match=r'died at period 5 in "b" \(the counts of "cases"\)'):
        assert model.particle_log_likelihood({"cases": counts}, {}, 100, 1, blocks="strata") == -math.inf


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"observe": {"cases": CASES | {"strata": "total"}}}, '"cases" is a total over the strata'),
        ({"effects": {"burst": {"kind": "gamma", "sd": 0.5}}}, 'share the filtered effect "burst"'),
    ],
)
def test_what_belongs_to_no_one_stratum_is_refused(keys, message):
    model = towns(0.5, **keys)
    with pytest.raises(lp.LawpalError, match=f"^blocks: .*{message}"):
        model.particle_log_likelihood(model.simulate({}, 5, seed=1), {}, blocks="strata")


@pytest.mark.parametrize("blocks", ["stratum", True, [["a", "b"], ["c"]], np.arange(3)])
def test_other_blocks_are_refused(blocks):
    with pytest.raises(lp.LawpalError, match='blocks: expected "strata"'):
        towns(0.5).particle_log_likelihood({"cases": np.ones((3, 3))}, {}, blocks=blocks)
