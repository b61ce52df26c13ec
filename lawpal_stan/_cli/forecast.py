"""`lawpal forecast`: what comes next, from a saved fit, and what a change would do to it."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import lawpal_stan as lp
from lawpal_stan._cli.count_options import COVARIATES_OPTION
from lawpal_stan._cli.side_files import check_figure_path, check_spares, covariate_table
from lawpal_stan.output import save_figure, say, write_csv

if TYPE_CHECKING:
    import xarray as xr

_DEFAULT_PERIODS = 14


def _option(metavar: str, meaning: str) -> Any:
    return typer.Option(metavar=metavar, help=meaning)


def forecast(
    fit: Annotated[Path, typer.Argument(metavar="FIT", help="The fit.nc that lawpal fit wrote.")],
    periods: Annotated[
        int | None, _option("N", "How many periods to forecast: days, weeks or months, as in the data.  [default: 14]")
    ] = None,
    window_end: Annotated[
        list[str] | None, _option("DATE", "The last day of a coming window, for counts with no pattern. Repeatable.")
    ] = None,
    of: Annotated[
        str | None, _option("NAME", "The stream, compartment or flow to use for the peak, --threshold and --plot.")
    ] = None,
    threshold: Annotated[
        float | None, _option("COUNT", "Also print the chance that the forecast goes above this.")
    ] = None,
    hub: Annotated[
        str | None, _option("LOCATION", "Write the table in a forecast hub's format, for this location.")
    ] = None,
    tasks: Annotated[Path | None, _option("FILE", "A hub's tasks.json. Write a table that follows its rules.")] = None,
    target: Annotated[
        list[str] | None,
        _option("[STREAM=]NAME", "The hub's name for a stream, which is the first unless you name it. Repeatable."),
    ] = None,
    task_id: Annotated[
        list[str] | None,
        _option("COLUMN=VALUE", "With --tasks: the value of another column that the hub needs. Repeatable."),
    ] = None,
    model_id: Annotated[
        str | None,
        _option(
            "TEAM-MODEL", "Your model's name at the hub. The file then goes in model-output, under the folder --out."
        ),
    ] = None,
    weekly: Annotated[
        bool, typer.Option("--weekly", help="With --hub: add days up into Sunday-Saturday weeks.")
    ] = False,
    reference_date: Annotated[
        str | None, _option("DATE", "The date of the hub's round, from which horizons are counted.")
    ] = None,
    change: Annotated[
        list[str] | None, _option("NAME=VALUE", "A change to the model, such as 'beta=0.7*beta'. Repeatable.")
    ] = None,
    start: Annotated[str | None, _option("DATE", "The first day of the changes.  [default: after the data]")] = None,
    end: Annotated[str | None, _option("DATE", "The last day of the changes.  [default: they never end]")] = None,
    covariates: Annotated[Path | None, _option("FILE", "A table of the covariates' later values.")] = None,
    covariates_option: Annotated[list[str] | None, typer.Option(metavar="NAME[=VALUE]", help=COVARIATES_OPTION)] = None,
    samples: Annotated[int | None, _option("N", "How many paths to simulate.")] = None,
    seed: Annotated[int | None, _option("N", "The same seed gives the same paths.  [default: the fit's]")] = None,
    out: Annotated[Path | None, _option("FILE", "Write the CSV here instead of printing it.")] = None,
    plot: Annotated[Path | None, _option("FILE", "Also draw a fan chart, as .png, .svg or .pdf.")] = None,
) -> None:
    """Forecast from a saved fit.

    The quantiles are printed as CSV. With --change, the table shows what difference that change would make. With --hub
    or --tasks, it has the format of a forecast hub.
    """
    for_hub = hub is not None or tasks is not None
    if not for_hub and (weekly or reference_date or target or task_id or model_id):
        raise lp.LawpalError(
            "--weekly, --reference-date, --target, --task-id and --model-id shape a hub's table. "
            "Add --hub LOCATION, or --tasks FILE."
        )
    if not change and (start or end):
        raise lp.LawpalError("--start and --end say when a change holds. Add --change NAME=VALUE.")
    check_spares(out, fit)
    changes = _assignments("--change", change, example="beta=0.7*beta")
    task_ids = _assignments("--task-id", task_id, example="age=65+")
    if plot:
        check_figure_path(plot)
    options: dict[str, Any] = {
        "samples": samples,
        "seed": seed,
        "covariates": covariate_table(covariates, covariates_option),
        "window_ends": [_date_or_period(text) for text in window_end] if window_end else None,
    }
    if periods is None and not window_end:
        periods = _DEFAULT_PERIODS
    fitted = lp.load(fit)
    if change:
        paths = fitted.scenario(
            changes, start=_date_or_period(start), end=_date_or_period(end), periods=periods or 0, **options
        )
        arms = {f"{arm.capitalize()}: ": paths.sel(arm=arm) for arm in paths.indexes["arm"]}
    else:
        paths = fitted.forecast(periods, **options)
        arms = {"": paths}

    for label, arm in arms.items():
        say(label + _outlook(arm, of, threshold))
    if for_hub:
        first_stream = next(iter(fitted.model.streams))
        named = [text if "=" in text else f"{first_stream}={text}" for text in target or ()]
        submitted = list(arms.values())[-1]  # Of a scenario, this is the arm that has the changes.
        table = lp.forecasts.hub_table(
            submitted,
            hub,
            tasks=tasks,
            targets=_assignments("--target", named, example="cases=wk inc flu hosp"),
            reference_date=reference_date,
            weekly=weekly,
            task_ids=task_ids,
        )
    else:
        table = lp.forecasts.difference(paths) if change else lp.forecasts.quantiles(paths)
    if plot:
        save_figure(lp.forecasts.plot(paths, of, threshold=threshold), plot)
    if model_id:
        say(f"Wrote {lp.forecasts.write_submission(table, out or Path(), model_id)}.")
    else:
        write_csv(table, out or sys.stdout, index=not for_hub, na_rep="NA" if for_hub else "")
    sys.stdout.flush()  # If the pipe has been closed, Typer then exits quietly.


def _assignments(flag: str, texts: list[str] | None, example: str) -> dict[str, str]:
    """Read the NAME=VALUE texts of a repeated flag into a dict. The `example` is for the error message."""
    values: dict[str, str] = {}
    for text in texts or ():
        name, equals, value = (part.strip() for part in text.partition("="))
        if not equals or name in values:
            raise lp.ModelError(f'{flag} takes NAME=VALUE once for each name, as in {example}, not "{text}".')
        values[name] = value
    return values


def _date_or_period(text: str | None) -> str | int | None:
    """Read a whole number as the number of a period, for counts that have no dates. Leave other text as a date."""
    return int(text) if text and text.removeprefix("-").isdecimal() else text


def _outlook(paths: xr.Dataset, of: str | None, threshold: float | None) -> str:
    """Describe the forecast's peak and, if there is a threshold, how many paths go above it."""
    peak = lp.forecasts.peak(paths, of)
    if threshold is None:
        return str(peak)
    chance = lp.forecasts.chance_above(paths, threshold, of)["by_then"].iloc[-1]
    passing = round(chance * paths.sizes["sample"])
    return f"{peak} {passing:,} of {paths.sizes['sample']:,} paths ({chance:.0%}) go above {threshold:,.10g}."
