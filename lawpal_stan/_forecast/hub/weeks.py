"""Dates as hubs use them. A count is known by the last day of its window, and a week ends on Saturday."""

from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from lawpal_stan._forecast.series import Series, final_name, streams
from lawpal_stan.errors import LawpalError

SATURDAY = 5  # as `Timestamp.weekday` numbers it


def last_observed_day(forecast: xr.Dataset) -> pd.Timestamp:
    """Return the last day of the last period of the data."""
    period_days = forecast[f"{streams(forecast)[0]}_days"].attrs["period_days"]
    return forecast.indexes["observed_time"][-1] + pd.Timedelta(days=period_days - 1)


def horizons(series: Series, reference: pd.Timestamp) -> pd.Index:
    """Return the horizon of each period: the number of windows from the reference date to its end, rounded up."""
    days_ahead = (end_dates(series) - reference).days
    return pd.Index(np.ceil(days_ahead / series.window_days), dtype=np.int64)


def in_weeks(forecast: xr.Dataset, series: Series) -> Series:
    """Turn a daily stream into weeks that end on Saturday. Incidence is added up, and prevalence is Saturday's.

    Days are added within each path, since the quantiles of a sum are not the sums of the quantiles. The first week may
    start before the forecast does, and is then completed with observed counts. If one of them is missing, covers
    several days or may still be revised, that week is dropped.
    """
    if series.window_days == 7 and end_dates(series)[0].weekday() == SATURDAY:
        return series
    if series.window_days != 1:
        raise LawpalError(f'weekly: the counts of "{series.name}" are neither daily nor of weeks that end on Saturday.')
    is_final = forecast[f"observed_{final_name(series.name, streams(forecast))}"]
    is_usable = (forecast[f"observed_{series.name}_days"] == 1) & is_final
    observed = series.past.reindex(time=forecast.indexes["observed_time"][is_usable.to_numpy()].to_numpy())

    future = series.paths.indexes["time"]
    days = pd.date_range(future[0] - pd.Timedelta(days=6), future[-1], name="time")
    daily = series.paths.reindex(time=days).fillna(observed.reindex(time=days))
    weeks_to_each_day = daily if series.is_level else daily.rolling(time=7).sum()
    weeks = weeks_to_each_day.sel(time=future[future.day_of_week == SATURDAY]).dropna("time")
    if not weeks.size:
        raise LawpalError(f'weekly: no whole week of "{series.name}" ends within the forecast. Forecast more periods.')
    return replace(series, paths=weeks, window_days=7)


def end_dates(series: Series) -> pd.DatetimeIndex:
    """Return the hub's date for each value: the last day of its period or, for prevalence, the date that it has."""
    return series.paths.indexes["time"] + pd.Timedelta(days=0 if series.is_level else series.period_days - 1)
