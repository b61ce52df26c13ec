"""Two forecasts that know nothing of epidemics. A model that cannot beat them should not be used to forecast.

Each takes one series of evenly spaced counts that ends with a count and may have gaps, and gives paths on
(sample, step ahead). `week` is the number of counts in a week, or 1.
"""

import numpy as np
import pandas as pd
from scipy import optimize, special

from lawpal_stan._base.arrays import Floats, Ints
from lawpal_stan._problem.completeness import completeness
from lawpal_stan._problem.observations import Observations

FEWEST_COUNTS = 3

_RECENT_WEEKS, _FEWEST_RECENT = 4, 12  # A baseline learns from the longer of these two stretches.
_LEAST_COMPLETE = 0.5  # A baseline scales up a count that is at least so complete, and passes over any other.


def baseline_forecasts(
    known: Observations, stream: int, stratum: int, targets: Ints, samples: int, rng: np.random.Generator
) -> dict[str, Floats]:
    """Samples of the counts in the target periods. A count over several usual windows is shared evenly among them."""
    timeline = known.timeline
    stride, complete = timeline.strides[stream], completeness(timeline)[:, stream, stratum]
    counts = known.counts[:, stream, stratum] / np.where(complete < _LEAST_COMPLETE, np.nan, complete)
    if len(present := np.flatnonzero(~np.isnan(counts))) < FEWEST_COUNTS:
        return {}

    def windows(period: int) -> slice:
        return slice(max((period - timeline.spans[period, stream]) // stride + 1, 0), period // stride + 1)

    series = np.full(windows(present[-1]).stop, np.nan)
    for period in present.tolist():
        series[windows(period)] = counts[period] / len(series[windows(period)])
    week = 7 if stride * timeline.period_days == 1 else 1
    forecasts = {}
    for name, baseline in BASELINES.items():
        future = baseline(series, week, windows(targets[-1]).stop - len(series), samples, rng)
        paths = np.hstack([np.tile(series, (samples, 1)), future])
        forecasts[name] = np.column_stack([paths[:, windows(period)].sum(axis=1) for period in targets])
    return forecasts


def last_week(counts: Floats, week: int, steps: int, samples: int, rng: np.random.Generator) -> Floats:
    """The count of a week before, give or take the errors which that rule has made of late.

    The errors are those of square roots, which suit small and large counts alike, and have either sign.
    """
    week = week if len(counts) > week else 1
    roots = np.sqrt(_filled(counts))
    errors = _recent(roots[week:] - roots[:-week], week)
    paths = np.tile(roots[-week:], (samples, 1))
    for step in range(steps):
        error = rng.choice(errors, samples) * rng.choice([-1, 1], samples)
        paths = np.column_stack([paths, paths[:, step] + error])
    return np.rint(np.maximum(paths[:, week:], 0) ** 2)


def autoregression(counts: Floats, week: int, steps: int, samples: int, rng: np.random.Generator) -> Floats:
    """Negative binomial, with the mean ν + φ₁ × the last count + φ₂ × the count of a week before.

    This is the endemic-epidemic model of Held, Höhle and Hofmann (2005), fitted to recent counts by maximum likelihood.
    """
    lags = np.array([1, week] if week > 1 and len(counts) >= 3 * week else [1])
    filled = _filled(counts)
    rows = _recent(np.flatnonzero(~np.isnan(counts)), week)
    rows = rows[rows >= lags.max()]
    endemic, slopes, shape = _estimated(counts[rows], filled[rows[:, None] - lags])
    paths = np.tile(filled[-lags.max() :], (samples, 1))
    for _ in range(steps):
        mean = np.minimum(endemic + paths[:, -lags] @ slopes, 1e12)
        paths = np.column_stack([paths, rng.poisson(rng.gamma(shape, mean / shape))])
    return paths[:, -steps:]


def _estimated(counts: Floats, earlier: Floats) -> tuple[float, Floats, float]:
    """ν, the φ, and the shape."""

    def cost(logs: Floats) -> float:
        endemic, shape, *slopes = np.exp(logs)
        mean = endemic + earlier @ slopes
        ways = -special.betaln(shape, counts + 1) - np.log(shape + counts)
        return -np.sum(ways - shape * np.log1p(mean / shape) - counts * np.log1p(shape / mean))

    n_lags, scale = earlier.shape[1], np.log(counts.mean() + 1)
    start = [scale - 2, np.log(10), *[np.log(0.9 / n_lags)] * n_lags]
    bounds = [(-7, scale + 1), (-3, 12), *[(-10, 3)] * n_lags]
    endemic, shape, *slopes = np.exp(optimize.minimize(cost, start, bounds=bounds, method="L-BFGS-B").x)
    return endemic, np.array(slopes), shape


def _filled(counts: Floats) -> Floats:
    return pd.Series(counts).interpolate(limit_direction="both").to_numpy()


def _recent(values: np.ndarray, week: int) -> np.ndarray:
    return values[-max(_RECENT_WEEKS * week, _FEWEST_RECENT) :]


BASELINES = {"last week": last_week, "autoregression": autoregression}
