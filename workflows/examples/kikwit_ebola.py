"""Ebola in Kikwit in 1995: two streams, unobserved days, and control measures from a known date.

python workflows/examples/kikwit_ebola.py [--quick] [--out DIR]
"""

from collections.abc import Sequence

from _example import compare, fit_example, parse_options

import lawpal_stan as lp


def main(arguments: Sequence[str] | None = None) -> None:
    options = parse_options(__file__, __doc__, arguments)
    fit = fit_example(__file__, lp.datasets.kikwit_ebola(), options)
    numbers, posterior = fit.reproduction(), fit.idata["posterior"]
    compare(
        {
            "R₀": (numbers["R0"], "2.7 (Legrand et al. 2007)"),
            "β/γ": (posterior["beta_over_gamma"], "near 1.4 (Lekone and Finkenstädt 2006)"),
            "days of incubation": (posterior["incubation_days"], "7 to 14 (Legrand et al. 2007)"),
            "total infections": (numbers["total_infections"], "316 cases (Khan et al. 1999)"),
        }
    )


if __name__ == "__main__":
    main()
