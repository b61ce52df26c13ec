"""The posterior of the paper's Swiss model under each likelihood, beside the exact one, and the audit of each."""

import sys
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
from _posteriors import QUICK, distances, moments_table, save_histograms

import lawpal_stan as lp

sys.path.insert(0, str(Path(__file__).parents[1]))
from _shared import parse_options, show

# The chains of a quick run. With fewer effective draws than these give, an audit reaches no grade.
ENOUGH_TO_AUDIT = {"chains": 2, "warmup": 150, "draws": 150}


def main(arguments: Sequence[str] | None = None) -> pd.DataFrame:
    options = parse_options(__file__, __doc__, arguments)
    counts = lp.datasets.swiss_covid()[: 25 if options.quick else None]
    approximations = ("published",) if options.quick else ("published", "bounded", "moments")
    fits, audits = {}, {}
    with lp.progress("Swiss posteriors", 1 + len(approximations)) as advance:
        for name in ("exact", *approximations):
            model = lp.models.swiss_covid(likelihood="moments" if name == "exact" else name)
            method, short = ("particle", QUICK) if name == "exact" else ("nuts", ENOUGH_TO_AUDIT)
            fits[name] = model.fit(counts, seed=1, method=method, **(short if options.quick else {}))
            fits[name].save(options.out / f"{name}.nc")
            if name != "exact":
                audit = fits[name].audit(**({"draws": 200, "particles": 16} if options.quick else {}))
                audits[name] = {"audit": audit.grade, "spread": audit.spread, "Pareto k": audit.pareto_k}
            advance()
    table = distances(fits).join(pd.DataFrame.from_dict(audits, orient="index"))
    table.to_csv(options.out / "distances.csv")
    save_histograms(fits, 5, options.out / "posteriors.png")
    show(moments_table(fits))
    show(table.astype(object).where(table.notna(), ""))
    return table


if __name__ == "__main__":
    main()
