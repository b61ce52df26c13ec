"""How the cost of a gradient and of compiling grows with periods, flows and strata; and a fit of ten age groups.

Times are CPU times. No public call times one gradient, so this script also uses the package's private modules.

    python workflows/benchmarks/scaling.py [--quick] [--out DIR]
"""

import os
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
import psutil

import lawpal_stan as lp
from lawpal_stan._filter.filter import Filter
from lawpal_stan._inference.targets import prepared_target
from lawpal_stan._problem.params import read_params
from lawpal_stan._stan.engines import Engine, choose_engine
from lawpal_stan._stan.engines.cmdstan import CmdStan
from lawpal_stan._stan.shared_sampler import native_sampler

sys.path.append(str(Path(__file__).parents[1]))
from _shared import cpu_seconds, parse_options, show

TRUTH = {"beta": 0.45, "gamma": 0.25, "i0": 10.0, "mu": 0.5, "sigma": 0.1}


class Size(NamedTuple):
    """The likelihood and the dimensions of one model to time. `flows` counts those within one stratum."""

    likelihood: str
    periods: int = 100
    flows: int = 4
    strata: int = 2


SIZES = [
    *(Size(likelihood, periods=n) for likelihood in ("bounded", "moments") for n in (100, 1_000)),
    *(Size(likelihood, strata=n) for likelihood in ("bounded", "moments") for n in (5, 10, 20)),
    *(Size("bounded", flows=n) for n in (10, 100)),
]


def age_groups(size: Size) -> lp.Model:
    """Return an SEIRS model of this size. Its epidemic never ends, so it suits any number of periods.

    Stages of immunity are added until it has the number of flows asked for.
    """
    ages = np.arange(size.strata)
    contact = np.exp(-abs(ages[:, None] - ages))
    return lp.Model(
        likelihood=size.likelihood,
        population=[100_000] * size.strata,
        strata={"names": [f"group {age + 1}" for age in ages], "contact": contact / contact.sum(axis=1)[:, None]},
        flows={"S -> E": "beta * contact(I / N)", "E -> I": 0.3, "I -> R": "gamma", "R -> S": 0.01},
        stages={"R": size.flows - 3},
        initial={"I": "i0"},
        observe={"cases": {"flow": "E -> I", "reporting": "mu", "reporting_sd": "sigma"}},
        parameters={
            "beta": {"prior": "lognormal(-1, 0.5)", "strata": "separate"},
            "gamma": "lognormal(-1.5, 0.3)",
            "i0": "lognormal(2, 1)",
            "mu": "beta(2, 2)",
            "sigma": "normal(0, 0.2) T[0, ]",
        },
    )


def time_gradient(engine: Engine, size: Size) -> dict[str, float]:
    """Return the time of one gradient on this engine, and the time to compile it."""
    model = age_groups(size)
    problem = model._problem(model.simulate(TRUTH, size.periods, seed=1))
    point = problem.layout.unconstrain(problem.layout.pack(read_params(problem, TRUTH)))[0]
    started = cpu_seconds()
    with prepared_target(Filter(problem), engine) as target:
        compiling = cpu_seconds() - started
        seconds = target.seconds_per_gradient(point)
    return {f"{engine.name} µs": round(1e6 * seconds), f"{engine.name} compile s": compiling}


@contextmanager
def watched_memory() -> Iterator[list[int]]:
    """Yield a list that fills with readings of the bytes that this process and its children hold together."""
    readings, done, own = [], threading.Event(), psutil.Process()

    def watch() -> None:
        while not done.wait(0.25):
            with suppress(psutil.Error):
                readings.append(sum(process.memory_info().rss for process in [own, *own.children(recursive=True)]))

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield readings
    finally:
        done.set()


def fit_age_groups(size: Size, **sampler: Any) -> pd.DataFrame:
    """Fit a simulated epidemic, and return one row with the fit's cost and how well it mixed."""
    model = age_groups(size)
    data = model.simulate(TRUTH, size.periods, seed=1)
    wall, cpu = time.perf_counter(), cpu_seconds()
    with watched_memory() as readings:
        fit = model.fit(data, seed=1, **sampler)
    costs = {"wall s": time.perf_counter() - wall, "CPU s": cpu_seconds() - cpu, "MB": max(readings, default=0) / 1e6}
    quality = {"least ESS": fit.summary()["ess_bulk"].min(), "converged": fit.diagnose().ok}
    name = f"{size.strata} age groups, {size.periods} days, {fit.idata.attrs['engine']}"
    return pd.DataFrame([costs | quality], pd.Index([name], name="fit"))


def main(arguments: Sequence[str] | None = None) -> pd.DataFrame:
    options = parse_options(__file__, __doc__, arguments)
    if options.quick:
        sizes, names = SIZES[:2], ["embedded"]
        fitted = fit_age_groups(Size("bounded", 20), chains=1, warmup=20, draws=10, engine="embedded")
    else:
        sizes, names = SIZES, ["auto", "embedded"]
        fitted = fit_age_groups(Size("bounded", 200, strata=10))
    show(fitted, digits=0)
    engines = {engine.name: engine for engine in map(choose_engine, names)}
    rows = {size: {} for size in sizes}
    with (
        tempfile.TemporaryDirectory() as empty_cache,
        mock.patch.dict(os.environ, LAWPAL_CACHE=empty_cache),
        lp.progress("Timing gradients", len(sizes)) as advance,
    ):
        if isinstance(cmdstan := engines.get("cmdstan"), CmdStan):
            native_sampler(cmdstan)  # It is compiled once for all models, so it counts against none.
        for size in sizes:
            for engine in engines.values():
                rows[size] |= time_gradient(engine, size)
            advance()
    table = pd.DataFrame(rows.values(), pd.MultiIndex.from_tuples(rows, names=Size._fields))
    table.to_csv(options.out / "gradients.csv")
    show(table, digits=1)
    return table


if __name__ == "__main__":
    main()
