"""A model that fits in a moment, and regions to fit it to."""

import pandas as pd

import lawpal_stan as lp

MODEL = lp.Model(
    population=5_000,
    flows={"S -> I": "beta * I / N", "I -> R": 0.2},
    initial={"I": 20},
    observe={"cases": {"flow": "S -> I", "reporting": 0.5}},
    parameters={"beta": "lognormal(-1, 0.5)"},
)
QUICK = {"chains": 2, "warmup": 60, "draws": 50, "engine": "embedded", "progress": False}


def epidemic(region, beta=0.5, population=5_000, start="2021-03-01", seed=1):
    """Long rows of one region."""
    simulated = MODEL.replace(population=population).simulate({"beta": beta}, 20, seed=seed, start=start)
    cases = simulated["cases"].isel(replicate=0)
    return pd.DataFrame({"date": cases["time"], "region": region, "people": population, "cases": cases})


def long_table(n):
    return pd.concat([epidemic(f"R{number}", seed=number) for number in range(n)], ignore_index=True)
