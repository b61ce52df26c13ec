"""The smoother, against an exact one and against the hidden truth of simulated epidemics."""

import numpy as np
import pytest

import lawpal_stan as lp
from lawpal_stan._filter.filter import Filter
from lawpal_stan._filter.smoother import Smoother
from lawpal_stan._problem.problem import Problem
from tests import enumeration

pytestmark = pytest.mark.slow


def test_sixty_people_against_a_recursion_over_all_states():
    counts = [1, 1, 3, 2, 5, 6, 4, 4, 2, 2, 0, 1]
    model = lp.Model(
        population=60,
        flows={"S -> I": "0.7 * I / N", "I -> R": 0.25},
        initial={"I": 4},
        observe={"cases": {"flow": "S -> I", "reporting": 0.6}},
    )
    exact, people = enumeration.Sir(60, 4, 0.7, 0.25, 0.6).smoothed(counts), np.arange(61)
    smoothed, filtered = model.smooth(counts, {}), model.filter(counts, {})
    for name, shares in (("S", exact.sum(axis=2)), ("I", exact.sum(axis=1))):
        mean = shares @ people
        sd = np.sqrt(shares @ people**2 - mean**2)
        assert abs((smoothed.compartments.sel(compartment=name) - mean) / sd).max() < 0.2
        assert smoothed.compartments_sd.sel(compartment=name).to_numpy() == pytest.approx(sd, rel=0.1)
        assert abs((filtered.compartments.sel(compartment=name) - mean) / sd).max() > 0.25


@pytest.mark.parametrize(
    ("population", "effect", "factor"),
    [
        (5_000, {"kind": "reverting", "sd": 0.15, "days": 10}, "exp(x)"),
        (10**6, {"kind": "walk", "sd": 0.025, "every": 1, "filtered": True}, "exp(x)"),
        (10**5, {"kind": "gamma", "sd": 0.4}, "x"),
    ],
    ids=["reverting", "walk", "gamma"],
)
def test_ninety_per_cent_intervals_cover_the_truth_and_later_counts_narrow_them(population, effect, factor):
    model = lp.Model(
        population=population,
        flows={"S -> E": f"0.35 * {factor} * I / N", "E -> I": 0.3, "I -> R": 0.2},
        initial={"I": population / 250},
        effects={"x": effect},
        observe={"cases": {"flow": "E -> I", "distribution": "negative_binomial", "reporting": 0.5, "size": 30}},
    )
    truth, errors, ratios = model.simulate({}, 80, 100, seed=1), [], []
    problem = model._problem(truth.isel(replicate=0))
    hidden = np.dstack([truth.compartments.sel(compartment=["S", "E", "I"]), truth.x])[
        :, 1:
    ]  # A walk starts at exactly 0.
    for counts, state in zip(truth.cases.to_numpy(), hidden, strict=True):
        filter = Filter(Problem(problem.observations.with_counts(counts[:, None, None])))
        result, record = Smoother(filter).smooth(problem.known), filter.record(problem.known)
        effect = result.effects.totals([[0]])
        smoothed, filtered = (
            np.concatenate([outputs[0, 1:, :3, 0], effects[0, 1:, :, 0]], axis=1)
            for outputs, effects in [(result.outputs, effect), (record.outputs, record.effects)]
        )
        errors.append((smoothed[..., 0] - state) / np.sqrt(smoothed[..., 1]))
        ratios.append(smoothed[..., 1] / filtered[..., 1])
    coverage = (np.abs(errors) < 1.645).mean(axis=(0, 1))
    assert ((coverage > 0.83) & (coverage < 0.97)).all()
    assert (np.mean(ratios, axis=(0, 1)) < 0.99).all()
