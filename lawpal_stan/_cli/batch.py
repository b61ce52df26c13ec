"""`lawpal batch`: one fit for each region of a file."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import lawpal_stan as lp
from lawpal_stan._cli.count_options import CountFile, CountOptions, with_data_options
from lawpal_stan._cli.inputs import Likelihood, ModelName, StrataColumn, load_model, with_side_files
from lawpal_stan._cli.sampler_options import SamplerOptions, with_sampler_options
from lawpal_stan.output import say

if TYPE_CHECKING:
    import pandas as pd

# A ready-made model cannot be built without a population. This one stands in until each region's own replaces it.
_ANY_POPULATION = 10**9
_MOST_FAILURES_PRINTED = 10  # The index page lists them all.


@with_data_options
@with_sampler_options
def batch(
    model: ModelName,
    data: CountFile,
    by: Annotated[str, typer.Option(metavar="COLUMN", help="The column that names each row's region.")],
    sampling: SamplerOptions,
    reading: CountOptions,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for all results.")] = Path("lawpal-batch"),
    population: Annotated[
        str | None,
        typer.Option(metavar="COLUMN|N", help="The column that holds each region's population, or one number for all."),
    ] = None,
    likelihood: Likelihood = None,
    strata_column: StrataColumn = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="How many fits to run at a time.  [default: one for each core]")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run the fits on the Dask cluster at this address.")
    ] = None,
    time_limit: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="Stop any fit that takes longer than this.")
    ] = None,
    no_report: Annotated[bool, typer.Option("--no-report", help="Do not write the regions' reports.")] = False,
    seed: Annotated[
        int | None, typer.Option(metavar="N", help="The same seed gives each region the same draws.  [default: 0]")
    ] = None,
) -> None:
    """Fit a model to each region of a file.

    To resume a batch that was stopped, run the same command again: regions that are finished are skipped. The exit
    status is 1 if any region failed or timed out.
    """
    table = lp.batch(
        load_model(model, likelihood=likelihood, usual_population=_ANY_POPULATION if population else 0),
        data,
        out,
        by=by,
        population=_number_or_column(population),
        reading=with_side_files(reading) | ({"by": strata_column} if strata_column else {}),
        seed=seed,
        report=not no_report,
        workers=workers,
        scheduler=scheduler,
        time_limit=time_limit,
        **sampling,
    )
    say(f"Wrote {out / 'summary.csv'} and {out / 'index.html'}")
    means = {column: column.removesuffix(" mean") for column in table if column.endswith(" mean")}
    show_regions(table, means)


def show_regions(table: pd.DataFrame, columns: dict[str, str]) -> None:
    """Print each region's verdict, and these columns of a batch's table under new names. Exit with 1 if any failed."""
    unfinished = table[table["status"].isin(["failed", "timed out"])]
    for region, message in unfinished["message"].head(_MOST_FAILURES_PRINTED).items():
        say(f"{region}: {message}")
    # A region that was not fitted has no verdict, so its status is shown instead.
    outcomes = table.assign(verdict=table["verdict"].where(table["verdict"].notna(), table["status"]))
    shown = outcomes[["verdict", *columns]].rename(columns=columns, index=_printable)
    print(shown.to_string(float_format="{:.4g}".format, na_rep=""))
    if len(unfinished):
        raise typer.Exit(1)


def _number_or_column(population: str | None) -> int | str | None:
    """Read --population as a number if it is one, such as 80_000, and otherwise as the name of a column."""
    if not population:
        return None
    digits = population.replace("_", "")
    return int(digits) if digits.isdecimal() else population


def _printable(name: str) -> str:
    """Replace the characters of a region's name that could send codes to the terminal."""
    return "".join(character if character.isprintable() else "?" for character in name)
