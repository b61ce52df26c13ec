"""`lawpal simulate`: epidemics from the stochastic model, as a table that `lawpal fit` can read."""

from __future__ import annotations

import json
import secrets
import sys
import tomllib
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import lawpal_stan as lp
from lawpal_stan._cli.count_options import COVARIATE_FILE, COVARIATES_FIRST_DATE, COVARIATES_OPTION
from lawpal_stan._cli.inputs import ModelName, Population, StrataColumn, load_model
from lawpal_stan._cli.side_files import check_figure_path, covariate_tables
from lawpal_stan.output import save_figure, say, write_csv

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


def simulate(
    model: ModelName,
    periods: Annotated[int, typer.Option(metavar="N", help="How many periods to simulate.")],
    param: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="A parameter's value, such as beta=0.5 or beta=0.4,0.6. Repeatable."),
    ] = None,
    params: Annotated[Path | None, typer.Option(metavar="FILE", help="A TOML file with lines like beta = 0.5.")] = None,
    samples: Annotated[
        int | None, typer.Option(metavar="N", help="How many epidemics to simulate.  [default: 1]")
    ] = None,
    replicates: Annotated[int | None, typer.Option(hidden=True)] = None,  # an older name for --samples
    seed: Annotated[int | None, typer.Option(metavar="N", help="The same seed gives the same epidemics.")] = None,
    population: Population = None,
    start: Annotated[str | None, typer.Option(metavar="DATE", help="The date of the first period.")] = None,
    period_days: Annotated[
        str | None, typer.Option(metavar="DAYS", help="The length of a period, or month, quarter or year.")
    ] = None,
    closed_on: Annotated[
        list[str] | None, typer.Option(metavar="DAYS", help="Days whose cases come in the next count, as in sat,sun.")
    ] = None,
    covariates: Annotated[list[str] | None, typer.Option(metavar="[NAME=]FILE", help=COVARIATE_FILE)] = None,
    covariates_first_date: Annotated[str | None, typer.Option(metavar="DATE", help=COVARIATES_FIRST_DATE)] = None,
    covariates_option: Annotated[
        list[str] | None, typer.Option(metavar="[FILE:]NAME[=VALUE]", help=COVARIATES_OPTION)
    ] = None,
    strata_column: StrataColumn = None,
    hidden: Annotated[bool, typer.Option("--hidden", help="Add a column for each compartment.")] = False,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the CSV here instead of printing it.")] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Also plot the epidemics, as .png, .svg or .pdf.")
    ] = None,
) -> None:
    """Simulate epidemics, and print their counts as CSV."""
    if plot:
        check_figure_path(plot)
    chosen = load_model(model, population)
    values = _values_in(params) | dict(_assignment(text) for text in param or ())
    used_seed = secrets.randbelow(2**31) if seed is None else seed
    given = covariate_tables(covariates, covariates_option, first_date=covariates_first_date, by=strata_column)
    days: Any = int(period_days) if period_days and period_days.removeprefix("-").isdecimal() else period_days
    spellings = {"samples": samples, "replicates": replicates}  # `Model.simulate` takes either, and refuses both.
    how_many = {name: number for name, number in spellings.items() if number is not None}
    simulated = chosen.simulate(
        values,
        periods,
        **how_many,
        seed=used_seed,
        period_days=days,
        start=start,
        covariates=given,
        closed_on=closed_on or (),
    )
    if seed is None:
        say(f"To get this simulation again, add --seed {used_seed}.")
    compartments = chosen.compartments if hidden else ()
    table = _table(chosen, simulated, compartments, monthly=isinstance(days, str))
    write_csv(table, out or sys.stdout, float_format="%.15g")
    if plot:
        save_figure(lp.plots.simulation(simulated, [*chosen.streams, *compartments]), plot)
    sys.stdout.flush()  # If the pipe has been closed, Typer then exits quietly.


def _values_in(path: Path | None) -> dict[str, Any]:
    """Read the parameters' values from the TOML file of --params, if there is one."""
    try:
        return {} if path is None else tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise lp.ModelError(f"--params: cannot read {path} as TOML, with lines like beta = 0.5: {error}") from error


def _assignment(text: str) -> tuple[str, Any]:
    """Read one --param. Its value is a number, numbers with commas between them, or a JSON list such as a matrix."""
    name, _, value = text.partition("=")
    try:
        if "[" in value:
            return name.strip(), json.loads(value)
        numbers = [float(part) for part in value.split(",")]
    except ValueError:
        raise lp.ModelError(f'--param takes NAME=VALUE, as in --param beta=0.5, but got "{text}".') from None
    return name.strip(), numbers[0] if len(numbers) == 1 else numbers


