"""What the open counts of a triangle are expected to gain and to lose, as seen on its own day."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lawpal_stan._base.arrays import Floats, Ints
from lawpal_stan._data import Triangle
from lawpal_stan._forecast.nowcast.level import Level, Smoother
from lawpal_stan._problem.reporting.growth import learn_reporting
from lawpal_stan._problem.reporting.revisions import ages_when_last_seen
from lawpal_stan._problem.reporting.weekdays import like_weekdays

# The periods that are smoothed, if fewer are open: eight of each weekday, or enough longer ones to show their noise.
_SMOOTHED_DAYS, _SMOOTHED_PERIODS = 56, 16
# That no report has yet come at some ages does not prove that none will. All the smoothed periods together are given
# this many cases there. It is a judgement, small enough to leave a 95% interval alone.
_UNSEEN_CASES = 0.1


@dataclass(frozen=True, eq=False)
class Outlook:
    """The open periods of a triangle, which are those that have yet to reach its oldest age, oldest first."""

    starts: Ints
    ages: Ints  # at the last release; -1 for a period that began after it
    counts: Floats  # (period, series), as they stand; NaN where there is none
    levels: Floats  # (period, series): what the shares below are shares of
    variances: Floats  # (period, series): the relative variance of each level
    shares: Floats  # (period, age, series): the net share that is expected to be in by each age
    lost: Floats  # (period, age, series): the share that is expected to have been taken back by then
    unseen: Floats  # for each series, a share that may come at any age
    youngest_learned: int  # the ages between which there were revisions to learn from
    oldest_learned: int

    def until(self, ages: Ints) -> tuple[Floats, Floats]:
        """The expected gains and losses of each count, from now until it reaches an age, on (period, series)."""
        periods = np.arange(len(self.starts))

        def to_come(curve: Floats) -> Floats:
            so_far = np.where(self.ages[:, None] < 0, 0, curve[periods, self.ages])
            return curve[periods, ages] - so_far

        net, losses = to_come(self.shares), to_come(self.lost)
        gains = (net + losses).clip(0)
        losses = np.where(self.lost[:, -1] > 0, gains - net, 0).clip(0)
        return self.levels * (gains + self.unseen), self.levels * losses

    def until_settled(self) -> tuple[Floats, Floats]:
        return self.until(np.full(len(self.starts), self.shares.shape[1] - 1))


def outlook_of(triangle: Triangle, holidays: Ints, epidemic: Floats | None = None) -> Outlook:
    """Learn how complete the counts are, and smooth them to find their levels.

    `epidemic` has draws of the log of the expected counts, on (draw, period, series). Any trend is then about that.
    """
    reporting = learn_reporting(triangle, holidays)
    ages = ages_when_last_seen(reporting.triangle)
    n_open = int((ages < triangle.oldest_age).sum())
    recent = slice(-max(n_open, _SMOOTHED_DAYS // triangle.period_days, _SMOOTHED_PERIODS), None)
    starts, ages, shares = reporting.triangle.starts[recent], ages[recent], reporting.shares[recent]
    counts = reporting.triangle.settled[recent]
    reached, sds = (each[recent] for each in reporting.now())
    seen = np.where(ages[:, None] < 0, np.nan, counts)

    weekdays = like_weekdays(starts, holidays) if triangle.period_days == 1 else None
    smoother = Smoother.of(starts, weekdays, may_be_flat=epidemic is not None)
    if epidemic is None:
        shapes = _shared_pattern(smoother, seen, reached, sds, np.log(reporting.triangle.lengths[recent]))
    else:
        shapes = epidemic[:, -len(starts) :]
    by_series = [
        smoother.level(*each) for each in zip(seen.T, reached.T, sds.T, shapes.transpose(2, 0, 1), strict=True)
    ]
    level = Level(*np.stack(by_series, axis=2))

    lost = (reporting.losses * shares).cumsum(axis=1)
    unsettled = np.abs(1 - reached) + 2 * (lost[:, -1] - lost[np.arange(len(ages)), ages.clip(0)])
    levels = np.exp(level.mean + _effect_on_rest(level.share_error, unsettled, sds))
    is_open = ages < triangle.oldest_age
    return Outlook(
        starts[is_open],
        ages[is_open],
        counts[is_open],
        levels[is_open],
        np.expm1(level.variance.clip(max=2))[is_open],
        shares[is_open],
        lost[is_open],
        _UNSEEN_CASES / (np.nansum(counts, axis=0) + len(counts)),
        *reporting.learned_ages,
    )


def _shared_pattern(smoother: Smoother, counts: Floats, shares: Floats, sds: Floats, log_days: Floats) -> Floats:
    """The trend and weekdays of the series' total, on (1, period, series). Each series is smoothed about those."""
    if counts.shape[1] == 1:
        return log_days[None, :, None]
    # A series with no count for a period lowers the share of the total that has been reported.
    sizes = np.nansum(counts, axis=0) + 1
    share, sd = (np.where(np.isnan(counts), 0, each) @ sizes / sizes.sum() for each in (shares, sds))
    total = np.where(np.isnan(counts).all(axis=1), np.nan, np.nansum(counts, axis=1))
    pattern = smoother.level(total, share, sd, log_days[None]).pattern
    return np.broadcast_to(pattern[None, :, None], (1, *counts.shape))


def _effect_on_rest(share_errors: Floats, unsettled: Floats, sds: Floats) -> Floats:
    """How the log of what is still to come changes, if the log of the share reported is higher than expected.

    If a fifth is unsettled and 1% more has been reported, then 4% less is to come. Where hardly anything is unsettled
    that would have no limit, so an error of one sd may change the rest by a factor of e at most.
    """
    return share_errors * (1 - 1 / np.maximum(unsettled, sds).clip(0.01, 1))
