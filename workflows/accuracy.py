"""How far each likelihood is from the exact one, on ordinary epidemics and on those that strain the approximations.

Each series has 90 days from the exact simulator. The error is the approximate log-likelihood minus the particle
filter's, at the true parameters.

    python workflows/accuracy.py [--quick] [--out DIR]
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from _shared import exact_log_likelihood, parse_options, show

import lawpal_stan as lp

DAYS = 90
LIKELIHOODS = ("moments", "bounded", "published")

SIR = {"S -> I": "0.35 * I / N", "I -> R": 0.2}
SEIR = {"S -> E": "0.5 * I / N", "E -> I": 0.25, "I -> R": 0.2}
ORDINARY = {
    "SIR": SIR,
    "SEIR": SEIR,
    "SIRS": SIR | {"R -> S": 0.03},
    "competing exits": SEIR | {"I -> R": 0.15, "I -> D": 0.05},
}
SECOND_WAVE = SEIR | {"S -> E": "(0.5 - 0.42 * (step(t - 25) - step(t - 55))) * I / N"}
NEAR_EXTINCTION = SEIR | {"S -> E": "(0.5 - 0.48 * (step(t - 15) - step(t - 45))) * I / N"}


class Case(NamedTuple):
    """A model to simulate from, under its name in the table of "ordinary" or of "hard" cases."""

    table: str
    name: str
    model: lp.Model


def outbreak(
    flows: dict[str, Any] = SEIR, n: int = 100_000, ill: float = 10, mu: float = 0.5, **stream: Any
) -> lp.Model:
    """Return a model of `n` people, of whom `ill` start infectious, with nothing to estimate.

    A share `mu` of those who become infectious is counted. `stream` changes that stream's keys, and None drops one.
    """
    usual: dict[str, Any] = {"reporting": mu, "reporting_sd": 0.1}
    if "compartment" not in stream:
        usual["flow"] = next(flow for flow in flows if flow.endswith("-> I"))
    counted = {key: value for key, value in (usual | stream).items() if value is not None}
    return lp.Model(population=n, flows=flows, initial={"I": ill}, observe={"cases": counted})


def cases() -> Iterator[Case]:
    for (name, flows), n, mu in itertools.product(ORDINARY.items(), 10 ** np.arange(3, 7), (0.1, 0.5, 0.95)):
        yield Case("ordinary", name, outbreak(flows, n, mu=mu))
    hard = {
        "a handful of cases": outbreak(SEIR | {"S -> E": "0.15 * I / N"}, ill=3),
        "a start from one case": outbreak(ill=1),
        "a start from one case, weekly counts": outbreak(SIR, ill=1, window=7),
        "near-extinction": outbreak(NEAR_EXTINCTION),
        "a population of 100": outbreak(n=100, ill=3),
        "reporting near 1": outbreak(mu=0.99, reporting_sd=0.01),
        "complete reporting": outbreak(mu=1, reporting_sd=None),
        "a second wave": outbreak(SECOND_WAVE),
        "prevalence, half counted": outbreak(n=10_000, compartment="I"),
        "prevalence, almost all counted": outbreak(n=10_000, mu=0.98, compartment="I", reporting_sd=0.02),
    }
    for name, model in hard.items():
        yield Case("hard", name, model)


def compare(case: Case, seed: int, particles: int) -> dict[str, Any]:
    """Simulate one series, and return each likelihood's error on it, with the particle filter's standard error."""
    keys = case.model.to_dict()
    periods = DAYS // keys["observe"]["cases"].get("window", 1)
    data = case.model.simulate({}, periods, seed=seed).isel(replicate=0)
    exact, noise = exact_log_likelihood(case.model, data, {}, particles)
    errors = {name: case.model.replace(likelihood=name).log_likelihood(data, {}) - exact for name in LIKELIHOODS}
    setting = {"n": keys["population"], "mu": keys["observe"]["cases"]["reporting"], "seed": seed}
    return {"table": case.table, "case": case.name, **setting, "sum": int(data["cases"].sum()), "noise": noise} | errors


def median_and_worst(errors: pd.Series) -> str:
    sizes = errors.abs()
    return f"{sizes.median(skipna=False):.2f} / {sizes.max(skipna=False):.2f}"


def summarise(errors: pd.DataFrame, by: str) -> pd.DataFrame:
    """Tabulate each likelihood's median and worst absolute error, and the particle filter's worst standard error."""
    groups = errors.groupby(by, sort=False)
    columns = {name: groups[name].agg(median_and_worst) for name in LIKELIHOODS}
    return pd.DataFrame({"series": groups.size(), **columns, "noise": groups["noise"].max()})


def main(arguments: Sequence[str] | None = None) -> pd.DataFrame:
    options = parse_options(__file__, __doc__, arguments)
    repeats = {"ordinary": 1, "hard": 1} if options.quick else {"ordinary": 2, "hard": 10}
    series = [case for case in cases() for _ in range(repeats[case.table])]
    # A series' place in the list is its seed. A quick run takes every seventh.
    seeds = range(0, len(series), 7 if options.quick else 1)
    rows = []
    with lp.progress("Comparing likelihoods", len(seeds)) as advance:
        for seed in seeds:
            rows.append(compare(series[seed], seed, 300 if options.quick else 1_000))
            advance()
    errors = pd.DataFrame(rows)
    errors.to_csv(options.out / "errors.csv", index=False)
    for table, by in [("ordinary", "case"), ("ordinary", "n"), ("ordinary", "mu"), ("hard", "case")]:
        show(summarise(errors[errors["table"] == table], by))
    return errors


if __name__ == "__main__":
    main()
