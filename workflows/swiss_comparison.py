"""Compare the paper's over-dispersed and equi-dispersed models of the Swiss counts, with `lp.compare`."""

from collections.abc import Sequence

from _shared import parse_options, show

import lawpal_stan as lp


def main(arguments: Sequence[str] | None = None) -> None:
    options = parse_options(__file__, __doc__, arguments)
    cases = lp.datasets.swiss_covid()[: 20 if options.quick else None]
    quick = {"engine": "embedded", "chains": 2, "warmup": 40, "draws": 30} if options.quick else {}
    models = {"over-dispersed": lp.models.swiss_covid(), "equi-dispersed": lp.models.swiss_covid(overdispersed=False)}
    fits = {name: model.fit(cases, seed=1, **quick) for name, model in models.items()}
    # A day whose importance weights are unreliable is scored by fitting again. The full run allows that for every day.
    table = lp.compare(fits, max_refits=0 if options.quick else len(cases), workers=1, **quick)
    table.to_csv(options.out / "comparison.csv")
    show(table, digits=1)


if __name__ == "__main__":
    main()
