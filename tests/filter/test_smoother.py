"""The smoother, against conditioning one large normal distribution, and against the filter's own memory."""

from dataclasses import replace

import numpy as np
import pytest

from lawpal_stan._description.system import State
from lawpal_stan._filter.filter import Filter
from tests.examples import example
from tests.filter.cases import CASES, filter_at_truth


@pytest.mark.parametrize(
    ("sharing", "stream"),
    [("separate", {}), ("shared", {}), ("separate", {"strata": "total"})],
)
def test_a_noisy_view_of_a_reverting_effect_is_smoothed_exactly(sharing, stream):
    case = example(
        {},
        {"periods": 12},
        population=[1000, 1000],
        strata={"names": ["a", "b"]},
        effects={"x": {"kind": "reverting", "sd": 0.8, "days": 4, "strata": sharing}},
        observe={"level": {"distribution": "normal", "mean": "mu + x", "sd": "5 * sigma", **stream}},
    )
    filter, _, symbols = filter_at_truth(case)
    days, y = np.arange(12), filter.problem.observations.counts[:, 0]
    prior = 0.64 * np.kron(
        np.exp(-abs(days[:, None] - days) / 4), np.eye(2) if sharing == "separate" else np.ones((2, 2))
    )
    view = np.kron(np.eye(12), np.ones((1, 2)) if stream else np.eye(2))
    gain = prior @ view.T @ np.linalg.inv(view @ prior @ view.T + 0.25 * np.eye(len(view)))
    mean, variance = filter.record(symbols, smooth=True).effects[0, :, 0].reshape(-1, 2).T
    assert mean == pytest.approx(gain @ (y[~np.isnan(y)] - 0.6 * view.sum(axis=1)), abs=1e-9)
    assert variance == pytest.approx(np.diag(prior - gain @ view @ prior), abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["panel", "panel of large units", "coupled"])
def test_smoothed_infections_add_up_to_what_a_running_total_ends_at(name):
    """A state that is never emptied goes on being revised, so at the end it has seen every count."""
    filter, _, symbols = filter_at_truth(CASES[name])
    system = filter.system
    tally = next(at for at, state in enumerate(system.states) if state.tally_of == "S -> I")
    moves = [replace(m, targets=(*m.targets, len(system.states))) if tally in m.targets else m for m in system.moves]
    counting = Filter(
        filter.problem, system=replace(system, states=(*system.states, State("#all")), moves=tuple(moves))
    )
    total = counting.record(symbols).last.mean[0, -1]
    filtered, smoothed = (filter.states(symbols, smooth=smooth).mean[0, :, tally].sum(axis=0) for smooth in (0, 1))
    assert smoothed == pytest.approx(total, rel=1e-4)
    assert filtered != pytest.approx(total, rel=1e-3)
