"""The report's tables. Each estimate is rounded to the digits that its uncertainty supports."""

import numpy as np
import pandas as pd
import xarray as xr

from lawpal_stan._base.display import figure
from lawpal_stan._posterior.posterior import Posterior
from lawpal_stan._views.report.blocks import Table, rounded

# These limits are judgements, which keep each table to about one screen.
_MOST_STRATA = 10  # in the table of those predicted worst
_MOST_OUTLIERS = 20
_MOST_LISTED = 24  # values of one parameter; more are summed up in a single row


def estimates(posterior: Posterior) -> tuple[Table, Table]:
    """Return two tables of the parameters.

    The first has a row for each value. The second has a row for each parameter with too many values for that, such as
    one for each of 70 towns, and sums up their posterior means.
    """
    priors = posterior.problem.layout.priors
    groups: dict[str, dict[str, np.ndarray]] = {}  # for each parameter, the draws of each of its values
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
    listed = _table(single, "Parameter", ["Prior", "Mean", "SD", "90% interval", "R-hat", "Effective draws"])
    summed = _table(
        many, "Parameter", ["Prior", "Values", "Median", "Range", "Highest R-hat", "Fewest effective draws"]
    )
    if "origin" in posterior.idata.attrs:  # The draws are not from chains, so the last two columns would mean nothing.
        return Table(listed.cells.iloc[:, :-2]), Table(summed.cells.iloc[:, :-2])
    return listed, summed


def _described(draws: np.ndarray) -> tuple[str, str, str]:
    """Write the mean, the standard deviation and the 90% interval of the draws."""
    with np.errstate(all="ignore"):
        mean, sd = draws.mean(), draws.std()
        low, high = np.quantile(draws, [0.05, 0.95])
        # A long tail inflates the standard deviation, and would take needed digits from the interval.
        spread = min(sd, _spread_of_interval(low, high))
    return rounded(mean, spread), rounded(sd, spread), f"{rounded(low, spread)} to {rounded(high, spread)}"


def _spread_of_interval(low: float, high: float) -> float:
    """Estimate a standard deviation roughly from a 90% interval, which spans 3.3 of them for a normal distribution."""
    return (high - low) / 3


def reproduction(numbers: xr.Dataset) -> Table:
    """Tabulate R₀, the latest Rₜ, the infections so far and the attack rate."""
    if "R0_yearly_mean" in numbers:
        quantities = {"R₀ on the first day": numbers["R0"], "R₀, the mean over a year": numbers["R0_yearly_mean"]}
    else:
        quantities = {"R₀": numbers["R0"]}
    quantities |= {
        "Rₜ in the last period": numbers["Rt"].isel(time=-1),
        "Infections so far, reported or not": numbers["total_infections"],
        "Attack rate (%)": 100 * numbers["attack_rate"],
    }
    rows = {}
    for name, draws in quantities.items():
        low, median, high = np.quantile(draws, [0.05, 0.5, 0.95])
        spread = _spread_of_interval(low, high)
        rows[name] = rounded(median, spread), f"{rounded(low, spread)} to {rounded(high, spread)}"
    return _table(rows, "Quantity", ["Median", "90% interval"])


def roughness(posterior: Posterior) -> Table:
    """Tabulate how noisy each stream's counts are, beside how noisy the predictions are."""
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
    """Tabulate the most surprising outliers, in order of time."""
    every = posterior.outliers.table
    rows = {
        str(row.Index): (figure(row.observed), figure(row.predicted), f"{figure(row.lower)} to {figure(row.upper)}")
        for row in every.nsmallest(_MOST_OUTLIERS, "chance").sort_values("end").itertuples()
    }
    heading = "Outlier" if len(rows) == len(every) else f"The {len(rows)} worst of {len(every):,} outliers"
    return _table(rows, heading, ["Observed", "Predicted", "90% interval"])


def worst_strata(posterior: Posterior) -> Table:
    """Tabulate the strata whose one-step residuals have the largest root mean square, over all streams."""
    model = posterior.model
    by_stratum = [not stream.total for stream in model.streams]
    scores = posterior.one_step.scores[:, by_stratum].reshape(-1, model.n_strata)
    table = pd.DataFrame(scores, columns=model.strata.names if model.strata else None).dropna(axis="columns", how="all")
    root_mean_square = (table**2).mean() ** 0.5
    rows = {
        str(name): (f"{table[name].count():,}", f"{table[name].mean():+.2f}", f"{size:.2f}")
        for name, size in root_mean_square.nlargest(_MOST_STRATA).items()
    }
    return _table(rows, "Stratum", ["Counts", "Mean residual", "Root mean square"])


def _table(rows: dict[str, tuple], heading: str, columns: list[str]) -> Table:
    """Make a table from the cells of each named row. `heading` stands above the rows' names."""
    return Table(pd.DataFrame(list(rows.values()), pd.Index(list(rows), name=heading), columns))