def _table(model: lp.Model, simulated: xr.Dataset, compartments: tuple[str, ...], monthly: bool) -> pd.DataFrame:
    """Lay out a simulation as a table, with a row for each replicate and period.

    There is a column for each stream and covariate, and for each of the given compartments. With strata there is one
    for each stratum, with a name such as `cases[young]`.
    """
    import pandas as pd

    time = simulated.indexes["time"]
    dated = isinstance(time, pd.DatetimeIndex)
    first_stream = next(iter(model.streams))
    days = int(simulated[f"{first_stream}_days"].attrs["period_days"])
    if days > 1 and not dated:
        say(f"Numbered periods do not show their length, so fit these with --period-days {days}, or give a --start.")
    series = {column: _at_window_starts(model, simulated, name, days) for name, column in model.streams.items()}
    for name in _plain_covariates(model, simulated):  # These are daily, so each row takes its first day's value.
        first_days = simulated[name].reindex(covariate_t=range(1, len(time) * days + 1, days))
        series[name] = first_days.rename(covariate_t="time").assign_coords(time=time)
    for name in compartments:
        series[name] = simulated["compartments"].sel(compartment=name)

    columns: dict[str, Any] = {}
    replicates = simulated.sizes["replicate"]
    for name, values in series.items():
        values = values if "replicate" in values.dims else values.expand_dims(replicate=replicates)
        if "stratum" in values.dims:
            columns |= {f"{name}[{each}]": values.sel(stratum=each).to_numpy().ravel() for each in model.strata}
        else:
            columns[name] = values.to_numpy().ravel()
    labels = ["replicate", "date" if dated else "period"]
    table = pd.DataFrame(columns, pd.MultiIndex.from_product([range(1, replicates + 1), time], names=labels))
    has_own_windows = any("window" in stream for stream in model.to_dict()["observe"].values())
    if monthly and not has_own_windows:
        starts = _month_starts(model, simulated)
        table = _by_month(table, starts, [name for name in table if name.partition("[")[0] in model.compartments])
    return table if replicates > 1 else table.droplevel("replicate")


def _plain_covariates(model: lp.Model, simulated: xr.Dataset) -> list[str]:
    """Return the covariates, and the numbers tested, that can be written into the table.

    One that the model lags or interpolates is left out, because reading the table back would do that a second time.
    """
    rules = model.to_dict().get("covariates")
    changed = [name for name, rule in rules.items() if rule] if isinstance(rules, dict) else []
    if changed:
        say(f"The table leaves out {', '.join(changed)}, so give the same --covariates when you fit it.")
    return [str(name) for name, values in simulated.items() if "covariate_t" in values.dims and name not in changed]


def _month_starts(model: lp.Model, simulated: xr.Dataset) -> pd.Index:
    """Return the first day of each month, quarter or year of a simulation."""
    counts = _at_window_starts(model, simulated, next(iter(model.streams)), 1)
    days = counts[f"{counts.name}_days"].to_series()
    return days.index[days > 0]


def _by_month(daily: pd.DataFrame, starts: pd.Index, compartments: list[str]) -> pd.DataFrame:
    """Reduce a daily table of monthly counts to a row for each month, with the compartments as they stood at its end.

    Each row has both the first and the last date of its month, so that the table can be read back with no options.
    """
    import pandas as pd

    dates = pd.DatetimeIndex(daily.index.get_level_values("date"))
    is_end = (dates + pd.Timedelta(days=1)).isin(starts) | (dates == dates.max())
    table = daily[dates.isin(starts)].copy()
    table[compartments] = daily.loc[is_end, compartments].to_numpy()
    table.insert(0, "end", dates[is_end])
    return table


def _at_window_starts(model: lp.Model, simulated: xr.Dataset, stream: str, period_days: int) -> xr.DataArray:
    """Move each count from the last period of its window, where a simulation has it, to the first, as in a file."""
    counts = simulated[stream]
    if "flow" not in model.to_dict()["observe"][stream]:  # It is measured on one day, and dated by that day.
        return counts
    if "closed_on" in simulated[f"{stream}_days"].attrs:  # A file has such a count on the day of its report.
        return counts
    covered = simulated[f"{stream}_days"].to_numpy() // period_days
    ends = covered.nonzero()[0]
    starts = ends - covered[ends] + 1
    time = simulated.indexes["time"]
    return counts.isel(time=ends).assign_coords(time=time[starts]).reindex(time=time)
