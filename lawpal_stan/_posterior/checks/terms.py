"""The likelihood period by period, from which checks and comparisons weight the draws."""

import numpy as np

from lawpal_stan._base.arrays import Floats
from lawpal_stan._filter.filter import Filter
from lawpal_stan._posterior.predictive import in_parts


def period_terms(filter: Filter, theta: Floats) -> Floats:
    """Return the log probability of each period's counts given all earlier ones, on (draw, period)."""
    return np.concatenate([filter.pointwise(part).sum(axis=(2, 3)) for part in in_parts(filter.problem, theta)])
