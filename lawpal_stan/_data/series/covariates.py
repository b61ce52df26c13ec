"""`Covariates`: real numbers that each hold for a period, such as a week's doses or a year's births."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from lawpal_stan._data.options import Bound
from lawpal_stan._data.series.counts import Counts


@dataclass(frozen=True)
class Covariates:
    """Columns of covariates on periods of any lengths, which need not follow one another without gaps.

    Each array has a row for each period. Times are days since 1970, or the numbers of a plain index.
    """

    firsts: np.ndarray
    lasts: np.ndarray
    centres: np.ndarray  # where each value stands, for interpolation
    dated: bool
    period_days: int  # the days in one unit of the times
    columns: Mapping[str, np.ndarray]
    spans: np.ndarray | None = None  # after a trip through pandas: the rows of each longer window, on its last row
    notes: tuple[str, ...] = ()
    #: For a table of their own that was published on several days: reads it as it stood on one of them.
    vintage: "Callable[[Bound], Covariates] | None" = None

    @classmethod
    def beside(cls, counts: Counts) -> Self:
        """The covariates in a table of counts, which hold for the periods of its rows."""
        firsts, lasts = counts.times, counts.times + (counts.period_days - 1 if counts.dated else 0)
        columns, spans = counts.covariates, None
        if counts.windows is not None:
            kept = (counts.windows[1] >= firsts[0]) & (counts.windows[0] <= lasts[-1])
            firsts, lasts = (days[kept] for days in counts.windows)
            columns = {name: column[(firsts - counts.times[0]).clip(0)] for name, column in columns.items()}
        elif counts.attrs and counts.attrs.get("spans"):
            spans = counts.spans.max(axis=1)
        unit = 1 if counts.dated else counts.period_days
        return cls(firsts, lasts, (firsts + lasts) / 2, counts.dated, unit, columns, spans)

    def as_of(self, date: Bound) -> "Covariates":
        """Return the covariates as they were known on a day. They are the same if there is no day, or no history."""
        return self if date is None or self.vintage is None else self.vintage(date)

    def rows(self, which: Any) -> Self:
        """Some of the periods."""
        times = {name: getattr(self, name)[which] for name in ("firsts", "lasts", "centres")}
        return replace(self, columns={name: column[which] for name, column in self.columns.items()}, **times)

    def look_repeated(self, values: np.ndarray) -> bool:
        """Whether values may be those of longer windows, which `read_counts` writes out on each of their days."""
        if self.spans is None:
            return False
        windows = [values[end + 1 - self.spans[end] : end + 1] for end in np.flatnonzero(self.spans > 1)]
        return any(window.any() for window in windows) and all((window == window[0]).all() for window in windows)
