"""How often the verdict fails a true model, and how often it fails a false one.

There are two designs. In each, an epidemic is simulated with parameters of its own, and the same model is fitted.

- one stream: 120 days of the ready-made SEIR model in 100,000 people, fitted by two short chains of NUTS;
- ten strata: 100 days of cases, admissions and occupied beds in ten towns that do not infect each other. These 3,000
  counts are fitted by Laplace's method.

There are four kinds of epidemic. With strata, each fault is in one town alone, which is chosen at random.

- true: it is left as it is;
- rate halved: one of the three rates is halved for 30 days, which begin on a random day of the rise;
- count divided: its highest count of cases is divided by 100;
- cases smoothed: each count of cases is replaced by the mean of itself and its two neighbours.

The column `accused` counts the fits whose verdict says that they miss the counts or conflict with the priors. Whether
the draws have converged is ignored. The checks were tuned on seeds below 1,000, so the seeds start there.

    python workflows/verdicts.py [--quick] [--out DIR] [--design NAME] [--first-seed N] [--fits N N N N]
"""

import argparse
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from _shared import parse_options, show
from scipy import ndimage, stats

import lawpal_stan as lp

MONTH = 30
RATES = ("beta", "rho", "gamma")
KINDS = ("true", "rate halved", "count divided", "cases smoothed")
RISING = 10  # cases a day, at which the rise is taken to begin
TYPICAL = {"beta": 0.5, "rho": 0.25, "gamma": 0.2, "e0": 10, "i0": 10, "mu": 0.5, "sigma": 0.07, "admitted": 0.05}

SEIR = lp.models.seir(population=100_000)
TOWNS = SEIR.replace(
    strata={"names": [f"town {number}" for number in range(1, 11)]},
    population=[20_000 + 9_000 * number for number in range(10)],
    observe={
        "cases": {"flow": "E -> I", "reporting": "mu", "reporting_sd": "sigma"},
        "admissions": {"flow": "I -> R", "distribution": "negative_binomial", "reporting": "admitted", "size": 20},
        "beds": {"compartment": "I", "distribution": "poisson", "reporting": 0.02},
    },
    parameters={"admitted": "beta(2, 20)"},
)


class Design(NamedTuple):
    model: lp.Model
    days: int
    sampling: dict[str, Any]  # options of `Model.fit`
    n_fits: tuple[int, ...]  # of each of `KINDS`


DESIGNS = {
    "one stream": Design(SEIR, 120, {"chains": 2, "warmup": 150, "draws": 200}, (100, 60, 30, 15)),
    "ten strata": Design(TOWNS, 100, {"method": "laplace", "chains": 2}, (100, 21, 10, 10)),
}


def with_halved(model: lp.Model, rate: str, first: int, stratum: int) -> lp.Model:
    """Return the model with one rate halved in one stratum, for a month from the day `first`."""
    factor = f"{rate} * (1 - cut * (t >= {first}) * (t < {first + MONTH}))"
    flows = {name: text.replace(rate, factor) for name, text in model.to_dict()["flows"].items()}
    cuts = [0.5 * (number == stratum) for number in range(len(model.strata))]
    return model.replace(flows=flows, parameters={"cut": cuts or 0.5})


def epidemic(design: Design, kind: str, seed: int) -> tuple[xr.Dataset, dict[str, Any]]:
    """Return the counts of one epidemic of this kind, and what was done to them."""
    model, rng = design.model, np.random.default_rng([seed, KINDS.index(kind)])
    truth = {name: TYPICAL[name] * rng.lognormal(0, 0.1) for name in model.parameters}
    simulation_seed, stratum = int(rng.integers(2**32)), int(rng.integers(max(len(model.strata), 1)))

    def simulated(model: lp.Model) -> xr.Dataset:
        return model.simulate(truth, design.days, seed=simulation_seed).isel(replicate=0)

    counts = simulated(model)
    cases = counts["cases"].to_numpy().reshape(design.days, -1)[:, stratum]  # A change to this changes `counts`.
    peak = int(cases.argmax())
    if kind == "rate halved":
        rate = RATES[seed % len(RATES)]
        first = int(rng.integers(np.argmax(cases >= RISING), peak + 1)) + 1  # Days are numbered from 1.
        return simulated(with_halved(model, rate, first, stratum)), {"rate": rate, "day": first}
    if kind == "count divided":
        cases[peak] //= 100
        return counts, {"day": peak + 1}
    if kind == "cases smoothed":
        cases[:] = ndimage.uniform_filter1d(cases.astype(float), 3).round()
    return counts, {}


def judged(name: str, kind: str, seed: int) -> dict[str, Any]:
    """Fit one epidemic of the named design, and return what the verdict says of it."""
    design = DESIGNS[name]
    counts, fault = epidemic(design, kind, seed)
    with warnings.catch_warnings(action="ignore", category=lp.LawpalWarning):
        verdict = design.model.fit(counts, seed, progress=False, **design.sampling).verdict()
    return {
        "design": name,
        "kind": kind,
        "seed": seed,
        **fault,
        "accused": not (verdict.fits_counts and verdict.fits_priors),
        "named_alone": list(verdict.outliers["end"]) == [fault.get("day")],
        "findings": " ".join(finding.code for finding in verdict.findings if finding.serious),
    }


def tally(fits: pd.DataFrame, by: str) -> pd.DataFrame:
    """Count the accused fits in each design and group, with an exact 90% interval for their share."""
    table = fits.groupby(["design", by], sort=False).agg(fits=("seed", "size"), accused=("accused", "sum"))
    intervals = [stats.binomtest(int(row.accused), int(row.fits)).proportion_ci(0.9) for row in table.itertuples()]
    return table.assign(interval=[f"{low:.0%} to {high:.0%}" for low, high in intervals])


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--design", choices=DESIGNS, help="default: both")
    parser.add_argument("--first-seed", type=int, default=1_000, help="default: %(default)s")
    parser.add_argument("--fits", type=int, nargs=len(KINDS), metavar="N", help="how many of each kind, in that order")


def main(arguments: Sequence[str] | None = None) -> pd.DataFrame:
    options = parse_options(__file__, __doc__, arguments, add_options)
    rows = []
    for name in [options.design] if options.design else DESIGNS:
        for kind, n_fits in zip(KINDS, options.fits or DESIGNS[name].n_fits, strict=True):
            for number in range(1 if options.quick else n_fits):
                rows.append(judged(name, kind, options.first_seed + number))
                pd.DataFrame(rows).to_csv(options.out / "fits.csv", index=False)  # A run that is stopped keeps these.
    fits = pd.DataFrame(rows)
    show(tally(fits, "kind"))
    if "rate" in fits:
        show(tally(fits, "rate"))
    show(fits["findings"].str.get_dummies(" ").groupby([fits["design"], fits["kind"]], sort=False).sum())
    divided = fits[fits["kind"] == "count divided"]
    print(f"The divided count, and no other, was named in {divided['named_alone'].sum()} of {len(divided)} fits.")
    return fits


if __name__ == "__main__":
    main()
