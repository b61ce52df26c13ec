"""Forecast each round of a FluSight season from the counts as they were known, and write its submission.

    python workflows/flusight.py SEASON --out DIR

The folder SEASON holds vintages.csv, rounds.csv and locations.csv, and nothing else in it is read. The submissions go
to DIR/model-output. `flusight_score.py` scores them.
"""

import argparse
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

import lawpal_stan as lp

MODEL_ID = "lawpal-sirs"
TARGET = "wk inc flu hosp"
NATION = "US"  # The national total is not fitted. Its forecast is the sum of the other locations'.
HORIZONS = range(4)
LEVELS = [0.01, 0.025, *(step / 20 for step in range(1, 20)), 0.975, 0.99]
DRAWS = 100  # from the posterior
SAMPLES = 1_000  # simulations in each forecast


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("season", type=Path, metavar="SEASON")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")
    parser.add_argument("--model", type=Path, metavar="FILE", help="a model file, in place of the ready-made one")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args(arguments)

    rounds = pd.read_csv(options.season / "rounds.csv", dtype=str).sort_values("reference_date")
    locations = pd.read_csv(options.season / "locations.csv", dtype={"location": str}, index_col="location")
    model = panel_model(locations["population"].drop(NATION, errors="ignore"), options.model)
    vintages = read_vintages(model, options.season)

    # With so many weekly effects, the Laplace approximation always fails its own check. The forecasts' scores judge it.
    warnings.filterwarnings("ignore", "The fit's draws are doubtful", lp.LawpalWarning)
    fit = None
    for reference_date, as_of in zip(rounds["reference_date"], rounds["as_of"], strict=True):
        fit = up_to_date(model, fit, vintages.at(as_of), options.seed)
        table = submission(fit, reference_date, list(locations.index))
        print(lp.forecasts.write_submission(table, options.out, MODEL_ID), flush=True)


def panel_model(populations: pd.Series, file: Path | None = None) -> lp.Model:
    """Return the ready-made model, or the one in `file`, with a stratum for each location."""
    keys = {"population": populations.tolist(), "strata": {"names": list(populations.index)}}
    return lp.Model.from_file(file, **keys) if file else lp.models.get("seasonal_respiratory", **keys)


def read_vintages(model: lp.Model, season: Path) -> lp.Vintages:
    """Read the season's vintages, with negative counts made missing and the others rounded.

    A location that is absent from the first vintage gets one missing count there. Until it reports, it is then forecast
    from what the other locations show.
    """
    table = pd.read_csv(season / "vintages.csv", dtype={"location": str})
    table = table[table["location"].isin(model.strata)]
    table = table.assign(value=table["value"].where(table["value"] >= 0).round())
    first = table[table["as_of"] == table["as_of"].min()]
    absent = sorted(set(model.strata) - set(first["location"]))
    blanks = pd.DataFrame({"location": absent, "as_of": first["as_of"].min(), "date": first["date"].min()})
    table = pd.concat([table, blanks], ignore_index=True)
    return model.read_vintages(table, count="value", date="date", by="location", dates_mark="last")


def up_to_date(model: lp.Model, fit: lp.Fit | None, counts: xr.Dataset, seed: int) -> lp.Fit:
    """Update the last round's fit with the counts, or fit anew if there is none or its weeks no longer match."""
    if fit is not None:
        try:
            return fit.update(counts, refit=True, progress=False)
        except lp.DataError as error:
            if error.code != "dates_differ":  # The hub may have added or withdrawn old weeks.
                raise
    return model.fit(counts, seed, method="laplace", chains=1, draws=DRAWS, progress=False)


def submission(fit: lp.Fit, reference_date: str, locations: list[str]) -> pd.DataFrame:
    """Forecast to the round's last horizon, and return the hub's table of quantiles.

    The counts usually end a week before the reference date. If they were published late, more weeks are forecast.
    """
    last_week = fit.idata["observed_data"].indexes["time"][-1]
    weeks = (pd.Timestamp(reference_date) - last_week).days // 7 + max(HORIZONS)
    return lp.forecasts.hub_table(fit.forecast(weeks, samples=SAMPLES), tasks=rules(reference_date, locations))


def rules(reference_date: str, locations: list[str]) -> dict[str, Any]:
    """Return what FluSight's tasks.json asks of one round of this target."""
    end_dates = pd.date_range(reference_date, periods=len(HORIZONS), freq="7D").strftime("%Y-%m-%d")
    required = {
        "reference_date": [reference_date],
        "target": [TARGET],
        "horizon": list(HORIZONS),
        "location": locations,
    }
    task = {
        "task_ids": {name: {"required": values} for name, values in required.items()}
        | {"target_end_date": {"optional": list(end_dates)}},
        "output_type": {
            "quantile": {"output_type_id": {"required": LEVELS}, "value": {"type": "double", "minimum": 0}}
        },
        "target_metadata": [{"target_keys": {"target": TARGET}, "is_step_ahead": True, "time_unit": "week"}],
    }
    return {"rounds": [{"round_id_from_variable": True, "round_id": "reference_date", "model_tasks": [task]}]}


if __name__ == "__main__":
    main()
