"""What the worked examples share: fitting the model file beside the script, and printing tables of estimates."""

import argparse
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd
import xarray as xr

import lawpal_stan as lp

sys.path.append(str(Path(__file__).parents[1]))
from _shared import parse_options as parse_options  # The examples take it from here, since only this sets the path.
from _shared import show

QUICK = {"chains": 1, "warmup": 20, "draws": 10}


def example_model(script: str) -> lp.Model:
    """Read the model file that has the script's name."""
    return lp.Model.from_file(Path(script).with_suffix(".toml"))


def fit_example(script: str, data: Any, options: argparse.Namespace) -> lp.Fit:
    """Fit with the sampler's defaults, print the summary, and save the fit and its figure."""
    fit = example_model(script).fit(data, seed=1, **(QUICK if options.quick else {}))
    fit.save(options.out / "fit.nc")
    figure = fit.plot_reproduction()
    figure.savefig(options.out / "reproduction.png", dpi=100)
    plt.close(figure)
    show(fit.summary().map("{:.4g}".format).rename_axis("parameter"))
    return fit


def compare(rows: Mapping[str, tuple[xr.DataArray, str]]) -> None:
    """Print each quantity's median and 90% interval, from its draws, beside what others have published."""
    table = [(name, interval(draws), published) for name, (draws, published) in rows.items()]
    show(pd.DataFrame(table, columns=["quantity", "estimate (90% interval)", "published"]).set_index("quantity"))


def recovered(fit: lp.Fit, truth: Mapping[str, float], others: Mapping[str, tuple[xr.DataArray, float]]) -> None:
    """Print the estimates beside the values that the data were simulated from.

    `others` has the draws and the true value of each quantity that is not a parameter.
    """
    rows = {name: (fit.idata["posterior"][name], value) for name, value in truth.items()} | dict(others)
    table = [(name, *draws.quantile([0.5, 0.05, 0.95]).to_numpy(), value) for name, (draws, value) in rows.items()]
    frame = pd.DataFrame(table, columns=["quantity", "median", "5%", "95%", "truth"]).set_index("quantity")
    show(frame.map(lambda value: f"{value:,.0f}" if value >= 1000 else f"{value:.3g}"))


def interval(draws: xr.DataArray) -> str:
    """Write the median and the 90% interval of draws, which may be numbers or dates."""
    low, median, high = draws.quantile([0.05, 0.5, 0.95]).to_numpy()
    if draws.dtype.kind == "M":
        return "{:%d %B} ({:%d %B} to {:%d %B})".format(*pd.to_datetime([median, low, high]))
    digits = 0 if median > 100 else 2
    return f"{median:,.{digits}f} ({low:,.{digits}f} to {high:,.{digits}f})"
