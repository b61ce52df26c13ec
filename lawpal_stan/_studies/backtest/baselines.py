"""Two simple forecasts that use no model of an epidemic. A model that cannot beat them should not be used to forecast.

Each baseline takes one series of evenly spaced counts, which may have gaps but ends with a count. It returns simulated
paths on (sample, step ahead). Its argument `week` is 7 for daily counts, which have a weekly pattern, and 1 otherwise.
So for monthly counts, "last week" repeats the last month.
"""

import numpy as np
import pandas as pd
from scipy import optimize, special

from lawpal_stan._base.arrays import Floats, Ints
from lawpal_stan._problem.completeness import completeness
from lawpal_stan._problem.observations import Observations
from lawpal_stan._problem.schedules import Even, Listed, OpenDays

# A series with fewer counts gets no baselines. Three counts give two changes, which is the least that shows a spread.
FEWEST_COUNTS = 3

# A baseline is estimated from the last 4 weeks or the last 12 counts, whichever is longer. These are judgements: a
# shorter stretch follows the epidemic more closely, and a longer one gives steadier estimates.
_RECENT_WEEKS, _FEWEST_RECENT = 4, 12
# A count that still awaits late reports is scaled up to its expected final value. That scales up its noise too, so a
# count that is less complete than this is treated as missing. One half is a judgement.
_LEAST_COMPLETE = 0.5
# An autoregression can grow without limit, and NumPy cannot draw a Poisson count with a huge mean.
_HIGHEST_MEAN = 1e12


def baseline_forecasts(
    known: Observations, stream: int, stratum: int, targets: Ints, samples: int, rng: np.random.Generator
) -> dict[str, Floats]:
    """Return each baseline's samples of one series' counts in the target periods, on (sample, target).

    The result is empty if the series has too few counts. The baselines need evenly spaced counts, so a count that
    covers several of the stream's usual windows, such as a Monday's that includes the weekend, is shared evenly among
    them. Their forecasts are added up again in the same way.
    """
    timeline = known.timeline
    complete = completeness(timeline)[:, stream, stratum]
    counts = known.counts[:, stream, stratum] / np.where(complete < _LEAST_COMPLETE, np.nan, complete)
    present = np.flatnonzero(~np.isnan(counts))
    if len(present) < FEWEST_COUNTS:
        return {}

    schedule = timeline.schedule(stream)
    if isinstance(schedule, OpenDays | Listed):
        schedule = Even(timeline.strides[stream])
    # The usual window that holds each period. A margin at either end keeps the first and the last window whole.
    margin = 2 * schedule.usual
    is_due = schedule.is_due(np.arange(-margin, timeline.n_periods + margin))
    window_of: Ints = np.cumsum(is_due) - is_due
    lengths = np.bincount(window_of)

    def shares(period: int) -> tuple[Ints, Floats]:
        """Return the usual windows that the count in this period covers, and the share of each that it covers."""
        span = timeline.spans[period, stream] if timeline.model.streams[stream].flows else 1
        windows, n_periods = np.unique(window_of[margin + period + 1 - span : margin + period + 1], return_counts=True)
        return windows, n_periods / lengths[windows] if timeline.model.streams[stream].flows else np.ones(1)

    totals, covered = np.zeros((2, window_of[margin + present[-1]] + 1))
    for period in present.tolist():
        windows, share = shares(period)
        totals[windows] += counts[period] * share / share.sum()
        covered[windows] += share
    series = totals / np.where(covered > 0, covered, np.nan)
    week = 7 if schedule.usual * timeline.period_days == 1 else 1
    steps = max(window_of[margin + targets[-1]] + 1 - len(series), 1)
    forecasts = {}
    for name, baseline in BASELINES.items():
        future = baseline(series[window_of[margin] :], week, steps, samples, rng)
        paths = np.hstack([np.tile(series, (samples, 1)), future])
        forecasts[name] = np.column_stack([paths[:, windows] @ share for windows, share in map(shares, targets)])
    return forecasts


def last_week(counts: Floats, week: int, steps: int, samples: int, rng: np.random.Generator) -> Floats:
    """Forecast each count as that of a week before, plus an error drawn from those that this rule has recently made.

    Errors are measured between square roots, which makes them comparable for small and large counts. Each is given a
    random sign, so that the forecast has no trend.
    """
    week = week if len(counts) > week else 1
    roots = np.sqrt(_interpolated(counts))
    errors = _recent(roots[week:] - roots[:-week], week)
    paths = np.tile(roots[-week:], (samples, 1))
    for step in range(steps):
        error = rng.choice(errors, samples) * rng.choice([-1, 1], samples)
        paths = np.column_stack([paths, paths[:, step] + error])
    return np.rint(np.maximum(paths[:, week:], 0) ** 2)


def autoregression(counts: Floats, week: int, steps: int, samples: int, rng: np.random.Generator) -> Floats:
    """Forecast each count as negative binomial, with the mean ν + φ₁ × the last count + φ₂ × the count a week before.

    This is the endemic-epidemic model of Held, Höhle and Hofmann (2005), fitted to recent counts by maximum likelihood.
    """
    has_weekly_lag = week > 1 and len(counts) >= 3 * week  # That leaves two weeks from which to estimate φ₂.
    lags = np.array([1, week] if has_weekly_lag else [1])
    filled = _interpolated(counts)
    rows = _recent(np.flatnonzero(~np.isnan(counts)), week)
    rows = rows[rows >= lags.max()]
    endemic, slopes, shape = _fit_autoregression(counts[rows], filled[rows[:, None] - lags])
    paths = np.tile(filled[-lags.max() :], (samples, 1))
    for _ in range(steps):
        mean = np.minimum(endemic + paths[:, -lags] @ slopes, _HIGHEST_MEAN)
        paths = np.column_stack([paths, rng.poisson(rng.gamma(shape, mean / shape))])
    return paths[:, -steps:]


def _fit_autoregression(counts: Floats, earlier: Floats) -> tuple[float, Floats, float]:
    """Return the maximum likelihood estimates of ν, the slopes φ, and the negative binomial's shape.

    `earlier` holds the lagged counts, on (count, lag).
    """

    def negative_log_likelihood(logs: Floats) -> float:
        endemic, shape, *slopes = np.exp(logs)
        mean = endemic + earlier @ slopes
        log_coefficient = -special.betaln(shape, counts + 1) - np.log(shape + counts)
        return -np.sum(log_coefficient - shape * np.log1p(mean / shape) - counts * np.log1p(shape / mean))

    # The search is over the logs of ν, the shape and each φ. It starts with most of the mean explained by the earlier
    # counts, and the wide bounds only keep it finite on a series that is constant or all zeros.
    n_lags, scale = earlier.shape[1], np.log(counts.mean() + 1)
    start = [scale - 2, np.log(10), *[np.log(0.9 / n_lags)] * n_lags]
    bounds = [(-7, scale + 1), (-3, 12), *[(-10, 3)] * n_lags]
    best = optimize.minimize(negative_log_likelihood, start, bounds=bounds, method="L-BFGS-B")
    endemic, shape, *slopes = np.exp(best.x)
    return endemic, np.array(slopes), shape


def _interpolated(counts: Floats) -> Floats:
    """Return the counts with their gaps filled by straight lines."""
    return pd.Series(counts).interpolate(limit_direction="both").to_numpy()


def _recent(values: np.ndarray, week: int) -> np.ndarray:
    """Return the last values, from which a baseline is estimated."""
    return values[-max(_RECENT_WEEKS * week, _FEWEST_RECENT) :]


BASELINES = {"last week": last_week, "autoregression": autoregression}
