"""Small models that between them use every feature, each with true values, for tests of any back end."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import lawpal_stan as lp

RATE = "lognormal(-1, 1)"
SHARE = "beta(2, 2)"
SPREAD = "normal(0, 0.2) T[0, ]"
REPORTING = {"reporting": "mu", "reporting_sd": "sigma"}

SWISS_POINT = {"beta": 1.5, "rho": 0.17, "gamma": 0.33, "alpha": 0.09, "b_raw": 0.25, "d": 3.2, "mu": 0.42}
SWISS_POINT |= {"i0": 33, "e0": 19, "sigma": 0.14}


class Example(NamedTuple):
    """A model, the true values of its parameters, and how its data are simulated."""

    model: lp.Model
    params: dict
    options: dict  # for `simulate`

    def under(self, likelihood):
        """Return the same example with another likelihood."""
        return self._replace(model=self.model.replace(likelihood=likelihood))

    def data(self, seed=1):
        """Simulate one epidemic at the true values."""
        return self.model.simulate(self.params, seed=seed, **self.options).isel(replicate=0)


def example(params, options=None, priors=None, **keys):
    """Return an SIR model with a stream of infections, changed by the model's `keys`.

    `params` adds to the true values. Each gets the prior `RATE` unless `priors` has another, or unless its name ends
    in `_z` or `_sd`, which an effect declares for itself. `options` go to `simulate`.
    """
    params = {"beta": 0.5, "gamma": 0.2, "mu": 0.6, "sigma": 0.1} | params
    usual = {name: RATE for name in params if not name.endswith(("_z", "_sd"))} | {"mu": SHARE, "sigma": SPREAD}
    sir = {
        "population": 20_000,
        "flows": {"S -> I": "beta * I / N", "I -> R": "gamma"},
        "initial": {"I": 40},
        "observe": {"cases": {"flow": "S -> I", **REPORTING}},
        "parameters": usual | (priors or {}),
    }
    return Example(lp.Model(**sir | keys), params, {"periods": 40} | (options or {}))


def wiggle(*shape):
    """Return standard normal deviates for an effect, which are the same in every call."""
    return np.random.default_rng(0).normal(size=shape)


MOBILITY = pd.DataFrame(
    {"mobility": 1 + 0.3 * np.sin(np.arange(60) / 5)}, index=pd.date_range("2021-03-01", periods=60)
)

EXAMPLES = {
    "sir": example({}),
    "seirs with competing exits": example(
        {"rho": 0.3, "omega": 0.02, "delta": 0.03, "i0": 30},
        priors={"i0": "gamma(3, 0.1)"},
        flows={"S -> E": "beta * I / N", "E -> I": "rho", "I -> R": "gamma", "I -> D": "delta", "R -> S": "omega"},
        initial={"I": "i0", "E": "2 * i0"},
        observe={"cases": {"flow": "E -> I", **REPORTING}, "deaths": {"flow": "I -> D", "reporting": 0.9}},
    ),
    "weekly, with half steps and a lead-in": example({}, {"periods": 7, "period_days": 7}, step=0.5, lead_in=3),
    "prevalence of a staged compartment": example(
        {}, stages={"I": 3}, observe={"ill": {"compartment": "I", **REPORTING}}
    ),
    "open, with two flows in a stream and a weekly stream": example(
        {"imports": 2.0},
        flows={
            "S -> I": "beta * I^0.98 / N",
            "I -> R": "gamma",
            "-> S": "0.002 * N",
            "-> I": "imports",
            "S ->": 0.002,
            "I ->": 0.02,
        },
        observe={
            "cases": {"flow": ["S -> I", "-> I"], **REPORTING},
            "deaths": {"flow": "I ->", "reporting": 0.8, "window": 7},
        },
    ),
    "delays and weekdays": example(
        {"cases_weekday_z": wiggle(7)},
        {"start": "2021-03-03"},
        step=0.5,
        observe={
            "cases": {"flow": "S -> I", "delay": [0.2, 0.5, 0.3], "weekday": True, **REPORTING},
            "ends": {"flow": "I -> R", "delay": [0.4, 0.3, 0.3], "dated_by": "event", "reporting": 0.5},
        },
    ),
    "changing transmission": example(
        {"drift_z": wiggle(5), "drift_sd": 0.1, "curve_z": wiggle(5), "shock_z": wiggle(40)},
        {"covariates": MOBILITY},
        covariates=["mobility"],
        effects={
            "drift": {"kind": "walk", "sd": SPREAD},
            "curve": {"kind": "spline", "sd": 0.1, "every": 10},
            "shock": {"kind": "noise", "sd": 0.05},
        },
        define={
            "season": "1 + 0.2 * cos(2 * pi * t / 365)",
            "beta_t": "beta * mobility * season * exp(drift + curve + shock) * (1 - 0.3 * after('2021-03-20'))",
        },
        flows={"S -> I": "beta_t * I / N", "I -> R": "gamma"},
        observe={"cases": {"flow": "S -> I", "reporting": "mu * min(1, 0.5 + t / 30)", "reporting_sd": "sigma"}},
    ),
    "strata with a given contact matrix": example(
        {"beta": [0.4, 0.5, 0.6], "mu": [0.5, 0.6, 0.7], "drift_z": wiggle(3, 3)},
        priors={
            "beta": {"prior": RATE, "strata": "pooled"},
            "mu": {"prior": SHARE, "strata": "separate"},
            "i0": [20, 30, 10],
        },
        population=[8_000, 12_000, 6_000],
        strata={"names": ["0-14", "15-64", "65+"], "contact": [[0.7, 0.3, 0.1], [0.2, 0.6, 0.2], [0.05, 0.4, 0.5]]},
        effects={"drift": {"kind": "walk", "sd": 0.1, "every": 10, "strata": "separate"}},
        flows={"S -> I": "beta * exp(drift) * contact(I / N)", "I -> R": "gamma"},
        initial={"I": "i0"},
    ),
    "strata with estimated contacts and prevalence": example(
        {"contact": [[0.8, 0.2], [0.3, 0.6]], "kappa": 0.05},
        priors={"contact": None},
        population=[9_000, 11_000],
        strata={"names": ["north", "south"], "contact": "gamma(2, 4)"},
        flows={"S -> I": "beta * contact(I / N) + kappa * total(I) / total(N)", "I -> H": "gamma", "H -> R": 0.25},
        observe={"cases": {"flow": "S -> I", **REPORTING}, "beds": {"compartment": "H", "reporting": 0.5}},
    ),
}
