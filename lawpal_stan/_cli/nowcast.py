"""`lawpal nowcast`: what the latest periods will hold once their late reports are in."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import lawpal_stan as lp
from lawpal_stan._cli.count_options import CountOptions, with_count_options
from lawpal_stan.output import save_figure, say, writable_folder, write_csv

if TYPE_CHECKING:
    import xarray as xr

_SCORES = ["uncorrected", "wis", "crps", "log_crps", "cover_50", "cover_90"]


def _option(metavar: str, meaning: str) -> Any:
    return typer.Option(metavar=metavar, help=meaning)


@with_count_options
def nowcast(
    data: Annotated[
        str, typer.Argument(metavar="DATA", help="A file of vintages, or - for standard input; or a saved fit.nc.")
    ],
    reading: CountOptions,
    max_delay: Annotated[
        int | None, _option("DAYS", "Estimate each count as it will be this long after its date.  [default: 28]")
    ] = None,
    window: Annotated[int, _option("N", "Add up each N periods, as 7 does for weekly sums of daily counts.")] = 1,
    total: Annotated[bool, typer.Option("--total", help="Also give the sum over the strata.")] = False,
    level: Annotated[
        list[float] | None, _option("P", "The level of a quantile. Repeatable.  [default: 0.05, 0.25, 0.5, 0.75, 0.95]")
    ] = None,
    holiday: Annotated[list[str] | None, _option("DATE", "A past or coming holiday. Repeatable.")] = None,
    stream: Annotated[str | None, _option("NAME", "For a fit: the stream to nowcast.")] = None,
    backtest: Annotated[
        int | None, _option("N", "Score the nowcasts of N earlier days, in place of making today's.")
    ] = None,
    origin: Annotated[list[str] | None, _option("DATE", "Score the nowcast of this earlier day. Repeatable.")] = None,
    samples: Annotated[int, _option("N", "How many draws to make.")] = 1_000,
    seed: Annotated[int | None, _option("N", "The same seed gives the same draws.  [default: 0, or the fit's]")] = None,
    out: Annotated[Path, _option("DIR", "The folder for the results.")] = Path("lawpal-nowcast"),
) -> None:
    """Estimate what the latest counts will become.

    DATA says when each count was published. It may have a column as_of, or a column for each delay (d0, d1, ...), or be
    a line list with two dates. The quantiles of the periods that are still open are printed as CSV. Those of all
    periods go to quantiles.csv, and a plot to nowcast.png.
    """
    is_fit, is_backtest = Path(data).suffix.lower() == ".nc", backtest is not None or bool(origin)
    if is_fit and (reading or is_backtest):
        raise lp.LawpalError("A fit has its counts already. To read them otherwise, or to backtest, give their file.")
    if stream and not is_fit:
        raise lp.LawpalError("--stream is for a saved fit. Choose a column of a table with --count.")
    if origin and backtest is not None:
        raise lp.LawpalError("--backtest chooses the origins, and --origin names them. Leave one out.")
    if total and is_backtest:
        raise lp.LawpalError("A backtest scores each stratum. For their total, give --sum-rows in place of --total.")
    folder = writable_folder(out)
    options: dict[str, Any] = {"samples": samples, "seed": seed, "holidays": holiday or (), **reading}
    options |= {} if max_delay is None else {"max_delay": max_delay}
    summary: dict[str, Any] = {"window": window} | ({"levels": level} if level else {})
    if is_backtest:
        scores = lp.nowcasts.backtest(data, origins=origin or backtest or 0, **summary, **options)
        write_csv(scores, folder / "scores.csv", index=False)
        say(f"Scored the nowcasts of {scores['origin'].nunique()} days, and wrote scores.csv in {folder}")
        write_csv(scores.groupby("age")[_SCORES].mean().round(3), sys.stdout)
    else:
        draws = lp.load(data).nowcast(stream, **options) if is_fit else lp.nowcast(data, **options)
        _write(draws, folder, summary, total)
    sys.stdout.flush()  # If the pipe has been closed, Typer then exits quietly.


def _write(draws: xr.DataArray, folder: Path, summary: dict[str, Any], total: bool) -> None:
    for note in draws.attrs.get("notes", ()):
        say(note)
    table = lp.nowcasts.quantiles(draws, total=total, **summary)
    write_csv(table, folder / "quantiles.csv")
    save_figure(lp.nowcasts.plot(draws, window=summary["window"], total=total), folder / "nowcast.png")
    say(f"Wrote quantiles.csv and nowcast.png in {folder}")
    open_periods = draws.indexes["time"][draws["settles_on"] > draws["as_of"]]
    write_csv(table[table.index.get_level_values("time").isin(open_periods)], sys.stdout)
