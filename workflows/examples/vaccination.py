"""A vaccine's efficacy, from doses and cases by age, and deaths in total. The data are simulated.

python workflows/examples/vaccination.py [--quick] [--out DIR]
"""

from collections.abc import Sequence

import pandas as pd
from _example import example_model, fit_example, parse_options, recovered

TRUTH = {"beta": 0.17, "efficacy": 0.7, "seeded": 1e-4, "reported": 0.25, "cases_size": 60}


def main(arguments: Sequence[str] | None = None) -> None:
    options = parse_options(__file__, __doc__, arguments)
    weeks = pd.date_range("2025-01-06", periods=26, freq="7D")
    doses = pd.DataFrame(0, weeks, ["doses[child]", "doses[adult]", "doses[old]"])
    doses.loc[weeks[2:7], "doses[old]"] = 30_000
    doses.loc[weeks[7:13], "doses[adult]"] = 50_000
    simulated = example_model(__file__).simulate(TRUTH, len(weeks), seed=1, covariates=doses)

    fit = fit_example(__file__, simulated, options)
    recovered(fit, TRUTH, {})


if __name__ == "__main__":
    main()
