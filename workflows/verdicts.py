"""How often the verdict fails a true model, and how often it fails a false one.

Each epidemic is 120 days of the ready-made SEIR model in 100,000 people, with parameters of its own. The same model is
then fitted, with its usual priors. There are three kinds of epidemic:

- true: it is left as it is;
- rate halved: one of the three rates is halved for 30 days, which begin on a random day of the rise;
- count divided: its highest count is divided by 100.

The column `accused` counts the fits whose verdict says that they miss the counts or conflict with the priors. The
chains are short, and whether they converged is ignored.

    python workflows/verdicts.py [--quick] [--out DIR]
"""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from _shared import parse_options, show

import lawpal_stan as lp

DAYS, MONTH = 120, 30
MODEL = lp.models.seir(population=100_000)
TYPICAL = {"beta": 0.5, "rho": 0.25, "gamma": 0.2, "e0": 10, "i0": 10, "mu": 0.5, "sigma": 0.07}
RATES = ("beta", "rho", "gamma")
KINDS = {"true": 100, "rate halved": 60, "count divided": 30}  # the number of fits of each
RISING = 10  # cases a day, at which the rise is taken to begin


def simulated(model: lp.Model, truth: dict[str, float], seed: int) -> np.ndarray:
    return model.simulate(truth, DAYS, seed=seed)["cases"].to_numpy()[0]


def with_halved(rate: str, first: int) -> lp.Model:
    """Return the model with one rate halved for a month from the day `first`."""
    factor = f"{rate} * (1 - 0.5 * (t >= {first}) * (t < {first + MONTH}))"
    flows = {name: text.replace(rate, factor) for name, text in MODEL.to_dict()["flows"].items()}
    return MODEL.replace(flows=flows)


def epidemic(kind: str, seed: int) -> tuple[np.ndarray, dict[str, Any]]:
    """Return the counts of one epidemic of this kind, and what was done to them."""
    rng = np.random.default_rng([seed, list(KINDS).index(kind)])
    truth = {name: value * rng.lognormal(0, 0.1) for name, value in TYPICAL.items()}
    simulation_seed = int(rng.integers(2**32))
    counts = simulated(MODEL, truth, simulation_seed)
    peak = int(counts.argmax())
    if kind == "rate halved":
        rate = RATES[seed % len(RATES)]
        rise_begins = np.argmax(counts >= RISING)
        first = int(rng.integers(rise_begins, peak + 1)) + 1  # Days are numbered from 1.
        return simulated(with_halved(rate, first), truth, simulation_seed), {"rate": rate, "day": first}
    if kind == "count divided":
        counts[peak] //= 100
        return counts, {"day": peak + 1}
    return counts, {}


def judged(kind: str, seed: int) -> dict[str, Any]:
    """Fit one epidemic, and return what the verdict says of it."""
    counts, fault = epidemic(kind, seed)
    with warnings.catch_warnings(action="ignore", category=lp.LawpalWarning):
        verdict = MODEL.fit(counts, seed, chains=2, warmup=150, draws=200, progress=False).verdict()
    return {
        "kind": kind,
        "seed": seed,
        **fault,
        "accused": not (verdict.fits_counts and verdict.fits_priors),
        "named_alone": list(verdict.outliers["end"]) == [fault.get("day")],
        "findings": " ".join(finding.code for finding in verdict.findings if finding.serious),
    }


def main(arguments: Sequence[str] | None = None) -> pd.DataFrame:
    options = parse_options(__file__, __doc__, arguments)
    fits = pd.DataFrame(judged(kind, seed) for kind, n in KINDS.items() for seed in range(1 if options.quick else n))
    fits.to_csv(options.out / "fits.csv", index=False)
    show(fits.groupby("kind", sort=False).agg(fits=("seed", "size"), accused=("accused", "sum")))
    show(fits.groupby("rate").agg(fits=("seed", "size"), accused=("accused", "sum")))
    show(fits["findings"].str.get_dummies(" ").groupby(fits["kind"], sort=False).sum())
    divided = fits[fits["kind"] == "count divided"]
    print(f"The divided count, and no other, was named in {divided['named_alone'].sum()} of {len(divided)} fits.")
    return fits


if __name__ == "__main__":
    main()
