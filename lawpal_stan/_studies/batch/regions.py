"""`batch`: one fit for each region, saved in a folder from which a stopped run can resume."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator, Mapping
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from lawpal_stan._base.console import say
from lawpal_stan._base.progress import Advance
from lawpal_stan._base.progress import progress as show_progress
from lawpal_stan._base.seeds import repeatable_seed
from lawpal_stan._model import Model
from lawpal_stan._studies.batch.overview import FITTED, tally, write_overview
from lawpal_stan._studies.batch.region import Fitted, fingerprint, fit_region
from lawpal_stan._studies.batch.splitting import Regions, split
from lawpal_stan._studies.batch.store import Store, open_store
from lawpal_stan._studies.runner import Outcome, Runner
from lawpal_stan._studies.runner.outcome import attempt
from lawpal_stan._studies.sampler import Sampler
from lawpal_stan.errors import LawpalWarning, ModelError, option

# The first columns of the table. The estimates follow them.
_COLUMNS = ["status", "verdict", "population", "reported", "likelihood", "r_hat", "ess_bulk", "folder", "message"]


def batch(
    model: Model,
    data: Any,
    out: str | os.PathLike[str],
    *,
    by: str | None = None,
    population: Any = None,
    reading: Mapping[str, Any] | None = None,
    seed: int | None = None,
    report: bool = True,
    workers: int | None = None,
    scheduler: str | None = None,
    time_limit: float | None = None,
    progress: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Fit a model to each region separately, save the fits in a folder, and return a table with a row for each region.

    To resume a batch that was stopped, make the same call again. A region is skipped if the folder already has its fit
    for the same model, data and options.

    Args:
        model: The model to fit to every region.
        data: With `by`, a file or a DataFrame with a row for each region and date. Otherwise, a DataFrame with a column
            for each region, or a dict from each region to any data that `Model.fit` takes.
        out: The folder for `summary.csv`, `index.html`, and each region's fit, summary and report.
        by: The column that names the regions.
        population: The column that holds each region's population, a dict from each region to its population, or one
            number for all regions.
        reading: Options for `Model.read`. A `by` among them is the column that names the strata within a region. If a
            table in `covariates_from` has the column of regions, each region gets its own rows of it.
        seed: Each region's own seed is made from this one and the region's name. By default it is 0, so that a batch
            can be resumed.
        report: Whether to write a report for each region. A report takes longer than a small fit does.
        workers: The number of fits to run at a time; by default, one for each core.
        scheduler: The address of a Dask scheduler, to run the fits on a cluster. Give this or `workers`.
        time_limit: The number of seconds after which a region's fit is stopped.
        progress: Whether to show a progress bar.
        **options: Options for `Model.fit`.

    Returns:
        The table. A region's `status` says whether its fit ran and converged, its `verdict` is `Verdict.status`, and
            its `message` gives the reasons. The other columns include the estimates.

    Example:
        >>> table = lp.batch(model, "cases.csv", "results", by="canton", population="people")  # doctest: +SKIP
        >>> doubtful = table[table["verdict"] != "passes"]  # doctest: +SKIP
    """
    if not isinstance(model, Model):
        raise ModelError(f"model: expected a Model, not {type(model).__name__}.")
    runner = Runner(workers, scheduler, time_limit)
    sampler = Sampler.from_options(repeatable_seed(seed), options, local=scheduler is None)
    regions = split(model, data, by, population, reading or {})
    if population is None and "population" in model.to_dict() and len(regions.names) > 1:
        text = f"Every region has the model's population, {model.to_dict()['population']}. Give {option('population')}."
        warnings.warn(text, LawpalWarning, 2)

    with open_store(out) as store:
        with show_progress("Fitting regions", len(regions.names), progress) as advance:
            run = _Batch(regions, sampler, bool(report), store, advance)
            run.fit_all(runner)
        table = run.table()
        write_overview(table, model, store.root)
    if progress and run.skipped:
        say(f"Skipped {run.skipped} of {len(table)} regions, which were finished already.")
    if (table["status"] != "converged").any() or table["message"].any():
        warnings.warn(f"{tally(table)} The messages are in {store.root / 'index.html'}.", LawpalWarning, 2)
    return table


