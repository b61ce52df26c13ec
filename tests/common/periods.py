"""The kinds of period. Each lays out the rows of a table by its own calendar, which owes nothing to the package's."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

#: The first day of every series. It is a Tuesday, so a first count holds no weekend, and it starts a quarter.
FIRST_DAY = pd.Timestamp("2024-10-01")


@dataclass(frozen=True)
class Period:
    """A way to divide time into counts. Days are numbered from 0, which is `FIRST_DAY`."""

    lengths: Callable[[int], list[int]]  # from a number of counts to the days that each of them covers
    n_counts: int  # in a full series
    dating: str = "first day"  # or "both ends", "each day" (a count stands on its last day) or "numbers"
    options: dict = field(default_factory=dict)  # for `Model.read`
    simulated_as: int | str = 1  # the nearest `period_days` of `Model.simulate`

    def windows(self, n_counts):
        """Return the first day and the last day of each count."""
        lengths = np.array(self.lengths(n_counts))
        return lengths.cumsum() - lengths, lengths.cumsum() - 1

    def table(self, columns):
        """Return a table with these columns, each of which has a value for each count, and with their times."""
        counts = pd.DataFrame(columns)
        first, last = self.windows(len(counts))
        if self.dating == "each day":
            counts = counts.set_axis(last).reindex(range(last[-1] + 1))
            times = {"date": dates(counts.index)}
        elif self.dating == "numbers":
            times = {"week" if self.simulated_as == 7 else "day": np.arange(len(counts)) + 1}
        elif self.dating == "both ends":
            times = {"start": dates(first), "end": dates(last)}
        else:
            times = {"date": dates(first)}
        return pd.DataFrame(times).join(counts.reset_index(drop=True))


def dates(days):
    return FIRST_DAY + pd.to_timedelta(np.asarray(days), "D")


def repeating(*lengths):
    return lambda n_counts: np.resize(lengths, n_counts).tolist()


def in_months(months):
    return lambda n_counts: pd.date_range(FIRST_DAY, periods=n_counts + 1, freq=f"{months}MS").diff()[1:].days.tolist()


def _uneven(n_counts):
    return np.random.default_rng(1).integers(2, 9, 100)[:n_counts].tolist()


DAYS = Period(repeating(1), 24)
WEEKS = Period(repeating(7), 12, simulated_as=7)
MONTHS = Period(in_months(1), 8, "both ends", simulated_as="month")
QUARTERS = Period(in_months(3), 6, "both ends", simulated_as="quarter")
# A series ends on a Friday, so that the next count is a Monday's, of three days.
CLOSED_WEEKENDS = Period(repeating(1, 1, 1, 1, 3), 24, "each day", {"closed_on": "sat,sun"})
UNEVEN = Period(_uneven, 12, "both ends")
NUMBERED_DAYS = Period(repeating(1), 24, "numbers")
NUMBERED_WEEKS = Period(repeating(7), 12, "numbers", simulated_as=7)
