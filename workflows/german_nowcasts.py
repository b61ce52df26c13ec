"""Score nowcasts of Covid-19 admissions in Germany as its nowcast hub did, and ask whether an epidemic model helps.

    python workflows/german_nowcasts.py [--holidays | --epidemic]

On each of 159 days, the seven-day sums that end 0 to 28 days earlier are nowcast from the reports up to that day. The
weighted interval score (WIS) is twice the mean pinball loss over the hub's seven quantiles.

LAWPAL_DATA must hold the folder "nowcast". Its triangle.csv is from the repository epinowcast/baselinenowcast. Its
truth.csv, known_7day.csv and excluded.csv are from dwolffram/hospitalization-nowcast-hub-evaluation, which goes with
Wolffram et al. (2023), doi:10.1371/journal.pcbi.1011394.
"""

import argparse
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from _shared import data_path, parse_options, show, timed

import lawpal_stan as lp

LEVELS = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
QUANTILES = [f"{100 * level:g}%" for level in LEVELS]
DAYS = pd.date_range("2021-11-22", "2022-04-29")
MAX_DELAY, OLDEST_HORIZON, NATION = 40, 28, "00+"
TARGET = ["stratum", "origin", "age"]
# Those that the whole of Germany keeps.
HOLIDAYS = ["2021-10-03", "2021-12-25", "2021-12-26", "2022-01-01", "2022-04-15", "2022-04-18", "2022-05-01"]
# The epidemic model is tried on every 16th day, which visits each weekday, for the largest series and for the smallest.
EPIDEMIC_EVERY, EPIDEMIC_GROUPS, EPIDEMIC_DAYS = 16, (NATION, "05-14"), 200


def main(arguments: Sequence[str] | None = None) -> pd.DataFrame:
    def add_more(parser: argparse.ArgumentParser) -> None:
        parser.add_argument("--holidays", action="store_true", help="name the national holidays")
        parser.add_argument("--epidemic", action="store_true", help="compare fit.nowcast with lp.nowcast, on ten days")

    options = parse_options(__file__, __doc__, arguments, add_more)
    triangle = pd.read_csv(data_path("nowcast/triangle.csv"))
    days = DAYS[[80]] if options.quick else DAYS[::EPIDEMIC_EVERY] if options.epidemic else DAYS
    if options.epidemic:
        quantiles = {
            f"{group}, {name}": table
            for group in EPIDEMIC_GROUPS[: 1 if options.quick else None]
            for name, table in with_and_without_epidemic(triangle, group, days).items()
        }
    else:
        is_nation = triangle["age_group"] == NATION
        quantiles = {"National, uncorrected": uncorrected()}
        for name, rows in (("National", is_nation), ("By age", ~is_nation)):
            quantiles[name], seconds = timed(lambda rows=rows: nowcasts(triangle[rows], days, options.holidays))
            print(f"{name}: {seconds:.0f} s for {len(days)} days")
    scores = pd.concat({name: scored(table) for name, table in quantiles.items()}, names=["nowcasts"])
    scores.to_csv(options.out / "scores.csv")
    by_name = scores.groupby("nowcasts", sort=False)
    show(summary := by_name.mean().assign(targets=by_name.size()), digits=3)
    return summary


def nowcasts(triangle: pd.DataFrame, days: pd.DatetimeIndex, with_holidays: bool) -> pd.DataFrame:
    """Return the quantiles of each day's nowcasts, which see only what had been reported by that day."""
    holidays = HOLIDAYS if with_holidays else ()
    return lp.nowcasts.backtest(
        triangle, MAX_DELAY, days, window=7, levels=LEVELS, seed=1, holidays=holidays, by="age_group"
    )


def uncorrected() -> pd.DataFrame:
    """Return the national sums as they were published, as every quantile. The hub's paper scores them 1,167.15."""
    known = pd.read_csv(data_path("nowcast/known_7day.csv"), parse_dates=["forecast_date"])
    known = known[known["age_group"] == NATION].rename(columns={"age_group": "stratum", "forecast_date": "origin"})
    table = known.melt(["stratum", "origin"], var_name="age")
    return table.assign(age=table["age"].str[1:].astype(int), **dict.fromkeys(QUANTILES, table["value"]))


def with_and_without_epidemic(triangle: pd.DataFrame, group: str, days: pd.DatetimeIndex) -> dict[str, pd.DataFrame]:
    """Fit a renewal model on each day, and return the quantiles of its nowcasts and of those that use no model."""
    model = lp.models.renewal("gamma(mean=4.7, sd=2.9)")
    model = model.replace(observe={"cases": model.to_dict()["observe"]["cases"] | {"revised": MAX_DELAY}})
    tables: dict[str, list[pd.DataFrame]] = {"with the epidemic": [], "without": []}
    for day in days:
        reading = {"where": {"age_group": group}, "as_of": day, "start": day - pd.Timedelta(days=EPIDEMIC_DAYS)}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The fit", lp.LawpalWarning)  # The scores judge these rough fits.
            fit = model.fit(model.read(triangle, **reading), 1, method="laplace", chains=1, draws=200, progress=False)
            both = fit.nowcast(), lp.nowcast(triangle, MAX_DELAY, seed=1, **reading)
        for made, draws in zip(tables.values(), both, strict=True):
            table = lp.nowcasts.quantiles(draws, LEVELS, window=7).astype(float)
            made.append(table.assign(stratum=group, origin=day, age=(day - table.index).days))
    return {name: pd.concat(made) for name, made in tables.items()}


def scored(quantiles: pd.DataFrame) -> pd.DataFrame:
    """Score the hub's targets against the sums as they stood 40 days after their last day."""
    truth = pd.read_csv(data_path("nowcast/truth.csv"), parse_dates=["date"]).set_index(["age_group", "date"])["day40"]
    excluded = pd.read_csv(data_path("nowcast/excluded.csv"), parse_dates=["forecast_date"])
    table = quantiles[quantiles["age"] <= OLDEST_HORIZON].set_index(TARGET)[QUANTILES]
    table = table[~table.index.isin(pd.MultiIndex.from_frame(excluded))]
    strata, origins, ages = (table.index.get_level_values(name) for name in TARGET)
    observed = truth[list(zip(strata, origins - pd.to_timedelta(ages, "D"), strict=True))].to_numpy()
    errors = observed[:, None] - table.to_numpy()
    scores = {
        "wis": 2 * np.maximum(errors * LEVELS, errors * (LEVELS - 1)).mean(axis=1),
        "cover_50": (table["25%"] <= observed) & (observed <= table["75%"]),
        "cover_95": (table["2.5%"] <= observed) & (observed <= table["97.5%"]),
    }
    return pd.DataFrame(scores, table.index)


if __name__ == "__main__":
    main()
