"""The report's tables, with every number written to the digits that mean something."""

import numpy as np
import pandas as pd
import xarray as xr

from lawpal_stan._base.display import figure
from lawpal_stan._posterior.posterior import Posterior
from lawpal_stan._views.report.blocks import Table, rounded

_MOST_ROWS = 10
_MOST_LISTED = 24  # values of one parameter


def estimates(posterior: Posterior) -> tuple[Table, Table]:
    """A row for each number; and for each parameter with too many for that, a row that sums them up."""
    priors, groups = posterior.problem.layout.priors, dict[str, dict[str, np.ndarray]]()
    for label, draws in posterior.entries().items():
        groups.setdefault(label.partition("[")[0], {})[label] = draws
    single, many = {}, {}
    for name, entries in groups.items():
        prior, mixing = priors.get(name, "derived"), posterior.mixing.reindex(list(entries))
        if len(entries) > _MOST_LISTED:
            low, median, high = map(figure, np.quantile([draws.mean() for draws in entries.values()], [0, 0.5, 1]))
            worst = rounded(mixing["r_hat"].max(), 0.01), rounded(mixing["ess_bulk"].min(), 10)
            many[name] = prior, f"{len(entries):,}", median, f"{low} to {high}", *worst
            continue
        for (label, draws), row in zip(entries.items(), mixing.itertuples(), strict=True):
            single[label] = prior, *_described(draws), rounded(row.r_hat, 0.01), rounded(row.ess_bulk, 10)
    return (
        _table(single, "Parameter", ["Prior", "Mean", "SD", "90% interval", "R-hat", "Effective draws"]),
        _table(many, "Parameter", ["Prior", "Values", "Median", "Range", "Highest R-hat", "Fewest effective draws"]),
    )


def _described(draws: np.ndarray) -> tuple[str, str, str]:
    with np.errstate(all="ignore"):
        values = draws.mean(), draws.std(), *np.quantile(draws, [0.05, 0.95])
        # A long tail inflates the standard deviation, and would take needed digits from the interval.
        spread = min(values[1], (values[3] - values[2]) / 3)
    mean, sd, low, high = (rounded(value, spread) for value in values)
    return mean, sd, f"{low} to {high}"


def reproduction(numbers: xr.Dataset) -> Table:
    seasonal = "R0_yearly_mean" in numbers
    quantities = {
        "R₀ on the first day" if seasonal else "R₀": numbers["R0"],
        **({"R₀, the mean over a year": numbers["R0_yearly_mean"]} if seasonal else {}),
        "Rₜ in the last period": numbers["Rt"].isel(time=-1),
        "Infections so far, reported or not": numbers["total_infections"],
        "Attack rate (%)": 100 * numbers["attack_rate"],
    }
    rows = {}
    for name, draws in quantities.items():
        low, median, high = np.quantile(draws, [0.05, 0.5, 0.95])
        low, median, high = (rounded(value, (high - low) / 3) for value in (low, median, high))
        rows[name] = median, f"{low} to {high}"
    return _table(rows, "Quantity", ["Median", "90% interval"])


def roughness(posterior: Posterior) -> Table:
    rows = {
        str(row.Index): (
            f"{row.observed:.1%}",
            f"{row.predicted:.1%}",
            f"{row.predicted_lb:.1%} to {row.predicted_ub:.1%}",
            f"{row.p_value:.3f}",
            row.verdict,
        )
        for row in posterior.roughness().dropna().itertuples()
    }
    return _table(rows, "Stream", ["Observed roughness", "Predicted", "90% interval", "p-value", "Predictions are"])


def outliers(posterior: Posterior) -> Table:
    every = posterior.outliers.table
    rows = {
        str(row.Index): (figure(row.observed), figure(row.predicted), f"{figure(row.lower)} to {figure(row.upper)}")
        for row in every.nsmallest(2 * _MOST_ROWS, "chance").sort_values("end").itertuples()
    }
    heading = "Outlier" if len(rows) == len(every) else f"The {len(rows)} worst of {len(every):,} outliers"
    return _table(rows, heading, ["Observed", "Predicted", "90% interval"])


def worst_strata(posterior: Posterior) -> Table:
    model = posterior.model
    scores = posterior.one_step.scores[:, [not stream.total for stream in model.streams]].reshape(-1, model.n_strata)
    table = pd.DataFrame(scores, columns=model.strata.names if model.strata else None).dropna(axis="columns", how="all")
    rows = {
        str(name): (f"{table[name].count():,}", f"{table[name].mean():+.2f}", f"{size:.2f}")
        for name, size in ((table**2).mean() ** 0.5).nlargest(_MOST_ROWS).items()
    }
    return _table(rows, "Stratum", ["Counts", "Mean residual", "Root mean square"])


def _table(rows: dict[str, tuple], heading: str, columns: list[str]) -> Table:
    return Table(pd.DataFrame(list(rows.values()), pd.Index(list(rows), name=heading), columns))
