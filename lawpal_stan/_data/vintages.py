"""`read_vintages`: a table of counts as they were published on many dates."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lawpal_stan._data.advice import option
from lawpal_stan._data.options import Bound, Options
from lawpal_stan._data.remarks import Remarks
from lawpal_stan._data.rows.as_of import last_day
from lawpal_stan._data.rows.selection import Choose, naming_the_file, select
from lawpal_stan._data.series import pipeline
from lawpal_stan._data.series.counts import Counts
from lawpal_stan.errors import DataError

#: From a number of days, the vintages of so many days up to one date, each with its day since 1970.
History = Callable[[int], list[tuple[int, Counts]]]
#: What `at` makes of the counts of that date.
Finish = Callable[[Counts, History], Any]


class Vintages:
    """Counts as they were known on each date. `read_vintages` and `Model.read_vintages` make it.

    Example:
        >>> vintages = lp.read_vintages("vintages.csv", by="location")  # doctest: +SKIP
        >>> first_seen = vintages.at(vintages.as_of[0])  # doctest: +SKIP
    """

    def __init__(
        self, source: Any, options: Options, finish: Finish, choose: Choose | None = None, *, plain_too: bool = False
    ) -> None:
        if options.as_of is not None:
            raise DataError(f"Every vintage is read, so leave out {option('as_of')}.")
        self._path = source if not hasattr(source, "columns") else None
        self._finish, remarks = finish, Remarks()
        with naming_the_file(self._path):
            # Any date will do to insist on a column of publication dates.
            selection = select(source, replace(options, as_of=None if plain_too else "9999-12-31"), remarks, choose)
            self._rows = pipeline.with_times(selection, remarks)
        self._notes = remarks.notes
        self._past: dict[int, Counts | None] = {}
        remarks.issue_warnings()

    @property
    def as_of(self) -> pd.DatetimeIndex:
        """The dates on which something was published, in order."""
        days = np.unique(np.asarray(self._rows.published))
        return pd.DatetimeIndex(days.astype("datetime64[D]").astype("datetime64[us]"), name="as_of")

    def at(self, date: Bound = None) -> Any:
        """The counts as they were known at the end of a day. Nothing that was published later affects them.

        Args:
            date: Any date from the first of `as_of` on. By default, the last.

        Returns:
            What `read_counts`, or `Model.read`, gives with `as_of=date`.

        Raises:
            DataError: With the code `"before_first_vintage"` if nothing was known yet, or `"repeated_vintage"` if
                two rows give a value for one period on one day.

        Example:
            >>> fit = model.fit(vintages.at("2024-12-04"))  # doctest: +SKIP
        """
        remarks = Remarks(list(self._notes))
        counts = self._counts(date, remarks)
        remarks.issue_warnings()
        return self._finish(counts, partial(self._history, date, counts))

    def to_frame(self) -> pd.DataFrame:
        """Every vintage in full.

        Returns:
            A row for each `as_of`, `date` (the first day of a period) and `series` that has a `value`.

        Example:
            >>> first_reports = vintages.to_frame().groupby(["series", "date"]).first()  # doctest: +SKIP
        """
        parts = {}
        for day in self.as_of:
            counts = self._counts(day, Remarks())
            wide = counts.to_frame()[counts.names].rename_axis(index="date", columns="series")
            wide.attrs = {}
            parts[day] = wide.stack(future_stack=True).dropna()
        return pd.concat(parts, names=["as_of"]).rename("value").reset_index()

    def __repr__(self) -> str:
        return f"<Vintages: {len(self.as_of)} from {self.as_of[0]:%Y-%m-%d} to {self.as_of[-1]:%Y-%m-%d}>"

    def _history(self, date: Bound, counts: Counts, days: int) -> list[tuple[int, Counts]]:
        if self._rows.published is None:
            return []
        published = np.unique(self._rows.published)
        published = published[published <= last_day(published, replace(self._rows.selection.options, as_of=date))]
        earlier = published[:-1][published[:-1] >= published[-1] - days].tolist()
        for day in set(earlier) - self._past.keys():
            try:
                self._past[day] = self._counts(np.datetime64(day, "D").item(), Remarks())
            except DataError:  # Such as one too short to show its period. It only teaches nothing.
                self._past[day] = None
        return [*((day, known) for day in earlier if (known := self._past[day])), (int(published[-1]), counts)]

    def _counts(self, date: Bound, remarks: Remarks) -> Counts:
        selection = self._rows.selection
        rows = replace(self._rows, selection=replace(selection, options=replace(selection.options, as_of=date)))
        with naming_the_file(self._path):
            return pipeline.read(rows, remarks)


def read_vintages(path: Any, count: str | Sequence[str] | None = None, **options: Any) -> Vintages:
    """Read a table with a column `as_of`, once, to see it as it stood on many dates.

    What was known on a day is the last row for each period and unit that was published by then. So the table may hold
    full snapshots, or only what changed. A blank value withdraws an earlier one.

    Args:
        path: A file or a DataFrame, as for `read_counts`.
        count: The column of counts, or a list of them.
        **options: Those of `read_counts`, except `as_of`.

    Returns:
        The vintages.

    Example:
        >>> table = {"as_of": ["2024-01-02", "2024-01-03"], "date": ["2024-01-01"] * 2, "cases": [4, 6]}
        >>> read_vintages(table).at("2024-01-02").tolist()
        [4.0]
    """
    checked = Options.from_keywords(count=count, **options)
    return Vintages(path, checked, lambda counts, _: counts.to_pandas(checked.gives_frame(count)))