class _Batch:
    """One run of a batch, which fits the regions that need it and collects the table.

    It keeps only each region's row of the table. Fits go straight to the store, so they do not build up in memory.
    """

    def __init__(self, regions: Regions, sampler: Sampler, report: bool, store: Store, advance: Advance) -> None:
        self._regions, self._sampler, self._report = regions, sampler, report
        self._store, self._advance = store, advance
        self._rows: dict[str, dict[str, Any]] = {}
        self.skipped = 0

    def fit_all(self, runner: Runner) -> None:
        """Fit every region that needs it, and store each result as it arrives."""
        tasks = self._tasks()
        first = next(tasks, None)
        if first is None:
            return
        _key, (_name, model, observed, sampler, _report) = first
        compile_model = partial(sampler.warm_up, model, observed)
        for outcome in runner.run(fit_region, chain([first], tasks), prepare=compile_model):
            self._store_outcome(outcome)

    def table(self) -> pd.DataFrame:
        """Return the table of all regions, in the order of the data."""
        table = pd.DataFrame(self._rows.values(), pd.Index(self._rows, name="region"))
        table = table.reindex(columns=[*_COLUMNS, *table.columns.difference(_COLUMNS, sort=False)])
        return table.astype(dict.fromkeys(["population", "reported"], "Int64"))

    def _tasks(self) -> Iterator[tuple[tuple[str, str], tuple[Any, ...]]]:
        """Yield the key and the arguments of `fit_region` for each region that needs a fit.

        The key is the region's name and fingerprint. A region that cannot be read, has no cases or is finished already
        gets its row of the table here, and no task.
        """
        for name in self._regions.names:
            read = attempt(partial(self._regions.read, name))
            row: dict[str, Any] = {"message": "" if read.failure else " ".join(read.warnings)}
            self._rows[name] = row
            if read.failure:
                self._record(name, {"status": "failed", "message": read.failure})
                continue
            model, observations = read.value
            described = observations.timeline.model
            counts = observations.counts[:, [not stream.is_real for stream in described.streams]]
            row.update(population=sum(described.population) if described.people else None, reported=np.nansum(counts))
            if not np.nansum(np.abs(observations.counts)):
                self._record(name, {"status": "no cases", "message": "Every count is zero, so it was not fitted."})
                continue
            arguments = model, observations.to_dataset(), self._sampler.named(f"region {name}"), self._report
            digest = fingerprint(*arguments)
            if finished := self._store.finished(name, digest):
                self.skipped += 1
                self._record(name, finished)
            else:
                yield (name, digest), (name, *arguments)

    def _store_outcome(self, outcome: Outcome) -> None:
        """Save the files that a worker returned and record its result, or else record its failure."""
        name, digest = outcome.key
        if outcome.failure:
            self._record(name, {"status": "timed out" if outcome.timed_out else "failed", "message": outcome.failure})
            return
        row = outcome.value.row | {"message": _joined(outcome.value.row["message"], *outcome.warnings)}
        self._store.forget_overview()
        self._store.keep(name, digest, Fitted(row, outcome.value.files))
        self._record(name, row)

    def _record(self, name: str, result: dict[str, Any]) -> None:
        """Complete a region's row with its result, which has at least a status and a message."""
        row = self._rows[name]
        folder = self._store.folder(name).relative_to(self._store.root).as_posix()
        message = _joined(result["message"], row["message"])
        if result["status"] in FITTED:
            row["folder"] = folder
        elif self._store.has_files(name):
            message += f" The files in {folder} are from an earlier run."
        row.update(result, message=message)
        self._advance()


def _joined(*sentences: str) -> str:
    """Join the sentences that are not empty."""
    return " ".join(filter(None, sentences))
