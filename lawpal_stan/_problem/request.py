"""What a model asks the reader for."""

from lawpal_stan._data import Request, WantedStream
from lawpal_stan._description.parts import Description, Stream


def request_for(model: Description, *, covariates_elsewhere: bool = False) -> Request:
    """The model's streams, covariates and strata. With `covariates_elsewhere`, those come in other tables."""
    return Request(
        streams=tuple(_wanted(model, stream) for stream in model.streams),
        covariates={name: model.covariate_rules[name].column for name in model.covariates},
        strata=model.strata.names if model.strata else (),
        covariates_elsewhere=covariates_elsewhere,
    )


def _wanted(model: Description, stream: Stream) -> WantedStream:
    # Options such as `cumulative` and `closed_on` are for events. So beside counts of events, a census is read as a
    # sample is, which they leave alone.
    is_census_beside_events = bool(stream.compartments) and any(other.flows for other in model.streams)
    is_sampled = stream.family.signal == "share" or is_census_beside_events
    return WantedStream(
        stream.name,
        stream.column,
        kind="real" if stream.is_real else "sampled" if is_sampled else "events",
        by_stratum=bool(model.strata) and not stream.total,
        tested=stream.tested or None,
        has_limit="limit" in stream.arguments,
    )
