"""`lawpal fit`: from a model and a file of counts to a saved fit, a summary and a report."""

from __future__ import annotations

import os
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import lawpal_stan as lp
from lawpal_stan._cli.count_options import CountFile, CountOptions, with_data_options
from lawpal_stan._cli.inputs import Likelihood, ModelName, Population, StrataColumn, load_model, read_for
from lawpal_stan._cli.sampler_options import SamplerOptions, with_sampler_options
from lawpal_stan.output import say, writable_folder, write_csv

if TYPE_CHECKING:
    import pandas as pd

Folder = Annotated[Path, typer.Option(metavar="DIR", help="The folder for fit.nc, summary.csv and report.html.")]
AuditFlag = Annotated[
    bool, typer.Option("--audit", help="Check the fit against the exact likelihood, with a particle filter.")
]

_LEAVE_OUT = (
    "Treat counts as missing. Give a date or a period's number for all of its counts, or DATE:STREAM[STRATUM] for one. "
    "Repeatable."
)
LeaveOut = Annotated[list[str] | None, typer.Option(metavar="DATE", help=_LEAVE_OUT)]
_MOST_PRINTED = 100  # The most rows of the summary to print. The CSV file has them all.
_PERIODS_PRINTED = 14  # of Rₜ
#: The file for a renewal model's `Fit.rt_table`.
RT_TABLE = "rt.csv"
_RESULTS = ("fit.nc", "summary.csv", "report.html")


@with_data_options
@with_sampler_options
def fit(
    model: ModelName,
    data: CountFile,
    sampling: SamplerOptions,
    reading: CountOptions,
    out: Folder = Path("lawpal-fit"),
    population: Population = None,
    likelihood: Likelihood = None,
    strata_column: StrataColumn = None,
    leave_out: LeaveOut = None,
    audit: AuditFlag = False,
    title: Annotated[str | None, typer.Option(metavar="TEXT", help="The report's title.")] = None,
) -> None:
    """Fit a model to counts, and write a report.

    The verdict and the summary are printed, and the fit is saved for other commands to use.
    """
    chosen = load_model(model, population, likelihood)
    counts = read_for(chosen, data, reading, strata_column)
    fit_and_write(chosen, counts, out, {**sampling, "leave_out": leave_out or ()}, audit, title)


def fit_and_write(
    model: lp.Model, counts: Any, out: Path, sampling: SamplerOptions, audit: bool, title: str | None = None
) -> None:
    """Fit the model, write the fit, its summary and its report into the folder `out`, and print the summary.

    A renewal model also gets its table of Rₜ, whose latest rows are printed in place of the summary.

    Sampling may take hours. So every check comes before it, and the draws are saved before anything else can fail.
    """
    if audit and sampling.get("method") == "particle":
        raise lp.LawpalError("--audit: --method particle is exact, so there is nothing to audit. Leave one out.")
    folder = writable_folder(out)
    is_renewal = "renewal" in model.to_dict()
    saved, table, report, rt_table = (folder / name for name in (*_RESULTS, RT_TABLE))
    paths = [saved, table, report, *([rt_table] if is_renewal else [])]
    for path in paths:
        if path.is_dir():
            raise lp.LawpalError(f"Cannot write {path}: a folder has that name. Choose another --out.")

    fit = model.fit(counts, **sampling)
    _save(fit, saved)
    for stale in paths[1:]:  # If a later step fails, an older fit's files must not be taken for this one's.
        stale.unlink(missing_ok=True)
    summary = fit.summary()
    write_csv(summary.assign(likelihood=fit.likelihood).rename_axis(index="parameter", columns=None), table)

    interrupted = bool(fit.idata.attrs.get("interrupted"))
    printed = summary.to_string(float_format="{:.4g}".format, max_rows=_MOST_PRINTED)
    try:
        if not interrupted:
            if is_renewal:
                write_csv(estimates := fit.rt_table(), rt_table)
                printed = _latest_rt(estimates)
            checked = _audited(fit, sampling.get("progress", True)) if audit else False
            fit.report(report, title=title, audit=checked)
    finally:
        say(f"Wrote {', '.join(str(path) for path in paths if path.exists())}")
        # This comes last, so that every file is written even if standard output has been closed.
        print(printed, flush=True)
    if interrupted:
        raise typer.Exit(130)


def _latest_rt(estimates: pd.DataFrame) -> str:
    """Return the last rows of Rₜ in a `Fit.rt_table`, as text."""
    rt = estimates.loc["Rt", ["basis", "5%", "50%", "95%", "chance_of_growth"]].rename_axis(columns="Rt")
    times = rt.index.get_level_values("time")
    latest = rt[times.isin(times.unique()[-_PERIODS_PRINTED:])]
    return latest.to_string(float_format="{:.2f}".format, max_rows=_MOST_PRINTED)


def _save(fit: lp.Fit, path: Path) -> None:
    """Save the fit. If that fails, as when the disk has filled up, save it as a temporary file and say where."""
    try:
        fit.save(path)
    except lp.LawpalError as error:
        handle, fallback = tempfile.mkstemp(prefix="lawpal-", suffix=".nc")
        os.close(handle)
        fit.save(fallback)
        raise lp.LawpalError(f"{error} The draws are safe in {fallback}.") from error


def _audited(fit: lp.Fit, progress: bool) -> lp.Audit:
    """Run the audit, print its result, and return it."""
    audit = fit.audit(progress=progress)
    say(audit)
    return audit
