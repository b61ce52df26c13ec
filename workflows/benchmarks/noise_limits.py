"""How much noise `moments` can follow: its error against the particle filter as noise grows, and where it warns.

Each row is the mean over SEIR epidemics of 80 daily counts in 200,000 people, simulated and scored at the same values.

    python workflows/benchmarks/noise_limits.py [--quick] [--out DIR]
"""

import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import lawpal_stan as lp

sys.path.append(str(Path(__file__).parents[1]))
from _shared import parse_options, show

# For each kind: its factor in the rate, its other keys, and the key that sets its size with the values to try.
NOISES: dict[str, tuple[str, dict[str, Any], str, list[float]]] = {
    "gamma": ("x", {}, "sd", [0.5, 1, 1.4, 2.5]),
    "reverting": ("exp(x)", {"days": 10}, "sd", [0.2, 0.6, 0.9, 1.3]),
    "walk": ("exp(x)", {"every": 1, "filtered": True}, "sd", [0.05, 0.2, 0.3, 0.5]),
    "superspreading": ("x", {"infectious": "I"}, "dispersion", [0.5, 0.1, 0.02]),
}


def noisy_seir(kind: str, seeds: int) -> lp.Model:
    """Return an SEIR model with this kind of noise in transmission, which starts with `seeds` people in E and in I."""
    factor, keys, size, values = NOISES[kind]
    return lp.Model(
        population=200_000,
        flows={"S -> E": f"0.3 * {factor} * I / N", "E -> I": 0.3, "I -> R": 0.25},
        initial={"E": seeds, "I": seeds},
        effects={"x": {"kind": kind, size: values[0], **keys}},
        observe={"cases": {"distribution": "negative_binomial", "flow": "E -> I", "reporting": 0.5, "size": 20}},
    )


def errors(model: lp.Model, params: dict[str, float], samples: int, particles: int) -> dict[str, Any]:
    """Return the mean error of `moments` over simulated epidemics, and whether it warned of too much noise."""
    epidemics, found = model.simulate(params, 80, samples=samples, seed=1), []
    with warnings.catch_warnings(record=True, action="always") as warned:
        for replicate in range(samples):
            counts = epidemics.isel(replicate=replicate)
            exact = model.particle_log_likelihood(counts, params, particles, seed=replicate)
            found.append(model.log_likelihood(counts, params) - exact)
    return {
        "error": np.mean(found),
        "standard error": np.std(found, ddof=1) / np.sqrt(samples),
        "warned": any("the filter can follow" in str(warning.message) for warning in warned),
    }


def main(arguments: Sequence[str] | None = None) -> pd.DataFrame:
    options = parse_options(__file__, __doc__, arguments)
    samples, particles = (2, 500) if options.quick else (10, 4000)
    rows = {}
    for kind, (_, _, size, values) in NOISES.items():
        for seeds in (400, 10) if kind == "superspreading" else (400,):
            model = noisy_seir(kind, seeds)
            for value in values[-1:] if options.quick else values:
                found = errors(model, {f"x_{size}": value}, samples, particles)
                rows[kind, f"{size} = {value}", seeds] = found
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["kind", "size", "infectious at the start"])
    table.to_csv(options.out / "errors.csv")
    show(table)
    return table


if __name__ == "__main__":
    main()
