"""Tables and figures from the draws that `lp.nowcast` or `fit.nowcast` returns, and backtests of nowcasts.

The draws are joint. So where a function takes `window` or `total`, it adds up within each draw, and the intervals of
those sums allow for errors that neighbouring periods or strata share.
"""

from lawpal_stan._forecast.nowcast.summaries import quantiles
from lawpal_stan._studies.nowcast_backtest import backtest
from lawpal_stan._views.plots.nowcast import plot

__all__ = ["backtest", "plot", "quantiles"]
