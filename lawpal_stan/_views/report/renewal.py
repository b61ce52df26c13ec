"""The report of a renewal model, which leads with Rₜ and leaves out what concerns compartments and populations."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from lawpal_stan._base.display import figure
from lawpal_stan._forecast.rt_table import latest_estimate, rt_table
from lawpal_stan._views.plots import fits
from lawpal_stan._views.plots.rt import overview
from lawpal_stan._views.report import sections
from lawpal_stan._views.report.blocks import Block, Subject, Table, Text, picture
from lawpal_stan._views.report.verdict import verdict

_MOST_FIGURES = 6  # one for each region. The limit is a judgement, which keeps the report quick to make.


def reproduction(subject: Subject) -> Iterator[Block]:
    """Show the latest Rₜ, and then Rₜ, the growth rate and infections through time, with a forecast."""
    posterior = subject.posterior
    table = rt_table(posterior, None)
    yield Text(
        "Rₜ is the number of people whom each case infects, dated by the day of their infection. Above 1, the epidemic "
        "grows. The latest infections have mostly not been reported yet, so the table gives the last period for which "
        "at least half have been, as well as the last of all. Intervals are of 90%."
    )
    regions = {"": table}
    if strata := posterior.model.strata:
        regions = {name: table.xs(name, level="stratum") for name in strata.names}
    yield _latest(regions)
    for name in fits.largest_strata(posterior, _MOST_FIGURES) or [""]:
        yield picture(
            partial(overview, posterior, name or None),
            f"The epidemic through time{f' in {name}' if name else ''}. Every period is estimated from all the counts. "
            "The growth rate is the one that would follow if Rₜ stayed as it was. Infections that are never reported "
            "are not included, and a change in testing looks like a change in Rₜ.",
        )


def _latest(regions: dict[str, pd.DataFrame]) -> Table:
    """Tabulate each region's last period that rests on most of its reports, and its last period of all."""
    rows = {}
    for name, table in regions.items():
        rt = table.loc["Rt"]
        for time in dict.fromkeys([latest_estimate(rt).name, rt.index[-1]]):
            when = f"{time.day} {time:%B %Y}" if isinstance(time, pd.Timestamp) else f"Period {time}"
            growth = table.loc["growth_rate"].loc[time]
            rows[f"{name}, {when}" if name else when] = {
                "Rₜ": _with_interval(rt.loc[time], "{:.2f}".format),
                "Chance of growth": f"{rt.loc[time, 'chance_of_growth']:.0%}",
                "Growth a day": _with_interval(growth, lambda rate: f"{np.expm1(rate):+.1%}"),
                "Doubles or halves": _doubling(growth["50%"]),
                "Infections": _with_interval(table.loc["infections"].loc[time], figure),
            }
    return Table(pd.DataFrame.from_dict(rows, orient="index").rename_axis("Infected on"))


def _with_interval(row: pd.Series, written: Callable[[float], str]) -> str:
    return f"{written(row['50%'])} ({written(row['5%'])} to {written(row['95%'])})"


def _doubling(growth_rate: float) -> str:
    """Say how soon infections double or halve at this rate."""
    if abs(growth_rate) * 100 < np.log(2):
        return "not within 100 days"
    return f"{'doubles' if growth_rate > 0 else 'halves'} in {np.log(2) / abs(growth_rate):.0f} days"


RENEWAL_SECTIONS: dict[str, Callable[[Subject], Iterator[Block]]] = {
    "Verdict": verdict,
    "Transmission": reproduction,
    "Fit to the data": sections.fit_to_data,
    "Estimates": sections.estimates,
    "Audit": sections.audit,
    "Model and data": sections.provenance,
}
