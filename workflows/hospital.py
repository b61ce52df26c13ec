"""London's hospitals in 2020, where `moments` is far too high: it and the particle filter, beside an independent value.

The data are London's rows of those of Knock et al. (2021), from github.com/mrc-ide/sarscov2-transmission-england. They
and the model are read from `hospital/london.csv` and `hospital/london.toml` in LAWPAL_DATA. The series ends on 3 April.

    python workflows/hospital.py [--quick] [--out DIR]
"""

from collections.abc import Sequence

import _hospital_paths
import numpy as np
import pandas as pd
from _shared import data_path, parse_options, show

import lawpal_stan as lp

END = "2020-04-03"
MAXIMUM = {"R": 1.734, "seeds": 35_080, "ihr": 0.02358, "leave": 0.1297, "leave_icu": 0.1226, "icu": 0.3077}
MAXIMUM |= {"die": 0.3357, "die_icu": 1.5e-8, "gain": 0.4604, "drift_sd": 0.082, "admissions_size": 23.43}
MAXIMUM |= {"patients_size": 3004, "ventilated_size": 10_000, "deaths_size": 4.565}
POINTS = {
    "the maximum of moments on all the counts": MAXIMUM,
    "half the drift": MAXIMUM | {"drift_sd": 0.04},
    "the priors' R, seeds and drift": MAXIMUM | {"R": 2.8, "seeds": 300, "drift_sd": 0.05},
}


def main(arguments: Sequence[str] | None = None) -> pd.DataFrame:
    options = parse_options(__file__, __doc__, arguments)
    counts, model = data_path("hospital/london.csv"), lp.Model.from_file(data_path("hospital/london.toml"))
    data = model.read(counts, end=END)
    table = pd.read_csv(counts, parse_dates=["date"], index_col="date").loc[:END]
    rows = {}
    for name, point in list(POINTS.items())[: 1 if options.quick else None]:
        samples, rng = 500 if options.quick else 3000, np.random.default_rng(1)
        independent, effective = _hospital_paths.log_likelihood(table, point, samples, rng)
        rows[name] = {
            "moments": model.log_likelihood(data, point),
            "particle filter": model.particle_log_likelihood(data, point, 1000, seed=1),
            "independent": independent,
            "its effective samples": effective,
        }
    result = pd.DataFrame(rows).T.rename_axis("point")
    result.to_csv(options.out / "likelihoods.csv")
    show(result, 1)
    return result


if __name__ == "__main__":
    main()
