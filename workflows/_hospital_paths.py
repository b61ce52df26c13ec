"""The exact likelihood of the model of London's hospitals, by importance sampling of whole epidemics.

It uses only NumPy and SciPy, and no filter, so it can judge between ours. An epidemic is a function of standard normal
numbers z: one for each day's step of the walk, and one for each binomial draw, which is that number's quantile. The
z that best explain the counts are found by Gauss–Newton, on a smooth version of that function. A normal distribution
around them is the proposal, and the weights use the exact binomial draws, so the estimate has no bias.
"""

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from scipy import linalg, special, stats

POPULATION, START = 8_960_000, pd.Timestamp("2020-02-10")
COUNTED = ["admissions", "patients", "ventilated", "deaths"]
_DRAWS_A_DAY = 12  # the walk's step and the eleven flows
_NUDGE = 1e-5  # for derivatives by finite differences

Binomial = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def exact_binomial(z: np.ndarray, n: np.ndarray, p: np.ndarray) -> np.ndarray:
    return stats.binom.ppf(special.ndtr(z), n, p)


def smooth_binomial(z: np.ndarray, n: np.ndarray, p: np.ndarray) -> np.ndarray:
    return n * p + z * np.sqrt(np.maximum(n * p * (1 - p), 0))


def expected_counts(z: np.ndarray, dates: pd.DatetimeIndex, values: Mapping[str, float], draw: Binomial) -> np.ndarray:
    """Return the means of `COUNTED` and then the seropositive share, on (epidemic, day, stream)."""
    numbers = iter(z.T)

    def exits(people: np.ndarray, *rates: np.ndarray | float) -> list[np.ndarray]:
        """Draw how many take each of the competing flows out of a compartment."""
        left, taken = draw(next(numbers), people, -np.expm1(-sum(rates))), []
        for at, rate in enumerate(rates[:-1]):
            taken.append(draw(next(numbers), left, rate / sum(rates[at:])))
            left = left - taken[-1]
        return [*taken, left]

    seeds, ihr, leave, icu, die = (values[name] for name in ("seeds", "ihr", "leave", "icu", "die"))
    exposed = draw(next(numbers), POPULATION, seeds / POPULATION)
    infectious = draw(next(numbers), POPULATION - exposed, seeds / (POPULATION - seeds))
    susceptible, recovery = POPULATION - exposed - infectious, -np.log1p(-1 / 4.3)
    drift = severe = mild = ward = ventilated = immune = np.zeros(len(z))
    days = []
    for date in dates:
        drift = drift + values["drift_sd"] * next(numbers) * (date > START)
        better = 1 - values["gain"] * special.expit((date - pd.Timestamp("2020-05-01")).days / 15)
        (infected,) = exits(susceptible, values["R"] * np.exp(drift) / 4.3 * infectious / POPULATION)
        (onsets,) = exits(exposed, -np.log1p(-1 / 3.4))
        to_severe, to_mild = exits(infectious, recovery * ihr, recovery * (1 - ihr))
        (converted,), (admitted,) = exits(mild, 1 / 9), exits(severe, 1 / 4)
        stays = leave * (1 - icu * better)
        worse, died, home = exits(ward, leave * icu * better, stays * die * better, stays * (1 - die * better))
        died_later, home_later = exits(
            ventilated, values["leave_icu"] * values["die_icu"], values["leave_icu"] * (1 - values["die_icu"])
        )
        susceptible, exposed = susceptible - infected, exposed + infected - onsets
        infectious = infectious + onsets - to_severe - to_mild
        severe, mild = severe + to_severe - admitted, mild + to_mild - converted
        ward, ventilated = ward + admitted - worse - died - home, ventilated + worse - died_later - home_later
        immune = immune + converted + home + home_later
        days.append([admitted, ward + ventilated, ventilated, died + died_later, 0.01 + 0.75 * immune / POPULATION])
    return np.moveaxis(np.array(days), 2, 0)


def log_likelihood(
    table: pd.DataFrame, values: Mapping[str, float], samples: int, rng: np.random.Generator
) -> tuple[float, float]:
    """Estimate the log-likelihood of a table that is indexed by date, and give the effective number of samples.

    The table must end before the REACT survey begins.
    """
    dates = pd.date_range(START, table.index[-1])
    table = table.reindex(dates)
    all_counts = table[[*COUNTED, "sero"]].to_numpy()
    seen = ~np.isnan(all_counts)
    day, stream = np.nonzero(seen)
    y, tested, is_survey = all_counts[seen], table["sero_tested"].to_numpy()[day], stream == len(COUNTED)
    size = np.array([*(values[f"{name}_size"] for name in COUNTED), 1])[stream]

    def means(z: np.ndarray, draw: Binomial) -> np.ndarray:
        return expected_counts(z, dates, values, draw)[:, seen]

    def log_joint(z: np.ndarray, draw: Binomial) -> np.ndarray:
        mean = means(z, draw)
        surveys, counts = stats.binom.logpmf(y, tested, mean), stats.nbinom.logpmf(y, size, size / (size + mean))
        return np.nan_to_num(np.where(is_survey, surveys, counts).sum(axis=1), nan=-np.inf) - (z**2).sum(axis=1) / 2

    best = np.zeros(2 + _DRAWS_A_DAY * len(dates))
    identity, step_sizes = np.eye(len(best)), 0.5 ** np.arange(12)[:, None]
    for _ in range(30):
        mean, *nudged = means(np.vstack([best, best + _NUDGE * identity]), smooth_binomial)
        slopes = (np.array(nudged) - mean) / _NUDGE
        observed = np.where(is_survey, y / tested, y)
        variance = np.where(is_survey, mean * (1 - mean) / tested, mean + mean**2 / size)
        precision = identity + slopes / variance @ slopes.T
        tried = best + step_sizes * linalg.solve(precision, slopes @ ((observed - mean) / variance) - best)
        best = tried[log_joint(tried, smooth_binomial).argmax()]

    root, deviates = linalg.cholesky(precision), rng.standard_normal((samples, len(best)))
    log_proposal = np.log(np.diag(root)).sum() - (deviates**2).sum(axis=1) / 2
    log_weights = log_joint(best + linalg.solve_triangular(root, deviates.T).T, exact_binomial) - log_proposal
    return special.logsumexp(log_weights) - np.log(samples), 1 / (special.softmax(log_weights) ** 2).sum()
