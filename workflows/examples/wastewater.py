"""Wastewater twice a week, and weekly admissions, follow transmission as it drifts. The data are simulated.

python workflows/examples/wastewater.py [--quick] [--out DIR]
"""

from collections.abc import Sequence

from _example import example_model, fit_example, parse_options, recovered

TRUTH = {"beta": 0.3, "i0": 200, "shedding": 25_000, "drift_sd": 0.2, "copies_sd": 0.3}
MONDAY, THURSDAY = 0, 3


def main(arguments: Sequence[str] | None = None) -> None:
    options = parse_options(__file__, __doc__, arguments)
    simulated = example_model(__file__).simulate(TRUTH, 182, seed=1, start="2024-09-02").isel(replicate=0)
    simulated["copies"] = simulated["copies"].where(simulated["time"].dt.weekday.isin([MONDAY, THURSDAY]))

    fit = fit_example(__file__, simulated, options)
    infections = float(simulated["flows"].sel(flow="S -> E").sum())
    recovered(fit, TRUTH, {"total infections": (fit.reproduction()["total_infections"], infections)})


if __name__ == "__main__":
    main()
