"""How long `lawpal rt` takes on 120 days of counts, from the start of Python until its report is written.

The counts are simulated, with a wave in Rt, weekday effects, and eight days from infection to report. The first run may
have to compile the model's likelihood, which later ones find in the cache.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from _commands import run_lawpal

import lawpal_stan as lp

GENERATION_TIME, DELAY = "gamma(mean=4.7, sd=2.9)", "gamma(mean=8, sd=3)"


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one run, by Laplace's method")
    parser.add_argument("--out", type=Path, default=Path("results/rt_command"), help="default: %(default)s")
    options = parser.parse_args(arguments)
    options.out.mkdir(parents=True, exist_ok=True)

    stream = {"flow": "infections", "distribution": "negative_binomial", "reporting": 1, "size": 60, "delay": DELAY}
    truth = lp.Model(
        renewal={"generation_time": GENERATION_TIME, "R": "exp(0.25 * sin(t / 10))", "initial_infections": 200},
        observe={"cases": stream | {"weekday": 0.2}},
    )
    cases = truth.simulate({}, 120, seed=1, start="2024-01-01")["cases"][0].to_series()
    cases.rename_axis("date").to_csv(file := options.out / "cases.csv")

    flags = ["--generation-time", GENERATION_TIME, "--delay", DELAY, "--out", options.out]
    flags += ["--method", "laplace"] if options.quick else ["--engine", "cmdstan"]
    print("| run | wall seconds | CPU seconds |\n| --- | --- | --- |")
    for run in range(1, 2 if options.quick else 4):
        ran = run_lawpal("rt", file, *flags, "--seed", run)
        print(f"| {run} | {ran.wall_seconds:.1f} | {ran.cpu_seconds:.1f} |", flush=True)


if __name__ == "__main__":
    main()
