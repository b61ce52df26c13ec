"""The paper's comparison of Metropolis on its `published` likelihood with particle MCMC on the exact one.

An SIR epidemic is simulated in a town and in a city, and fitted with the paper's vague priors. Times are CPU times for
one step of one chain; the particle step has the paper's 1,000 particles, though the exact fit needs far fewer.
"""

import sys
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from _posteriors import (
    QUICK,
    distances,
    metropolis_steps,
    moments_table,
    particle_seconds,
    save_histograms,
    timed_in_process,
)

import lawpal_stan as lp

sys.path.insert(0, str(Path(__file__).parents[1]))
from _shared import parse_options, show

TRUTH = {"beta": 0.3, "gamma": 0.2, "mu": 0.5, "sigma": 0.1}
REGIMES = {"town": (25_000, 50), "city": (1_000_000, 100)}  # the population, and the days observed
VAGUE = "normal(0, 10) T[0, ]"


def sir(population: int) -> lp.Model:
    return lp.Model(
        population=population,
        likelihood="published",
        flows={"S -> I": "beta * I / N", "I -> R": "gamma"},
        initial={"I": 0.005 * population},
        observe={"cases": {"flow": "S -> I", "reporting": "mu", "reporting_sd": "sigma"}},
        parameters={"beta": VAGUE, "gamma": VAGUE, "mu": "normal(0.5, 10) T[0, 1]", "sigma": VAGUE},
    )


def main(arguments: Sequence[str] | None = None) -> pd.DataFrame:
    options = parse_options(__file__, __doc__, arguments)
    regimes, sampling = ({"town": REGIMES["town"]}, QUICK) if options.quick else (REGIMES, {})
    times = {}
    with lp.progress("Particle MCMC against LawPAL", len(regimes)) as advance:
        for regime, (population, days) in regimes.items():
            model = sir(population)
            data = model.simulate(TRUTH, days, seed=1).isel(replicate=0)
            exact = model.fit(data, seed=1, method="particle", **sampling)
            published, seconds = timed_in_process(model.fit, data, seed=1, method="metropolis", **sampling)
            fits = {"exact": exact, "published": published}
            step_ms = 1e3 * seconds / metropolis_steps(published)
            exact_step_ms = 1e3 * particle_seconds(model, data, TRUTH, runs=9)
            ratio = round(exact_step_ms / step_ms)
            times[regime] = {"published, ms": step_ms, "exact, ms": exact_step_ms, "ratio": ratio}
            save_histograms(fits, 4, options.out / f"{regime}.png")
            print(f"{regime}: n = {population:,}, {days} days, {exact.idata.attrs['particles']} particles\n")
            show(moments_table(fits))
            show(distances(fits))
            advance()
    table = pd.DataFrame.from_dict(times, orient="index").rename_axis("regime")
    table.to_csv(options.out / "times.csv")
    show(table, 3)
    return table


if __name__ == "__main__":
    main()
