"""How often each likelihood's 90% interval for β holds the truth, on SEIR epidemics from the exact simulator.

Every likelihood is fitted to the same epidemics. Then the ready-made SIR model is calibrated against its own prior.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from _shared import parse_options, show

import lawpal_stan as lp

SEIR = lp.Model(
    population=1_000,
    flows={"S -> E": "beta * I / N", "E -> I": 0.3, "I -> R": 0.2},
    initial={"E": "i0", "I": "i0"},
    observe={"cases": {"flow": "E -> I", "reporting": "mu", "reporting_sd": "sigma"}},
    parameters={
        "beta": "lognormal(log(0.5), 0.75)",
        "i0": "lognormal(log(10), 1)",
        "mu": "beta(2, 2)",
        "sigma": "normal(0, 0.2) T[0, ]",
    },
)
TRUTH = {"beta": 0.6, "i0": 10, "mu": 0.5, "sigma": 0.1}
DAYS = 91
#: The population, and the days that each count covers.
SETTINGS = [(10**3, 1), (10**4, 1), (10**5, 1), (10**6, 1), (10**4, 7)]
LIKELIHOODS = ["moments", "bounded", "published"]
FITS: dict[str, Any] = {"samples": 100, "warmup": 200, "draws": 200}


def coverage_of_beta(likelihood: str, setting: int, **options: Any) -> dict[str, Any]:
    """Calibrate a likelihood under `SETTINGS[setting]`, and return its row of the table.

    The setting's number is the seed, which gives every likelihood the same epidemics.
    """
    population, window = SETTINGS[setting]
    model = SEIR.replace(population=population, likelihood=likelihood)
    result = lp.calibrate(model, DAYS // window, seed=setting, truth=TRUTH, period_days=window, **options)
    beta, status = result.estimates.xs("beta", level="parameter"), result.replicates["status"]
    return {
        "likelihood": likelihood,
        "population": population,
        "days a count": window,
        **result.coverage().loc["beta", ["coverage", "low", "high"]],
        "mean error": (beta["mean"] - beta["truth"]).mean(),
        "sd of error": (beta["mean"] - beta["truth"]).std(),
        "posterior sd": beta["sd"].mean(),
        "not converged": status.eq("not converged").sum(),
        "failed": status.eq("failed").sum(),
        "no cases": result.replicates["reported"].eq(0).sum(),
    }


def ranks_of_sir(out: Path, days: int, **options: Any) -> None:
    """Run simulation-based calibration of the ready-made SIR model, and save its estimates and its plot of ranks."""
    result = lp.calibrate(lp.models.sir(10_000), days, seed=1, **options)
    result.estimates.to_csv(out / "sir.csv")
    result.plot_ranks().savefig(out / "sir-ranks.png", dpi=110)
    show(result.coverage())
    print(result.account())


def main(arguments: Sequence[str] | None = None) -> None:
    options = parse_options(__file__, __doc__, arguments)
    runs = [(likelihood, setting) for likelihood in LIKELIHOODS for setting in range(len(SETTINGS))]
    fits = FITS
    if options.quick:
        weekly = SETTINGS.index((10**4, 7))
        runs = [("moments", weekly), ("published", weekly)]
        fits = {"samples": 2, "warmup": 60, "draws": 40, "engine": "embedded", "workers": 1}

    rows = []
    with lp.progress("Settings", len(runs)) as advance:
        for likelihood, setting in runs:
            rows.append(coverage_of_beta(likelihood, setting, **fits))
            pd.DataFrame(rows).to_csv(options.out / "coverage.csv", index=False)
            advance()
    show(pd.DataFrame(rows).set_index("likelihood"), digits=3)

    ranks_of_sir(options.out, 20 if options.quick else 60, **fits)


if __name__ == "__main__":
    main()
