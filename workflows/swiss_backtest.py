"""Two-week forecasts of the Swiss counts from weekly origins, beside the two baselines.

The paper's model is told the date of the controls. The other model is told no dates: it is the ready-made SEIR with
drifting transmission, with a day-of-week effect added.
"""

from collections.abc import Sequence

import matplotlib.pyplot as plt
import pandas as pd
from _shared import parse_options, show

import lawpal_stan as lp

POPULATION = 8_570_000


def undated() -> lp.Model:
    """Return the model that is told no dates."""
    model = lp.models.get("seir_drift", population=POPULATION)
    return model.replace(observe={"cases": model.to_dict()["observe"]["cases"] | {"weekday": True}})


def main(arguments: Sequence[str] | None = None) -> None:
    options = parse_options(__file__, __doc__, arguments)
    cases = lp.datasets.swiss_covid()
    if options.quick:
        tests = {"told no dates": lp.backtest(undated(), cases[:35], 14, 1, seed=1, workers=1, method="laplace")}
    else:
        models = {"told no dates": undated(), "the paper's": lp.models.swiss_covid()}
        tests = {name: lp.backtest(model, cases, 14, 11, seed=1, workers=1) for name, model in models.items()}
    scores = pd.concat({name: test.scores for name, test in tests.items()}, names=["model"])
    scores.droplevel(1).to_csv(options.out / "scores.csv")
    figure = tests["told no dates"].plot()
    figure.savefig(options.out / "swiss-backtest.png", dpi=110)
    plt.close(figure)

    for name, test in tests.items():
        print(f"Model: {name}\n")
        show(test.summary().loc["cases"])
        by_origin = test.summary("origin").loc["cases", "wis"].unstack(sort=False).assign(fit=test.fits)
        show(by_origin.rename(index=lambda origin: origin.date()), digits=1)


if __name__ == "__main__":
    main()
