"""Influenza in a Welsh town in 1957: four age groups, an estimated contact matrix, weekly counts and daily steps.

python workflows/examples/wales_flu.py [--quick] [--out DIR]
"""

from collections.abc import Sequence

from _example import compare, fit_example, parse_options

import lawpal_stan as lp


def main(arguments: Sequence[str] | None = None) -> None:
    options = parse_options(__file__, __doc__, arguments)
    fit = fit_example(__file__, lp.datasets.wales_flu(), options)
    numbers = fit.reproduction()
    by_age = numbers["stratum_attack_rate"]
    compare(
        {
            "R₀": (numbers["R0"], "about 1.8 (Vynnycky and Edmunds 2008)"),
            "share of infections counted": (fit.idata["posterior"]["mu"], "0.60 to 0.65 had symptoms (the same)"),
            **{f"attack rate, {age}": (by_age.sel(stratum=age), "") for age in fit.model.strata},
        }
    )


if __name__ == "__main__":
    main()
