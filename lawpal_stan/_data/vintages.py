"""`read_vintages`: a table of counts as they were published on many dates."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lawpal_stan._data.advice import option
from lawpal_stan._data.options import Bound, Options
from lawpal_stan._data.read import dated_rows_from
from lawpal_stan._data.remarks import Remarks
from lawpal_stan._data.request import Request
from lawpal_stan._data.series import pipeline
from lawpal_stan._data.series.counts import Counts
from lawpal_stan._data.series.pandas_form import to_frame, to_pandas
from lawpal_stan._data.tables.opening import naming_the_file
from lawpal_stan.errors import DataError

#: Makes the counts of one day into what the user gets.
Finish = Callable[[Counts], Any]


class Vintages:
    """Counts as they were known on each date. `read_vintages` and `Model.read_vintages` make it.

    Example:
        >>> vintages = lp.read_vintages("vintages.csv", by="location")  # doctest: +SKIP
        >>> first_seen = vintages.at(vintages.as_of[0])  # doctest: +SKIP
    """

    def __init__(self, source: Any, options: Options, finish: Finish, request: Request | None = None) -> None:
        if options.as_of is not None:
            raise DataError(f"Every vintage is read, so leave out {option('as_of')}.")
        self._path = source if isinstance(source, str | os.PathLike) else None
        self._finish, remarks = finish, Remarks()
        with naming_the_file(self._path):
            # Asking for a late day insists on a column of publication dates, whatever else the table holds.
            self._rows = dated_rows_from(source, replace(options, as_of="9999-12-31"), remarks, request)
        assert self._rows.vintages
        self._days = np.unique(self._rows.vintages.published.days)
        self._notes = remarks.notes
        remarks.issue_warnings()

    @property
    def as_of(self) -> pd.DatetimeIndex:
        """The dates on which something was published, in order."""
        return pd.DatetimeIndex(self._days.astype("datetime64[D]").astype("datetime64[us]"), name="as_of")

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
        return self._finish(counts)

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
            wide = to_frame(counts)[counts.names].rename_axis(index="date", columns="series")
            wide.attrs = {}
            parts[day] = wide.stack(future_stack=True).dropna()
        return pd.concat(parts, names=["as_of"]).rename("value").reset_index()

    def __repr__(self) -> str:
        return f"<Vintages: {len(self.as_of)} from {self.as_of[0]:%Y-%m-%d} to {self.as_of[-1]:%Y-%m-%d}>"

    def _counts(self, date: Bound, remarks: Remarks) -> Counts:
        with naming_the_file(self._path):
            return pipeline.read(self._rows.as_of(date), remarks)


def read_vintages(path: Any, count: str | Sequence[str] | None = None, **options: Any) -> Vintages:
    """Read a table with a column `as_of`, once, to see it as it stood on many dates.

    What was known on a day is the last row for each period and unit that was published by then. So the table may hold
    full snapshots, or only what changed. A blank value withdraws an earlier one, as does a later snapshot that lacks
    its row. For a table of new reports, which add up, give `as_of_rows="new"`.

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
    return Vintages(path, checked, partial(to_pandas, as_frame=checked.gives_frame(count)))


def rows_of(vintages: Vintages) -> pipeline.DatedRows:
    """The table behind some vintages, for this package's own use."""
    return vintages._rows
