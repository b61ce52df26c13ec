"""The dates by which hubs know a count: the last day of its window, and for weeks a Saturday."""

from dataclasses import replace

import pandas as pd
import xarray as xr

from lawpal_stan._forecast.series import Series, streams
from lawpal_stan.errors import LawpalError

SATURDAY = 5


def last_observed_day(forecast: xr.Dataset) -> pd.Timestamp:
    period_days = forecast[f"{streams(forecast)[0]}_days"].attrs["period_days"]
    return forecast.indexes["observed_time"][-1] + pd.Timedelta(days=period_days - 1)


def horizons(series: Series, reference: pd.Timestamp) -> pd.Index:
    """Horizon h is the last window to end within h windows of the reference date."""
    return -((reference - end_dates(series)).days // series.window_days)


def in_weeks(forecast: xr.Dataset, series: Series) -> Series:
    """Path by path, since the quantiles of a sum are not the sums of the quantiles. Prevalence is Saturday's."""
    if series.window_days == 7 and end_dates(series)[0].weekday() == SATURDAY:
        return series
    if series.window_days != 1:
        raise LawpalError(f'weekly: the counts of "{series.name}" are neither daily nor of weeks that end on Saturday.')
    whole_days = (forecast[f"observed_{series.name}_days"] == 1) & forecast[f"observed_{series.name}_final"]
    past = series.past.reindex(time=forecast.indexes["observed_time"][whole_days.to_numpy()].to_numpy())
    future = series.paths.indexes["time"]
    days = pd.date_range(future[0] - pd.Timedelta(days=6), future[-1], name="time")
    daily = series.paths.reindex(time=days).fillna(past.reindex(time=days))
    weeks = daily if series.is_level else daily.rolling(time=7).sum()
    weeks = weeks.sel(time=future[future.day_of_week == SATURDAY]).dropna("time")
    if not weeks.size:
        raise LawpalError(f'weekly: no whole week of "{series.name}" ends within the forecast. Forecast more periods.')
    return replace(series, paths=weeks, window_days=7)


def end_dates(series: Series) -> pd.DatetimeIndex:
    return series.paths.indexes["time"] + pd.Timedelta(days=0 if series.is_level else series.period_days - 1)
