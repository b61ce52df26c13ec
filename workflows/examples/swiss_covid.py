"""Covid-19 in Switzerland in 2020: cases and deaths, a weekday effect, and a random walk in transmission.

python workflows/examples/swiss_covid.py [--quick] [--out DIR]
"""

from collections.abc import Sequence

from _example import compare, fit_example, parse_options

import lawpal_stan as lp


def main(arguments: Sequence[str] | None = None) -> None:
    options = parse_options(__file__, __doc__, arguments)
    fit = fit_example(__file__, lp.datasets.swiss_covid(deaths=True), options)
    numbers = fit.reproduction()
    through_time = numbers["Rt"]
    locked_down = through_time.sel(time=slice("2020-03-29", "2020-04-05")).mean("time")
    compare(
        {
            "R₀": (numbers["R0"], "2.8 (Lemaitre et al. 2020)"),
            "first day with Rₜ below 1": ((through_time < 1).idxmax("time"), "after 20 March (Scire et al. 2020)"),
            "Rₜ, 29 March to 5 April": (
                locked_down,
                "0.40 (Lemaitre et al.); 0.6 to 0.8 in early April (Scire et al.)",
            ),
            "per cent infected": (100 * numbers["attack_rate"], "about 3 (Lemaitre et al., preprint)"),
        }
    )


if __name__ == "__main__":
    main()
