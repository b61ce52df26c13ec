"""`lawpal stan`: show a model's Stan program, or the data that it takes."""

import json
from typing import Annotated

import typer

import lawpal_stan as lp
from lawpal_stan._cli.count_options import CountOptions, with_data_options
from lawpal_stan._cli.inputs import Likelihood, ModelName, Population, StrataColumn, load_model, read_for
from lawpal_stan.output import say


@with_data_options
def stan(
    model: ModelName,
    reading: CountOptions,
    data: Annotated[
        str | None,
        typer.Option(
            "--data", metavar="DATA", help="Instead, print the program's data for this file of counts, as JSON."
        ),
    ] = None,
    population: Population = None,
    likelihood: Likelihood = None,
    strata_column: StrataColumn = None,
) -> None:
    """Print a model's Stan program."""
    if data is not None:
        chosen = load_model(model, population, likelihood)
        print(json.dumps(chosen.stan_data(read_for(chosen, data, reading, strata_column))), flush=True)
        return
    if reading or strata_column:
        raise lp.LawpalError("The flags for reading counts need a file. Add --data DATA.")
    # The program takes the population as data, so any number will do for a ready-made model that lacks one.
    print(load_model(model, population, likelihood, usual_population=10**6).stan_code().rstrip(), flush=True)
    say(f"Compile it with --include-paths={lp.stan_include_path()}")
