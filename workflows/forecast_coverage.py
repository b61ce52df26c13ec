"""Do the 90% intervals for the count 7 days ahead hold it 90% of the time?

The exact simulator makes 100 SEIR epidemics. Each is fitted up to a day of its own, from early growth to decline, and
then forecast. With `--closed-on sat,sun`, the cases of each weekend come with Monday's count.
"""

import argparse
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from _shared import parse_options, show

import lawpal_stan as lp

TRUTH = {"beta": 0.6, "rho": 0.25, "gamma": 0.2, "e0": 20, "i0": 15, "mu": 0.5, "sigma": 0.1}
FIRST_DAY = pd.Timestamp("2024-01-01")


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--epidemics", type=int, default=100, help="default: %(default)s")
    parser.add_argument("--closed-on", default=(), metavar="DAYS", help="days of the week that have no count")
    parser.add_argument("--seed", type=int, default=2000, help="default: %(default)s")


def main(arguments: Sequence[str] | None = None) -> None:
    options = parse_options(__file__, __doc__, arguments, add_options)
    # An origin is the last day that an epidemic's fit sees.
    if options.quick:
        origins = np.array([20, 21])
        sampling = {"engine": "embedded", "warmup": 40, "draws": 20}
    else:
        origins = np.linspace(20, 70, options.epidemics).round().astype(int)
        sampling = {"warmup": 250, "draws": 250}
    model = lp.models.seir(100_000)
    epidemics = model.simulate(
        TRUTH, origins.max() + 10, len(origins), options.seed, start=FIRST_DAY, closed_on=options.closed_on
    )

    rows = []
    with lp.progress("Forecasting", len(origins)) as advance, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "1 of 1 fits did not converge")  # They are counted in the table.
        for number, origin in enumerate(origins):
            counts = epidemics.isel(replicate=number)
            date, seed = FIRST_DAY + pd.Timedelta(days=origin - 1), options.seed + number
            test = lp.backtest(model, counts, 7, [date], seed=seed, workers=1, progress=False, **sampling)
            rows.append(test.scores.query("forecaster == 'model'").assign(epidemic=number, fit=test.fits.item()))
            advance()
    scores = pd.concat(rows)
    scores.to_csv(options.out / "scores.csv", index=False)

    by_horizon = scores.assign(unconverged=scores["fit"] != "converged").groupby("horizon")
    table = by_horizon[["cover_50", "cover_90"]].mean()
    show(table.assign(epidemics=by_horizon.size(), unconverged=by_horizon["unconverged"].sum()))


if __name__ == "__main__":
    main()
