"""The paper's filtering figure: as the population grows, the `published` filter finds each day's reporting probability.

An SEIR epidemic is simulated for three populations, with the same reporting probabilities q₁ … q₁₀₀ in each.
"""

import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

import lawpal_stan as lp

sys.path.insert(0, str(Path(__file__).parents[1]))
from _shared import parse_options, show

POPULATIONS = (1_000, 10_000, 100_000)
DAYS = 100


def filtered(population: int, samples: int) -> xr.Dataset:
    """Simulate and filter epidemics. Return the true `q`, and the filter's `mean` and `sd`, on (replicate, time)."""
    model = lp.Model(
        population=population,
        likelihood="published",
        flows={"S -> E": "0.8 * I / N", "E -> I": 0.1, "I -> R": 0.2},
        initial={"I": "0.01 * N"},
        observe={"cases": {"flow": "E -> I", "reporting": 0.5, "reporting_sd": 0.1}},
    )
    epidemics = model.simulate({}, DAYS, samples=samples, seed=1)  # One seed gives the same q for every population.
    runs = xr.concat([model.filter(epidemics.isel(replicate=at), {}) for at in range(samples)], "replicate")
    result = xr.Dataset({"q": epidemics.reporting, "mean": runs.reporting_mean, "sd": runs.reporting_sd})
    return result.squeeze("stream")


def scores(result: xr.Dataset) -> dict[str, float]:
    """Say how near the filter came to the true reporting probabilities, and how sure it was."""
    error = result["mean"] - result.q
    return {
        "root mean square error of q̄": float(np.sqrt((error**2).mean())),
        "mean s": float(result.sd.mean()),
        "q within the 95% band": float((abs(error) < 1.96 * result.sd).mean()),
    }


def draw(results: dict[int, xr.Dataset]) -> Figure:
    """Draw the first epidemic of each population, in a panel of its own."""
    figure = Figure(figsize=(8, 6), layout="constrained")
    panels = figure.subplots(len(results), sharex=True, sharey=True)
    for axes, (population, result) in zip(panels, results.items(), strict=True):
        first = result.isel(replicate=0)
        band = first["mean"] - 1.96 * first.sd, first["mean"] + 1.96 * first.sd
        axes.fill_between(first.time, *band, alpha=0.25, linewidth=0, label="95% band")
        axes.plot(first.time, first["mean"], linewidth=1, label="filtered mean")
        axes.plot(first.time, first.q, ".", color="black", markersize=4, label="truth")
        axes.set(ylabel="Reporting probability", ylim=(0, 1), xlim=(0, DAYS + 1))
        axes.set_title(f"Population {population:,}", loc="left", fontsize="medium")
    panels[-1].set_xlabel("Day")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False)
    return figure


def main(arguments: Sequence[str] | None = None) -> None:
    options = parse_options(__file__, __doc__, arguments)
    results = {}
    with lp.progress("Filtering", len(POPULATIONS)) as advance:
        for population in POPULATIONS:
            results[population] = filtered(population, samples=3 if options.quick else 100)
            advance()
    draw(results).savefig(options.out / "filtering.png", dpi=100)
    table = pd.DataFrame({population: scores(result) for population, result in results.items()}).T
    show(table.rename_axis("population"), digits=3)


if __name__ == "__main__":
    main()
