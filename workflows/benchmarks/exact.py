"""Time the particle filter, a Metropolis step, the audit and the exact posterior, on the Swiss data.

Compiled code is loaded before the clock starts. CPU time leaves out Stan's own processes.
"""

import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import lawpal_stan as lp

sys.path.insert(0, str(Path(__file__).parents[1]))
from _shared import parse_options, show
from paper._posteriors import QUICK, metropolis_steps, particle_seconds, timed_in_process

POINT = {"beta": 1.5, "rho": 0.17, "gamma": 0.33, "alpha": 0.09, "b_raw": 0.25, "d": 3.2, "mu": 0.42, "sigma": 0.14}
POINT |= {"i0": 33, "e0": 19}


def main(arguments: Sequence[str] | None = None) -> pd.Series:
    options = parse_options(__file__, __doc__, arguments)
    model, counts = lp.models.swiss_covid(), lp.datasets.swiss_covid()[: 25 if options.quick else None]
    sampling, runs = (QUICK, 3) if options.quick else ({}, 20)
    figures = {}

    def clock(name: str, work: Callable[..., Any], *arguments: Any, **keys: Any) -> Any:
        """Call `work`, record its times under `name`, and return its result."""
        started = time.perf_counter()
        result, figures[f"{name}, CPU s"] = timed_in_process(work, *arguments, **keys)
        figures[f"{name}, wall s"] = time.perf_counter() - started
        advance()
        return result

    with lp.progress("Timing", 4) as advance:
        estimates = [model.particle_log_likelihood(counts, POINT, 100, seed) for seed in range(2 * runs)]
        figures["sd of the log-likelihood with 100 particles"] = np.std(estimates, ddof=1)
        particle_ms = 1e3 * particle_seconds(model, counts, POINT, runs)
        figures["1,000 particles, ms"] = particle_ms
        model.log_likelihood(counts, POINT)  # This loads the compiled filter.
        advance()

        published = model.replace(likelihood="published")
        metropolis = clock("Metropolis on published", published.fit, counts, 1, method="metropolis", **sampling)
        step_ms = 1e3 * figures["Metropolis on published, CPU s"] / metropolis_steps(metropolis)
        figures["a step of one chain, ms"] = step_ms
        figures["steps in the time of 1,000 particles"] = particle_ms / step_ms
        figures["Metropolis, bulk ESS"] = metropolis.diagnose().ess_bulk

        fit = model.fit(counts, 1, **sampling)
        clock("audit of moments", fit.audit, draws=100 if options.quick else 800)
        exact = clock("exact posterior", model.fit, counts, 1, method="particle", **sampling)
        figures["exact posterior, bulk ESS"] = exact.diagnose().ess_bulk
    table = pd.Series(figures, name="value").rename_axis("measure")
    table.to_csv(options.out / "times.csv")
    show(table.to_frame())
    return table


if __name__ == "__main__":
    main()
