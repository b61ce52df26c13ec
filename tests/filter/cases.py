"""Models for each way in which the kernel divides strata and holds their covariance."""

import numpy as np

from lawpal_stan._filter.filter import Filter
from lawpal_stan._problem.params import read_params
from tests.examples import RATE, REPORTING, example, wiggle

FIVE = [20_000, 5_000, 9_000, 30_000, 2_000]
CONTACT = np.exp(-abs(np.arange(5)[:, None] - 1.2 * np.arange(5)))
DISPERSED = {"flow": "S -> I", "distribution": "negative_binomial", "reporting": "mu", "size": "1 / sigma^2"}
REVERTING = {"kind": "reverting", "sd": "spread", "days": 6}


def five(rate, params=None, strata=None, **keys):
    return example(
        {"beta": np.linspace(0.4, 0.6, 5)} | (params or {}),
        {"periods": 24},
        {"beta": {"prior": RATE, "strata": "separate"}},
        population=FIVE,
        strata={"names": list("abcde")} | (strata or {}),
        flows={"S -> I": rate, "I -> R": "gamma"},
        **keys,
    )


def coupled(**keys):
    deaths = {"flow": "I -> R", "reporting": 0.05, "strata": "total", "window": 2}
    return five(
        "beta * exp(x) * contact(I / N)",
        {"spread": 0.1, "ageing": 0.01},
        {"contact": CONTACT},
        effects={"x": REVERTING},
        moves={"older": {"to": "next", "rate": "ageing"}},
        observe={"cases": DISPERSED, "deaths": deaths},
        **keys,
    )


CASES = {
    "panel": five(
        "beta * exp(x + wave) * I / N",
        {"spread": 0.1, "wave_z": wiggle(3)},
        effects={"x": REVERTING | {"strata": "separate"}, "wave": {"kind": "walk", "sd": 0.1}},
        observe={"cases": DISPERSED},
    ),
    "panel of large units": five(
        "beta * I / N", observe={"cases": {"flow": "S -> I", "delay": [1 / 15] * 15, **REPORTING}}
    ),
    "coupled": coupled(),
    "within strata": coupled(covariance="within_strata"),
}


def filter_at_truth(case, data=None):
    problem = case.model._problem(case.data() if data is None else data)
    values = read_params(problem, case.params)
    return Filter(problem), problem.layout.pack(values), problem.symbols(values)
