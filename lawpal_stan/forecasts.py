"""Tables and figures from the Dataset that `fit.forecast` or `fit.scenario` returns.

Where a function takes `of`, that is a stream, a compartment or a flow, and by default the first stream. Strata are
added up, path by path, unless `stratum` names one.
"""

from lawpal_stan._forecast.hub.check import check_submission
from lawpal_stan._forecast.hub.submission import write_submission
from lawpal_stan._forecast.hub.table import hub_table
from lawpal_stan._forecast.summaries import Peak, chance_above, difference, peak, quantiles
from lawpal_stan._views.plots.fan import plot

__all__ = [
    "Peak",
    "chance_above",
    "check_submission",
    "difference",
    "hub_table",
    "peak",
    "plot",
    "quantiles",
    "write_submission",
]
