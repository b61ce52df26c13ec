"""How long `lawpal forecast` takes on a saved Swiss fit, from the start of Python to the last line of its table.

What the timed command printed is kept in forecast.txt.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from _commands import run_lawpal

import lawpal_stan as lp


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one run, on a tiny fit")
    parser.add_argument("--out", type=Path, default=Path("results/forecasting"), help="a fit.nc there is used again")
    options = parser.parse_args(arguments)
    if not (saved := options.out / ("quick.nc" if options.quick else "fit.nc")).exists():
        tiny = {"engine": "embedded", "chains": 1, "warmup": 20, "draws": 10} if options.quick else {}
        cases = lp.datasets.swiss_covid()[: 14 if options.quick else None]
        lp.models.swiss_covid().fit(cases, seed=1, **tiny).save(saved)

    runs = 1 if options.quick else 3
    print("| run | wall seconds | CPU seconds |\n| --- | --- | --- |")
    with lp.progress("Forecasting", runs) as advance:
        for run in range(runs):
            ran = run_lawpal("forecast", saved, "--periods", 28)
            (options.out / "forecast.txt").write_text(ran.printed, encoding="utf-8")
            print(f"| {run + 1} | {ran.wall_seconds:.1f} | {ran.cpu_seconds:.1f} |")
            advance()


if __name__ == "__main__":
    main()
