"""`batch`: one fit for each region, kept in a folder from which a stopped run goes on."""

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
    """Fit a model to each region, and give a table with a row for each. Regions that are finished are skipped.

    Args:
        model: The model of every region.
        data: With `by`, a file or a long DataFrame. Otherwise a dict from each region to what `Model.fit` takes, or a
            DataFrame with a column for each region.
        out: The folder for `summary.csv`, `index.html`, and each region's fit, summary and report.
        by: The column that names the regions.
        population: The column that holds it, a dict from each region to its own, or one for all regions.
        reading: Options of `read_counts`. Its `by` is the column that names the strata within a region.
        seed: With a region's name, it decides that region's draws.
        report: Whether each region gets a report, which takes longer than a small fit.
        workers: How many fits at a time; by default, one for each core.
        scheduler: In place of `workers`: the address of a Dask scheduler.
        time_limit: The seconds after which a region's fit is stopped.
        progress: Whether to show a progress bar.
        **options: Those of `Model.fit`.

    Returns:
        The table. A region's `status` says whether its fit ran and converged, its `verdict` is `Verdict.status`, and
        its `message` gives the reasons. The estimates follow.

    Example:
        >>> table = lp.batch(model, "cases.csv", "results", by="canton", population="people")  # doctest: +SKIP
        >>> doubtful = table[table["verdict"] != "passes"]  # doctest: +SKIP
    """
    if not isinstance(model, Model):
        raise ModelError(f"model: expected a Model, not {type(model).__name__}.")
    runner = Runner(workers, scheduler, time_limit)
    sampler = Sampler.from_options(repeatable_seed(seed), options, local=scheduler is None)
    regions = split(model, data, by, population, reading or {})
    if population is None and len(regions.names) > 1:
        text = f"Every region has the model's population, {model.to_dict()['population']}. Give {option('population')}."
        warnings.warn(text, LawpalWarning, 2)

    with open_store(out) as store:
        with show_progress("Fitting regions", len(regions.names), progress) as advance:
            run = _Run(regions, sampler, bool(report), store, advance)
            run.fit_all(runner)
        table = run.table()
        write_overview(table, model, store.root)
    if progress and run.skipped:
        say(f"Skipped {run.skipped} of {len(table)} regions, which were finished already.")
    if (table["status"] != "converged").any() or table["message"].any():
        warnings.warn(f"{tally(table)} The messages are in {store.root / 'index.html'}.", LawpalWarning, 2)
    return table


class _Run:
    """Holds a row of the table for each region, and nothing else of it."""

    def __init__(self, regions: Regions, sampler: Sampler, report: bool, store: Store, advance: Advance) -> None:
        self._regions, self._sampler, self._report = regions, sampler, report
        self._store, self._advance = store, advance
        self._rows: dict[str, dict[str, Any]] = {}
        self.skipped = 0

    def fit_all(self, runner: Runner) -> None:
        tasks = self._tasks()
        if (first := next(tasks, None)) is None:
            return
        _, model, observed, sampler, _ = first[1]
        for outcome in runner.run(fit_region, chain([first], tasks), prepare=partial(sampler.warm_up, model, observed)):
            self._take(outcome)

    def table(self) -> pd.DataFrame:
        table = pd.DataFrame(self._rows.values(), pd.Index(self._rows, name="region"))
        table = table.reindex(columns=[*_COLUMNS, *table.columns.difference(_COLUMNS, sort=False)])
        return table.astype(dict.fromkeys(["population", "reported"], "Int64"))

    def _tasks(self) -> Iterator[tuple[tuple[str, str], tuple[Any, ...]]]:
        """Those that need a fit, keyed by name and fingerprint. The other regions are settled on the way."""
        for name in self._regions.names:
            read = attempt(partial(self._regions.read, name))
            row = self._rows[name] = {"message": "" if read.failure else " ".join(read.warnings)}
            if read.failure:
                self._settle(name, {"status": "failed", "message": read.failure})
                continue
            model, observations = read.value
            described = observations.timeline.model
            counts = observations.counts[:, [not stream.is_real for stream in described.streams]]
            row.update(population=sum(described.population), reported=np.nansum(counts))
            if not np.nansum(np.abs(observations.counts)):
                self._settle(name, {"status": "no cases", "message": "Every count is zero, so it was not fitted."})
                continue
            arguments = model, observations.to_dataset(), self._sampler.named(f"region {name}"), self._report
            mark = fingerprint(*arguments)
            if finished := self._store.finished(name, mark):
                self.skipped += 1
                self._settle(name, finished)
            else:
                yield (name, mark), (name, *arguments)

    def _take(self, outcome: Outcome) -> None:
        name, mark = outcome.key
        if outcome.failure:
            self._settle(name, {"status": "timed out" if outcome.timed_out else "failed", "message": outcome.failure})
            return
        row = outcome.value.row | {"message": _joined(outcome.value.row["message"], *outcome.warnings)}
        self._store.forget_overview()
        self._store.keep(name, mark, Fitted(row, outcome.value.files))
        self._settle(name, row)

    def _settle(self, name: str, ending: dict[str, Any]) -> None:
        row, folder = self._rows[name], self._store.folder(name).relative_to(self._store.root).as_posix()
        message = _joined(ending["message"], row["message"])
        if ending["status"] in FITTED:
            row["folder"] = folder
        elif self._store.has_files(name):
            message += f" The files in {folder} are from an earlier run."
        row.update(ending, message=message)
        self._advance()


def _joined(*sentences: str) -> str:
    return " ".join(filter(None, sentences))
