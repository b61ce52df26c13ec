"""`lawpal rt`: from a file of cases and a generation time to Rₜ, a short forecast and a report."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

import lawpal_stan as lp
from lawpal_stan._cli.batch import show_regions
from lawpal_stan._cli.count_options import CountFile, CountOptions, with_count_options
from lawpal_stan._cli.fit import RT_TABLE, AuditFlag, LeaveOut, fit_and_write
from lawpal_stan._cli.inputs import read_for
from lawpal_stan._cli.sampler_options import SamplerOptions, with_sampler_options
from lawpal_stan.output import say, write_csv

_GENERATION_TIME = (
    "The time from one infection to the next, as 'gamma(mean=4.7, sd=2.9)', or as the chances of 0, 1, 2, ... days, "
    "such as 0,0.2,0.5,0.3."
)
_DELAY = (
    "The time from infection to the date of a count, in either of those forms or as a whole number of days. "
    "Repeat it for delays that add up.  [default: 0]"
)
_MOST_DAYS = 1_000  # far beyond the longest delay that a model takes
# A renewal model's few parameters are nearly independent, so half the usual chains give enough effective draws.
_CHAINS = 2


@with_count_options
@with_sampler_options
def rt(
    data: CountFile,
    generation_time: Annotated[str, typer.Option(metavar="TIME", help=_GENERATION_TIME)],
    sampling: SamplerOptions,
    reading: CountOptions,
    delay: Annotated[list[str] | None, typer.Option(metavar="TIME", help=_DELAY)] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for rt.csv, report.html and the fit.")] = Path(
        "lawpal-rt"
    ),
    imported: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMN", help="The column of imported cases. The other counts must then be local cases only."
        ),
    ] = None,
    no_weekday: Annotated[
        bool, typer.Option("--no-weekday", help="Take reporting to be the same on all days.")
    ] = False,
    by: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="The column that names each row's region. Each is fitted alone."),
    ] = None,
    workers: Annotated[
        int | None,
        typer.Option(metavar="N", help="With --by: how many regions to fit at a time.  [default: one for each core]"),
    ] = None,
    leave_out: LeaveOut = None,
    audit: AuditFlag = False,
    title: Annotated[str | None, typer.Option(metavar="TEXT", help="The report's title.")] = None,
    chains: Annotated[int, typer.Option(metavar="N", help="The number of chains.")] = _CHAINS,
) -> None:
    """Estimate the reproduction number Rt from counts of cases.

    A renewal model is fitted, which needs no population. The latest estimates are printed. rt.csv has Rt, the growth
    rate and the infections in every period, dated by the day of infection, and a forecast for two weeks.
    """
    if by and (audit or leave_out):
        flag = "--audit" if audit else "--leave-out"
        raise lp.LawpalError(f"{flag} does not go with --by. Pick one region with --where COLUMN=VALUE.")
    if workers and not by:
        raise lp.LawpalError("--workers shares out regions. Add --by COLUMN, or leave it out.")
    if not delay:
        say("There is no --delay, so Rt is dated by the counts themselves, which is later than the infections.")
    delays = [_time(text, "--delay") for text in delay or ["0"]]
    arguments = {
        "generation_time": _time(generation_time, "--generation-time"),
        "delay": delays[0] if len(delays) == 1 else [_as_part(each) for each in delays],
        "imported": imported,
        **({"title": title} if title else {}),
    }
    local = reading.pop("count") if imported and isinstance(reading.get("count"), str) else None
    model, sampling = _model(arguments, not no_weekday, local), {"chains": chains, **sampling}
    if by:
        _fit_regions(model, data, by, out, reading, sampling | {"workers": workers})
        return
    counts = read_for(model, data, reading)
    if not (counts["cases_days"] % 7).any():  # Whole weeks show no weekdays.
        model = _model(arguments, False, local)
    fit_and_write(model, counts, out, sampling | {"leave_out": leave_out or ()}, audit)


def _time(text: str, flag: str) -> Any:
    """Read a flag's distribution, which stays text; its list of chances; or its whole number of days."""
    if "(" in text:
        return text
    try:
        numbers = [float(part) for part in text.strip("[] ").replace(",", " ").split()]
    except ValueError:
        numbers = []
    if not numbers:
        raise lp.ModelError(
            f"{flag}: expected a distribution such as 'gamma(mean=4.7, sd=2.9)', chances such as 0,0.2,0.5,0.3, "
            f'or a whole number of days, not "{text}".'
        )
    if len(numbers) == 1 and not numbers[0].is_integer():
        raise lp.ModelError(f"{flag}: a mean needs its distribution and its sd, as in 'gamma(mean={text}, sd=2)'.")
    return numbers[0] if len(numbers) == 1 and "[" not in text else numbers


def _as_part(delay: Any) -> Any:
    """Return a delay as it stands in a sum. Whole days become chances, since a list of numbers alone is no sum."""
    is_days = isinstance(delay, float) and 0 <= delay <= _MOST_DAYS
    return [0] * int(delay) + [1] if is_days else delay


def _model(arguments: dict[str, Any], weekday: bool, column: str | None) -> lp.Model:
    """Return the renewal model, whose local cases are read from this column if one is named."""
    model = lp.models.renewal(**arguments, weekday=weekday)
    if column is None:
        return model
    streams = model.to_dict()["observe"]
    return model.replace(observe=streams | {"cases": streams["cases"] | {"column": column}})


def _fit_regions(
    model: lp.Model, data: str, by: str, out: Path, reading: CountOptions, options: dict[str, Any]
) -> None:
    """Fit each region, join their tables into one, and print each one's latest Rt. Exit with 1 if any failed."""
    import pandas as pd

    regions = lp.batch(model, data, out, by=by, reading=reading, **options)
    tables = {
        region: pd.read_csv(out / folder / RT_TABLE, index_col=["quantity", "time"])
        for region, folder in regions["folder"].dropna().items()
        if (out / folder / RT_TABLE).exists()
    }
    if tables:
        write_csv(pd.concat(tables, names=["region"]), out / RT_TABLE)
        say(f"Wrote {out / RT_TABLE} and {out / 'index.html'}, which links to each region's report.")
    shown = {"Rt mean": "latest Rt", "Rt eti90_lb": "5%", "Rt eti90_ub": "95%"}
    show_regions(regions, shown if tables else {})
