"""How long a forecaster's week takes for all of FluSight's states: to update a fit, forecast, and write the file.

    python workflows/benchmarks/weekly_update.py SEASON

It times the season's last round, whose series are the longest: in Python, and as the two commands, start-up included.
"""

import argparse
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd
from _commands import run_lawpal

import lawpal_stan as lp

sys.path.insert(0, str(Path(__file__).parents[1]))
from _shared import timed

READING = {"count": "value", "date": "date", "by": "location", "dates_mark": "last"}
FLAGS = ["--count", "value", "--date", "date", "--by", "location", "--dates-mark", "last"]  # the same, for a command


def print_times(name: str, work: Callable[[], object]) -> None:
    """Call `work`, and print its row of the table."""
    started = time.perf_counter()
    _, cpu = timed(work)
    print(f"| {name} | {time.perf_counter() - started:.1f} | {cpu:.1f} |", flush=True)


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("season", type=Path, metavar="SEASON", help="a folder as for flusight.py, with its tasks.json")
    season = parser.parse_args(arguments).season
    states = pd.read_csv(season / "locations.csv", dtype={"location": str}).query("location != 'US'")
    table = pd.read_csv(season / "vintages.csv", dtype={"location": str}).query("location != 'US'")
    model = lp.models.get(
        "seasonal_respiratory", population=states["population"].tolist(), strata={"names": states["location"].tolist()}
    )
    warnings.simplefilter("ignore", lp.LawpalWarning)
    week_before = sorted(set(table["as_of"]))[-2]
    fit = model.fit(model.read(table, as_of=week_before, **READING), seed=1, method="laplace", chains=1, draws=100)

    with tempfile.TemporaryDirectory() as name:
        folder, tasks = Path(name), season / "tasks.json"
        saved, counts = folder / "fit.nc", folder / "vintages.csv"
        fit.save(saved)
        table.to_csv(counts, index=False)

        def in_python() -> None:
            updated = lp.load(saved).update(model.read(counts, **READING), refit=True, progress=False)
            submission = lp.forecasts.hub_table(updated.forecast(4, samples=1000), tasks=tasks)
            lp.forecasts.write_submission(submission, folder, "lawpal-sirs")

        def by_command() -> None:
            run_lawpal("update", saved, counts, "--refit", *FLAGS)
            options = ["--periods", 4, "--samples", 1000, "--model-id", "lawpal-sirs", "--out", folder]
            run_lawpal("forecast", saved, "--tasks", tasks, *options)

        print("| way | wall seconds | CPU seconds |\n| --- | --- | --- |")
        print_times("Python", in_python)
        print_times("lawpal update, lawpal forecast", by_command)


if __name__ == "__main__":
    main()
