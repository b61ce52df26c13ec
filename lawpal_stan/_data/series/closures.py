"""The days on which the user says that an agency does not report, as the option `closed_on` names them."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from lawpal_stan._data.advice import option
from lawpal_stan._data.remarks import quoted
from lawpal_stan._data.rows.dates import day_of
from lawpal_stan.errors import DataError

GAPS = "gaps"  # in `closed_on`: whichever days have no count
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")


@dataclass(frozen=True)
class Closures:
    """Closed days of the week, and closed dates. They stay with the counts, since they hold after the last one too."""

    weekdays: tuple[int, ...] = ()  # Monday is 0
    dates: tuple[int, ...] = ()  # in days since 1970

    @classmethod
    def named(cls, labels: str | Iterable[object]) -> Self:
        """Read days of the week and dates, from a list or from text with commas between them."""
        text = labels if isinstance(labels, str) else " ".join(map(str, labels))
        weekdays, dates = set(), set()
        for label in text.lower().replace(",", " ").split():
            if found := [at for at, name in enumerate(WEEKDAYS) if len(label) > 1 and name.startswith(label)]:
                weekdays.add(found[0])
            elif label == GAPS:
                continue
            elif (day := day_of(label, None)) is not None:
                dates.add(int(day))
            else:
                raise DataError(
                    f"{option('closed_on')} takes days of the week such as sat,sun, dates such as 2020-12-25, or "
                    f"{GAPS}; not {quoted(label)}."
                )
        return cls(tuple(sorted(weekdays)), tuple(sorted(dates)))

    def __bool__(self) -> bool:
        return bool(self.weekdays or self.dates)

    def __str__(self) -> str:
        """The text that `named` reads back."""
        dates = [str(np.datetime64(day, "D")) for day in self.dates]
        return ",".join([*(WEEKDAYS[number][:3] for number in self.weekdays), *dates])
