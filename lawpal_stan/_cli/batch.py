"""`lawpal batch`: one fit for each region of a file."""

from pathlib import Path
from typing import Annotated

import typer

import lawpal_stan as lp
from lawpal_stan._cli.count_options import CountFile, CountOptions, with_count_options
from lawpal_stan._cli.inputs import Likelihood, ModelName, StrataColumn, load_model
from lawpal_stan._cli.sampler_options import SamplerOptions, with_sampler_options
from lawpal_stan.output import say

_ANY_POPULATION = 10**9  # lets a ready-made model be built, until each region gives it its own


@with_count_options
@with_sampler_options
def batch(
    model: ModelName,
    data: CountFile,
    by: Annotated[str, typer.Option(metavar="COLUMN", help="The column that names each row's region.")],
    sampling: SamplerOptions,
    reading: CountOptions,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for all results.")] = Path("lawpal-batch"),
    population: Annotated[
        str | None, typer.Option(metavar="COLUMN|N", help="The column of each region's population, or one for all.")
    ] = None,
    likelihood: Likelihood = None,
    strata_column: StrataColumn = None,
    workers: Annotated[int | None, typer.Option(metavar="N", help="Fits at a time.  [default: one a core]")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = None,
    time_limit: Annotated[float | None, typer.Option(metavar="SECONDS", help="Stop a region after so long.")] = None,
    no_report: Annotated[bool, typer.Option("--no-report", help="Write no report for each region.")] = False,
    seed: Annotated[
        int | None, typer.Option(metavar="N", help="With a region's name, it decides the draws.  [default: 0]")
    ] = None,
) -> None:
    """Fit a model to each region, skipping those that are finished. Exits with 1 if any failed or timed out."""
    number = population.replace("_", "") if population else ""
    table = lp.batch(
        load_model(model, likelihood=likelihood, usual_population=_ANY_POPULATION if population else 0),
        data,
        out,
        by=by,
        population=int(number) if number.isdecimal() else population or None,
        reading=reading | ({"by": strata_column} if strata_column else {}),
        seed=seed,
        report=not no_report,
        workers=workers,
        scheduler=scheduler,
        time_limit=time_limit,
        **sampling,
    )
    unfinished = table[table["status"].isin(["failed", "timed out"])]
    for region, message in unfinished["message"].head(10).items():
        say(f"{region}: {message}")
    say(f"Wrote {out / 'summary.csv'} and {out / 'index.html'}")
    outcomes = table.assign(verdict=table["verdict"].where(table["verdict"].notna(), table["status"]))
    means = [column for column in table if column.endswith(" mean")]
    shown = outcomes[["verdict", *means]].rename(columns=lambda column: column.removesuffix(" mean"), index=_printable)
    print(shown.to_string(float_format="{:.4g}".format, na_rep=""))
    if len(unfinished):
        raise typer.Exit(1)


def _printable(name: str) -> str:
    return "".join(character if character.isprintable() else "?" for character in name)
