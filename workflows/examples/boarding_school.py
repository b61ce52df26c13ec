"""Influenza in a boarding school in 1978: prevalence, with steps shorter than a day.

python workflows/examples/boarding_school.py [--quick] [--out DIR]
"""

from collections.abc import Sequence

from _example import compare, fit_example, parse_options

import lawpal_stan as lp


def main(arguments: Sequence[str] | None = None) -> None:
    options = parse_options(__file__, __doc__, arguments)
    fit = fit_example(__file__, lp.datasets.boarding_school(), options)
    numbers, posterior = fit.reproduction(), fit.idata["posterior"]
    compare(
        {
            "R₀": (numbers["R0"], ""),
            "β/γ": (posterior["beta_over_gamma"], "3.2 (the model of Grinsztajn et al. 2021)"),
            "β": (posterior["beta"], "1.7 (the same)"),
            "γ": (posterior["gamma"], "0.54 (the same)"),
            "total infections": (numbers["total_infections"], "512 fell ill (British Medical Journal 1978)"),
        }
    )


if __name__ == "__main__":
    main()
