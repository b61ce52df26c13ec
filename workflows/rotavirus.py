"""Rotavirus in three age groups in Germany, over 416 weeks, beside Hao, Abkemeier and Ionides (2024).

The model is maximised from the priors of rotavirus.toml alone, and the particle filter gives the exact likelihood both
there and at the published estimates, which took iterated filtering with 50,000 particles on 36 cores. It writes
maxima.csv.

The data are those of the Robert Koch Institute, from Stocks, Britton and Höhle. rotavirus_germany.txt is the file
RealDataExperiments/rotavirus/data/real_rotavirus_metadata.txt in the repository LorenzoRimella/PAL. Put it in the
folder LAWPAL_DATA.
"""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from _shared import data_path, exact_log_likelihood, parse_options, show

import lawpal_stan as lp

PUBLISHED = {
    "beta": [12.77, 0.260, 0.287],
    "amplitude": 0.157,
    "phase": 0.27,
    "sigma": 0.0206,
    "noise_sd": (1.75 / 16.8) ** 0.5,  # One step's gamma noise has the shape 16.8, which is 1.75 / sd².
}
PUBLISHED_LOG_LIKELIHOOD = -6876.9


def germany(path: Path) -> tuple[lp.Model, xr.Dataset]:
    """Return the model, and its weekly counts in the three age groups."""
    model = lp.Model.from_file(Path(__file__).with_suffix(".toml"))
    counts = pd.read_csv(path, sep=" ").set_index("time").set_axis([f"cases[{age}]" for age in model.strata], axis=1)
    return model, model.read(counts.rename_axis("week"), period_days=7)


def scored(model: lp.Model, data: xr.Dataset, params: dict[str, Any], particles: int) -> dict[str, float]:
    """Return the parameters with their log-likelihood, under `moments` and by the particle filter."""
    exact, error = exact_log_likelihood(model, data, params, particles, runs=2)
    betas = {f"beta[{age}]": beta for age, beta in zip(model.strata, params["beta"], strict=True)}
    others = {name: params[name] for name in PUBLISHED if name != "beta"}
    return betas | others | {"moments": model.log_likelihood(data, params), "particles": exact, "its error": error}


def main(arguments: Sequence[str] | None = None) -> pd.DataFrame:
    options = parse_options(__file__, __doc__, arguments)
    model, data = germany(data_path("rotavirus_germany.txt"))
    began = time.process_time()
    maximum = model.maximize(data, starts=1 if options.quick else 16)
    print(f"Maximising took {time.process_time() - began:.1f} CPU seconds.\n")

    particles = 50 if options.quick else 1000
    estimates = {"ours": maximum.params, "published": PUBLISHED}
    table = pd.DataFrame({name: scored(model, data, params, particles) for name, params in estimates.items()})
    show(table.rename_axis("estimates"), digits=4)
    print(f"The published log-likelihood is {PUBLISHED_LOG_LIKELIHOOD}, with a standard error of 10.")
    table.to_csv(options.out / "maxima.csv")
    return table


if __name__ == "__main__":
    main()
