"""Observations that their stream cannot give, whatever the parameters: each is named by its date."""

import numpy as np

from lawpal_stan._base.arrays import Floats
from lawpal_stan._description.parts import Stream
from lawpal_stan._problem.detection import limits_of
from lawpal_stan._problem.timeline import Timeline
from lawpal_stan.errors import DataError


def checked_support(timeline: Timeline, counts: Floats) -> Floats:
    """The counts, without the zeros of days on which nobody was tested, and with none below its limit of detection."""
    counts = counts.copy()
    for number, stream in enumerate(timeline.model.streams):
        values = counts[:, number]
        if "limit" in stream.arguments:
            values[:] = np.maximum(values, np.nan_to_num(limits_of(timeline, number), nan=-np.inf))
        if stream.family.support == "positive":
            _refuse(
                timeline,
                stream,
                values <= 0,
                values,
                "is {value}, and a lognormal signal is always above 0. If it was below the limit of detection, give "
                'the stream that limit, under its key "limit"; or use distribution = "normal"',
                "not_positive",
            )
        if (tested := numbers_tested(timeline, stream)) is not None:
            tested = np.broadcast_to(tested, values.shape)
            values[(values == 0) & ~(tested > 0)] = np.nan
            given, column = ~np.isnan(values), stream.tested or "tested"
            blank = f'is {{value}}, but "{column}" is blank. Give both, or neither'
            _refuse(timeline, stream, given & np.isnan(tested), values, blank, "no_tested")
            odd = f'has {{value}} in "{column}", which must be a whole number of people'
            _refuse(timeline, stream, given & ((tested < 0) | (tested % 1 > 0)), tested, odd, "bad_number")
            excess = "has {value} positives out of {tested} tested. Check that the two columns are not exchanged"
            _refuse(timeline, stream, values > tested, values, excess, "more_than_tested", tested)
    return counts


def where_tested(timeline: Timeline, counts: Floats) -> Floats:
    """Simulated counts on (…, period, stream, stratum), with NaN for the samples of days on which none was taken."""
    untested = np.zeros(counts.shape[-3:], bool)
    for number, stream in enumerate(timeline.model.streams):
        if (tested := numbers_tested(timeline, stream)) is not None:
            untested[:, number] = ~(tested > 0)
    return np.where(untested, np.nan, counts) if untested.any() else counts


def numbers_tested(timeline: Timeline, stream: Stream) -> Floats | None:
    """On (period, stratum or 1), with NaN where the data give none. None if the stream is no sample."""
    if not stream.tested:
        fixed = stream.arguments.get("tested")
        return np.full((1, 1), fixed.value) if fixed is not None and fixed.op == "number" else None
    daily = timeline.covariates[stream.tested]
    days = timeline.lead_days + np.arange(timeline.n_periods) * timeline.period_days
    return np.where((days < len(daily))[:, None], daily[np.minimum(days, len(daily) - 1)], np.nan)


def _refuse(
    timeline: Timeline,
    stream: Stream,
    wrong: np.ndarray,
    values: Floats,
    fault: str,
    code: str,
    tested: Floats | None = None,
) -> None:
    if not wrong.any():
        return
    period, stratum = np.argwhere(wrong)[0]
    strata = timeline.model.strata
    where = f' in "{strata.names[stratum]}"' if strata and not stream.total else ""
    fault = fault.replace("{value}", f"{values[period, stratum]:,.12g}", 1)
    if tested is not None:
        fault = fault.replace("{tested}", f"{tested[period, stratum]:,.0f}", 1)
    others = f" There are {wrong.sum() - 1:,} more like it." * int(wrong.sum() > 1)
    raise DataError(
        f'observe.{stream.name}: on {timeline.label(period)}{where}, "{stream.column}" {fault}.{others}',
        code=code,
        column=stream.column,
        date=timeline.label(period).removeprefix("period "),
    )
