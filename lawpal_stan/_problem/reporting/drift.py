"""Following a delay that drifts.

Each link of the chain ladder needs weeks of revisions, but a whole band of ages shows a change within days. So the
revisions are added up in cells, by their band of ages and by when they were published. Each cell's gains, relative to
those expected, are taken as a noisy view of a Gaussian process with two parts:

- one that drifts with the day of the **event**, as when hospitals are busy. Cases that were slow to come in their first
  week then go on coming for longer;
- one that drifts with the day of the **report**, as when a laboratory changes its routine.

Neighbouring bands drift alike. The size of each part is averaged over by the marginal likelihood, so a steady delay
is left as it is.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from lawpal_stan._base.arrays import Floats, Ints
from lawpal_stan._problem.reporting.revisions import Comparison, half_life, release_gap, sums_by

# The relative sds to average over, from next to nothing to large: of the two parts, and of a shock to one release.
_SETTINGS = np.array(list(itertools.product((0.02, 0.08, 0.25), (0.02, 0.08, 0.25), (0.05, 0.25))))
# Judgements: a drift lasts for about three half-lives of the links, and neighbouring bands share half their variance.
_LASTING_HALF_LIVES, _BAND_CORRELATION = 3, 0.7
_FEWEST_WEEKS = 4  # With fewer there is no telling drift from noise.


class _Cells(NamedTuple):
    """Sums of revisions, with an entry for each cell. Days are means over it, and count back from today."""

    bands: Ints
    blocks: Ints  # of releases
    n_releases: Ints
    event_days: Floats
    report_days: Floats
    excess: Floats  # the observed gains less the expected, over the size of the expected
    noise: Floats  # its variance


def with_drift(log_shares: Floats, comparison: Comparison) -> Floats:
    """Correct a curve on (period, age, series) for how the revisions of all the series have lately differed from it."""
    revisions, triangle = comparison.revisions, comparison.revisions.triangle
    gap = release_gap(triangle)
    if not len(revisions.days) or np.ptp(revisions.days) < _FEWEST_WEEKS * max(7, gap):
        return log_shares
    # The bands double in width, from the youngest age at which counts are published.
    releases_since = (np.arange(triangle.oldest_age + 1) - revisions.from_ages.min()) / gap
    bands = np.log2(np.ceil(releases_since).clip(1)).astype(int)
    cells = _cells(comparison, bands)

    def alike(days: Floats, others: Floats) -> Floats:
        return np.exp(-np.abs(days[:, None] - others) / (_LASTING_HALF_LIVES * half_life(triangle)))

    by_band = _BAND_CORRELATION ** np.abs(np.arange(bands[-1] + 1)[:, None] - cells.bands)
    shocks = np.equal.outer(cells.blocks, cells.blocks) / cells.n_releases
    parts = np.stack([alike(cells.event_days, cells.event_days), alike(cells.report_days, cells.report_days), shocks])
    # The links were fitted to these same revisions, so each band also has a level of its own that is vague.
    fixed = np.diag(cells.noise) + np.equal.outer(cells.bands, cells.bands)
    covariances = np.tensordot(_SETTINGS**2, parts * by_band[cells.bands], 1) + fixed
    pulls = np.linalg.solve(covariances, cells.excess[None, :, None])[:, :, 0]
    weights = softmax(-(pulls @ cells.excess + np.linalg.slogdet(covariances)[1]) / 2)
    by_event, by_report, _ = (weights * _SETTINGS.T**2) @ pulls

    days = np.arange(triangle.starts[0], triangle.days[-1, -1] + 1)
    of_events, of_reports = (
        alike(days - triangle.today, theirs) @ (by_band * pull).T
        for theirs, pull in ((cells.event_days, by_event), (cells.report_days, by_report))
    )
    levels = np.bincount(cells.bands, weights @ pulls, len(by_band))
    excess = levels[bands] + of_events[triangle.starts - days[0]][:, bands] + of_reports[triangle.days - days[0], bands]
    growth = np.diff(log_shares, axis=1, prepend=log_shares[:, :1])
    drifted = (growth + np.abs(growth) * excess.clip(-1, 2)[:, :, None]).cumsum(axis=1)
    return drifted - drifted[:, -1:]


def _cells(comparison: Comparison, bands_by_age: Ints) -> _Cells:
    """Add up the revisions by band and by week. The last week is cut in three, since it tells most about today."""
    revisions, triangle = comparison.revisions, comparison.revisions.triangle
    days_ago = triangle.releases[-1] - revisions.days.clip(max=triangle.releases[-1])
    blocks = np.where(days_ago < 7, days_ago.clip(max=4) // 2, 2 + days_ago // 7)
    n_bands = bands_by_age[-1] + 1
    keys, which = np.unique(blocks * n_bands + bands_by_age[revisions.to_ages], return_inverse=True)
    weights = revisions.worth(pooled=True) * comparison.trust

    def summed(values: Floats | Ints) -> Floats:
        return sums_by(which, weights * values, len(keys), pooled=True)[:, 0]

    residuals = revisions.relative_gains - comparison.expected_gains
    total, expected = summed(np.ones(1)) + 1e-12, summed(np.abs(comparison.expected_gains)) + 1e-9
    # A revision of weight w has the variance of its band over w. That of a band is found from all its revisions.
    cell_bands = keys % n_bands
    n_revisions = np.bincount(which, (weights > 0).sum(axis=1))
    variances = np.bincount(cell_bands, summed(residuals**2)) / np.bincount(cell_bands, n_revisions).clip(1)
    report_days = summed(revisions.days[:, None] - triangle.today) / total
    n_releases = np.bincount(blocks[np.unique(revisions.days, return_index=True)[1]])[keys // n_bands]
    return _Cells(
        cell_bands,
        keys // n_bands,
        n_releases,
        summed((revisions.days - revisions.to_ages - triangle.today)[:, None]) / total,
        report_days,
        summed(residuals) / expected,
        (variances[cell_bands] * total + 1e-12) / expected**2 + 1e-6,
    )
