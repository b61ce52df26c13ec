"""Time `lp.nowcast` on one daily series, and on ten times the days and ten times the strata.

Each figure is the least CPU time of a few runs, from a DataFrame of vintages to 1,000 draws, with a delay of 28 days.

    python workflows/benchmarks/nowcasting.py [--days 365] [--runs 3]
"""

import argparse
import time
from collections.abc import Sequence

import numpy as np
import pandas as pd

import lawpal_stan as lp

MAX_DELAY = 28


def vintages(n_days: int, n_strata: int) -> pd.DataFrame:
    """Simulate waves of cases, with a row for each count on each of its first days."""
    strata, days, delays = np.indices((n_strata, n_days, MAX_DELAY + 1))
    means = 200 * np.exp(np.sin(days / 30 + strata)) * 0.2 * 0.8**delays
    counts = np.random.default_rng(1).poisson(means).cumsum(axis=2)
    known, first = days + delays < n_days, np.datetime64("2010-01-01")
    columns = {"place": strata, "date": first + days, "as_of": first + days + delays, "cases": counts}
    return pd.DataFrame({name: values[known] for name, values in columns.items()})


def seconds(table: pd.DataFrame) -> float:
    started = time.process_time()
    lp.nowcast(table, MAX_DELAY, by="place")
    return time.process_time() - started


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=365)
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args(arguments)
    times = []
    print(f"{'days':>8}{'strata':>8}{'CPU s':>8}{'ratio':>8}")
    for n_days, n_strata in ((options.days, 1), (10 * options.days, 1), (options.days, 10), (options.days, 100)):
        table = vintages(n_days, n_strata)
        times.append(min(seconds(table) for _ in range(options.runs if n_strata < 100 else 1)))
        print(f"{n_days:8}{n_strata:8}{times[-1]:8.2f}{times[-1] / times[0]:8.1f}", flush=True)


if __name__ == "__main__":
    main()
