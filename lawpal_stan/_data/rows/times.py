"""The time of each row, once it has been read."""

from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from lawpal_stan._data.cells.days import time_labels

Unit = Literal["day", "week", "fortnight", "month", "index", "week index", "fortnight index"]

#: The units that say how long a period is.
UNIT_DAYS: dict[Unit, int] = {"week": 7, "week index": 7, "fortnight": 14, "fortnight index": 14}


@dataclass(frozen=True)
class Times:
    """The time of each row of a table, with the unit that the cells were written in."""

    values: np.ndarray  # days since 1970 or numbers of an index, and NaN where a cell is neither
    unit: Unit
    weeks: str | None = None  # how they were numbered, if they were
    lasts: np.ndarray | None = None  # the last day of each period, if the file gives it; `values` are then first days
    by_lasts: bool = False  # whether those are in the column that was chosen
    restarts: np.ndarray | None = None  # the days from which running totals count, if the file gives them

    @property
    def dated(self) -> bool:
        """Whether the times are days of the calendar, and not numbers of a plain index."""
        return not self.unit.endswith("index")

    def label(self, row: int) -> str:
        """A row's time, for a message."""
        return ("" if self.dated else "period ") + time_labels(self.values[row], self.dated)[0]

    def rows(self, which: np.ndarray) -> Self:
        """Return the times of some rows, chosen by a mask or by their positions."""
        return replace(self, values=self.values[which], lasts=None if self.lasts is None else self.lasts[which])
