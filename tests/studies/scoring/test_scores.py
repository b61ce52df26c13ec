import numpy as np
import pytest
from scipy import stats

from lawpal_stan._studies.backtest.baselines import BASELINES, autoregression, last_week
from lawpal_stan._studies.backtest.scores import score


def test_scores_match_their_definitions():
    samples = stats.poisson(20).ppf((np.arange(10_000) + 0.5) / 10_000)
    found = score(np.array([20.0, 31.0]), np.column_stack([samples, samples]))
    alphas, grid = np.array([0.02, 0.05, *np.arange(1, 10) / 10]), np.arange(200)
    lower, upper = stats.poisson(20).ppf([alphas / 2, 1 - alphas / 2])
    for y, row in zip((20, 31), found.itertuples(), strict=True):
        squares = (stats.poisson(20).cdf(grid) - (grid >= y)) ** 2
        intervals = upper - lower + 2 / alphas * (np.maximum(lower - y, 0) + np.maximum(y - upper, 0))
        assert row.crps == pytest.approx(squares.sum(), rel=1e-3)
        assert row.log_crps == pytest.approx(squares @ np.diff(np.log1p(np.arange(201))), rel=1e-3)
        assert row.wis == pytest.approx((abs(y - 20) / 2 + alphas / 2 @ intervals) / 11.5)
    assert found["cover_50"].tolist() == found["cover_90"].tolist() == [True, False]


def test_last_week_repeats_the_weekdays():
    week = np.array([50.0, 40, 30, 30, 20, 5, 0])
    paths = last_week(np.tile(week, 3)[:-2], 7, 10, 5, np.random.default_rng(0))
    assert (paths == np.tile(week, 3)[5:15]).all()


def test_last_week_grows_less_sure_with_each_week():
    rng = np.random.default_rng(0)
    spread = last_week(rng.poisson(400, 40).astype(float), 7, 14, 4000, rng).std(axis=0)
    assert spread[7:].mean() / spread[:7].mean() == pytest.approx(np.sqrt(2), rel=0.05)


def test_the_autoregression_follows_growth():
    counts = np.rint(1000 * 1.1 ** np.arange(30))
    paths = autoregression(counts, 7, 7, 1000, np.random.default_rng(0))
    assert np.median(paths[:, -1]) == pytest.approx(1000 * 1.1**36, rel=0.03)


def test_the_autoregression_covers_its_own_kind_of_series():
    rng, covered = np.random.default_rng(0), []
    for _ in range(60):
        counts = [50.0]
        for _ in range(30):
            counts.append(rng.poisson(rng.gamma(10, (15 + 0.7 * counts[-1]) / 10)))
        low, high = np.quantile(autoregression(np.array(counts[:-1]), 7, 1, 500, rng), [0.05, 0.95])
        covered.append(low <= counts[-1] <= high)
    assert 0.75 <= np.mean(covered) <= 0.97


@pytest.mark.parametrize("baseline", BASELINES.values())
@pytest.mark.parametrize("counts", [[0, 0, 0], [np.nan, 3, np.nan, 0, 10**9], [0] * 30 + [500]])
def test_awkward_series_give_counts(baseline, counts):
    paths = baseline(np.array(counts, dtype=float), 7, 30, 50, np.random.default_rng(0))
    assert paths.shape == (50, 30)
    assert np.isfinite(paths).all() and (paths >= 0).all() and not (paths % 1).any()
