"""Proper scores of forecasts given as samples. Lower is better, and CRPS and WIS are in the units of the counts."""

import numpy as np
import pandas as pd
import scoringrules

from lawpal_stan._base.arrays import Floats
from lawpal_stan._forecast.summaries import HUB_LEVELS, path_quantiles

SCORES = ["crps", "wis", "log_crps", "cover_50", "cover_90"]

# The CRPS of the samples' own distribution, as a hub would score it. The default has changed between releases.
_ESTIMATOR = "qd"


def score(observed: Floats, samples: Floats) -> pd.DataFrame:
    """A row for each count, from samples on (sample, count)."""
    samples, levels = samples.astype(float), np.array(HUB_LEVELS)
    low, quarter, median, three_quarters, high = path_quantiles(samples, [0.05, 0.25, 0.5, 0.75, 0.95])
    # The WIS is twice the mean quantile score. scoringrules has it by name too, but wrong in its NumPy back end (0.10).
    losses = scoringrules.quantile_score(observed[:, None], path_quantiles(samples, levels).T, levels, backend="numpy")
    columns = {
        "observed": observed,
        "median": median,
        "lower": low,
        "upper": high,
        "crps": scoringrules.crps_ensemble(observed, samples.T, estimator=_ESTIMATOR, backend="numpy"),
        "wis": 2 * losses.mean(axis=1),
        "log_crps": scoringrules.crps_ensemble(
            np.log1p(observed), np.log1p(samples.T), estimator=_ESTIMATOR, backend="numpy"
        ),
        "cover_50": (quarter <= observed) & (observed <= three_quarters),
        "cover_90": (low <= observed) & (observed <= high),
    }
    return pd.DataFrame(columns)
