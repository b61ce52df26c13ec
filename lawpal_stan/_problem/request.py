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
    is_sampled = stream.family.signal == "share"
    return WantedStream(
        stream.name,
        stream.column,
        kind="real" if stream.is_real else "sampled" if is_sampled else "events",
        by_stratum=bool(model.strata) and not stream.total,
        tested=stream.tested or None,
        has_limit="limit" in stream.arguments,
    )
