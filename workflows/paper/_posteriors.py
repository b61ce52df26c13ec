"""What the scripts on the exact posterior share: tables and histograms of several posteriors, and costs of a step."""

import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import lawpal_stan as lp

Result = TypeVar("Result")

COLOURS = {"exact": "#8A939B", "published": "#D55E00", "bounded": "#E69F00", "moments": "#0072B2"}
QUICK = {"chains": 2, "draws": 50, "warmup": 30, "engine": "embedded"}


def timed_in_process(work: Callable[..., Result], *arguments: Any, **options: Any) -> tuple[Result, float]:
    """Call `work`, and return its result and its CPU seconds, without those of any child process."""
    started = time.process_time()
    return work(*arguments, **options), time.process_time() - started


def metropolis_steps(fit: lp.Fit) -> int:
    """Return the number of steps that the fit's chains took in all, warm-up included."""
    sizes, attrs = fit.idata["posterior"].sizes, fit.idata.attrs
    return int(sizes["chain"] * (sizes["draw"] + attrs["warmup"]) * attrs["thin"])


def particle_seconds(model: lp.Model, data: Any, params: Mapping[str, Any], runs: int) -> float:
    """Return the CPU time of a particle filter with 1,000 particles, as the median of some runs.

    Each call also reads the data. That is nearly all that a call with 2 particles does, so its time is subtracted.
    """

    def median_seconds(particles: int) -> float:
        work = model.particle_log_likelihood
        return float(np.median([timed_in_process(work, data, params, particles, seed)[1] for seed in range(runs)]))

    return median_seconds(1000) - median_seconds(2)


def moments_table(fits: Mapping[str, lp.Fit]) -> pd.DataFrame:
    """Tabulate each parameter's mean and standard deviation under each likelihood."""
    columns = {}
    for name, fit in fits.items():
        summary = fit.summary(fit.model.parameters)
        columns[name] = summary["mean"].map("{:.4g}".format) + summary["sd"].map(" ({:.2g})".format)
    return pd.DataFrame(columns).rename_axis("parameter")


def distances(fits: Mapping[str, lp.Fit]) -> pd.DataFrame:
    """Tabulate how far each posterior's worst parameters are from the exact ones, and how well its chains mixed."""
    exact, rows = fits["exact"].summary(fits["exact"].model.parameters), {}
    for name, fit in fits.items():
        own, diagnosis = fit.summary(fit.model.parameters), fit.diagnose()
        rows[name] = {
            "worst mean, in exact sds": ((own["mean"] - exact["mean"]) / exact["sd"]).abs().max(),
            "least sd ratio": (own["sd"] / exact["sd"]).min(),
            "R-hat": diagnosis.r_hat,
            "bulk ESS": f"{diagnosis.ess_bulk:.0f}",
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("likelihood")


def save_histograms(fits: Mapping[str, lp.Fit], columns: int, path: Path) -> None:
    """Save a figure with a panel for each parameter, in which the exact posterior is filled and the rest outlined."""
    names = fits["exact"].model.parameters
    rows = len(names) // columns
    figure, axes = plt.subplots(rows, columns, figsize=(9, 1.9 * rows + 0.4), layout="constrained")
    for ax, name in zip(axes.flat, names, strict=True):
        draws = {likelihood: fit.idata["posterior"][name].to_numpy().ravel() for likelihood, fit in fits.items()}
        ends = np.array([np.quantile(own, [0.002, 0.998]) for own in draws.values()])
        for likelihood, own in draws.items():
            style = {"histtype": "stepfilled", "alpha": 0.5} if likelihood == "exact" else {"histtype": "step"}
            ax.hist(
                own,
                35,
                range=(ends.min(), ends.max()),
                density=True,
                color=COLOURS[likelihood],
                label=likelihood,
                **style,
            )
        ax.set(xlabel=name, yticks=[])
        ax.locator_params(axis="x", nbins=3)
        ax.spines[["top", "right", "left"]].set_visible(False)
    figure.legend(*axes.flat[0].get_legend_handles_labels(), loc="outside upper right", ncols=4, frameon=False)
    figure.savefig(path, dpi=110)
    plt.close(figure)
