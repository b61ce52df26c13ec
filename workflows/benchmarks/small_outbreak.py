"""Time the fit, the audit and the exact posterior of a small outbreak: 521 cases of measles in Consett in 1948.

The times are CPU times, with default settings. Numba's compiling, which is done once for all models, is left out.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

import lawpal_stan as lp

sys.path.insert(0, str(Path(__file__).parents[1]))
from _shared import show, timed

MODEL = lp.Model(
    population=38_000,
    flows={"S -> E": "beta * (I + 0.1) / N", "E -> I": "1 / 8", "I -> R": "1 / 5"},
    initial={"I": 1, "R": "(1 - s0) * N"},
    observe={"cases": {"flow": "I -> R", "reporting": "rho", "reporting_sd": 0.15}},
    parameters={"beta": "lognormal(2, 1)", "s0": "beta(2, 30)", "rho": "beta(5, 5)"},
)


def main(arguments: Sequence[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the data, as for measles.py")
    weeks = {"first_date": "1944-01-07", "period_days": 7, "dates_mark": "last"}
    file = parser.parse_args(arguments).folder / "measles_urban.csv"
    data = MODEL.read(file, count="Consett", start="1947-12-27", end="1948-10-15", **weeks)
    print(f"{data['cases'].sum():.0f} cases in {data.sizes['time']} weeks")
    MODEL.particle_log_likelihood(data, {"beta": 8, "s0": 0.05, "rho": 0.3}, 100, seed=1)  # This compiles it.

    fit, fit_seconds = timed(lambda: MODEL.fit(data, seed=1))
    exact, exact_seconds = timed(lambda: MODEL.fit(data, seed=1, method="particle"))
    print(f"The exact posterior took {exact_seconds:.0f} s. {exact.diagnose()}", flush=True)
    audit, audit_seconds = timed(fit.audit)
    rows = {
        "moments": {"CPU s": fit_seconds, "ESS": fit.diagnose().ess_bulk, **fit.summary()["mean"]},
        f"its audit: {audit.grade}": {"CPU s": audit_seconds, **audit.shifts["exact_mean"]},
        "exact": {"CPU s": exact_seconds, "ESS": exact.diagnose().ess_bulk, **exact.summary()["mean"]},
    }
    table = pd.DataFrame(rows).T.rename_axis("posterior means")
    show(table, digits=3)
    return table


if __name__ == "__main__":
    main()
