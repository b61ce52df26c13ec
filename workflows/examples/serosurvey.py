"""Two serosurveys say how many infections lie behind the cases. The data are simulated.

python workflows/examples/serosurvey.py [--quick] [--out DIR]
"""

from collections.abc import Sequence

import pandas as pd
from _example import example_model, fit_example, parse_options, recovered

TRUTH = {"beta": 0.55, "lockdown": 0.7, "i0": 100, "reported": 0.12, "cases_size": 25}


def main(arguments: Sequence[str] | None = None) -> None:
    options = parse_options(__file__, __doc__, arguments)
    days = pd.date_range("2024-01-08", periods=90)
    # People are tested on two days only. On the others, the number of positive tests is missing.
    tested = pd.Series({days[44]: 1500, days[84]: 3000}).reindex(days)
    simulated = example_model(__file__).simulate(TRUTH, len(days), seed=1, start=days[0], covariates={"tested": tested})
    data = simulated[["cases", "positive"]].isel(replicate=0).to_dataframe()[["cases", "positive"]]
    data = data.assign(positive=data["positive"].where(tested > 0), tested=tested)

    fit = fit_example(__file__, data, options)
    infections = float(simulated["flows"].sel(flow="S -> E").sum())
    recovered(fit, TRUTH, {"total infections": (fit.reproduction()["total_infections"], infections)})


if __name__ == "__main__":
    main()
