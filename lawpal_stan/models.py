"""Ready-made models. Each is a file in `data/models`; further keys change it, as `Model.replace` does.

For real counts, start with one whose transmission drifts. The others suit an outbreak in which nothing changes, or in
which one change is known.
"""

from collections.abc import Mapping
from typing import Any

from lawpal_stan._base import arguments
from lawpal_stan._base.environment import bundled
from lawpal_stan._model import Model
from lawpal_stan.errors import ModelError, suggest

__all__ = [
    "get",
    "names",
    "sars_hong_kong",
    "sars_hong_kong_drift",
    "seasonal_respiratory",
    "seir",
    "seir_control",
    "seir_drift",
    "sir",
    "sir_drift",
    "swiss_covid",
]


def names() -> list[str]:
    """The ready-made models.

    Returns:
        The names that `get` and the command line accept.

    Example:
        >>> "seir_drift" in names()
        True
    """
    return sorted(path.stem for path in (bundled("data") / "models").glob("*.toml"))


def get(name: str, /, **keys: Any) -> Model:
    """A ready-made model, by its name.

    Args:
        name: One of `names()`.
        **keys: Keys of a model file, which complete or change it. The general models need `population`.

    Returns:
        The model.

    Example:
        >>> get("seir", population=80_000).compartments
        ('S', 'E', 'I', 'R')
    """
    if (stem := str(name).lower().replace("-", "_")) not in names():
        raise ModelError(f'There is no ready-made model "{name}"{suggest(str(name), names())}')
    return Model.from_file(bundled("data") / "models" / f"{stem}.toml", **keys)


def sir(population: int, **keys: Any) -> Model:
    """SIR with constant transmission, counting new infections.

    Args:
        population: The number of people.
        **keys: Keys of a model file, which change it as in `Model.replace`.

    Returns:
        The model.

    Example:
        >>> sir(80_000).parameters
        ('beta', 'gamma', 'i0', 'mu', 'sigma')
    """
    return get("sir", population=population, **keys)


def seir(population: int, **keys: Any) -> Model:
    """SEIR with constant transmission, counting those who become infectious.

    Args:
        population: The number of people.
        **keys: Keys of a model file, which change it as in `Model.replace`.

    Returns:
        The model.

    Example:
        >>> seir(80_000, parameters={"rho": 0.5}).parameters
        ('beta', 'gamma', 'e0', 'i0', 'mu', 'sigma')
    """
    return get("seir", population=population, **keys)


def sir_drift(population: int, **keys: Any) -> Model:
    """SIR in which the log of transmission is a daily random walk, with negative binomial counts of new infections.

    Args:
        population: The number of people.
        **keys: Keys of a model file, which change it as in `Model.replace`.

    Returns:
        The model. The filter integrates out the walk, so only its `drift_sd` is a parameter.

    Example:
        >>> sir_drift(80_000).parameters
        ('beta', 'gamma', 'i0', 'mu', 'size', 'drift_sd')
    """
    return get("sir_drift", population=population, **keys)


def seir_drift(population: int, **keys: Any) -> Model:
    """SEIR in which the log of transmission is a daily random walk, with negative binomial counts of onsets.

    Args:
        population: The number of people.
        **keys: Keys of a model file, which change it as in `Model.replace`.

    Returns:
        The model. The filter integrates out the walk, so only its `drift_sd` is a parameter.

    Example:
        >>> seir_drift(80_000, parameters={"rho": 1 / 3, "gamma": 1 / 4}).parameters
        ('beta', 'e0', 'i0', 'mu', 'size', 'drift_sd')
    """
    return get("seir_drift", population=population, **keys)


def seir_control(population: int, control_day: float | None = None, **keys: Any) -> Model:
    """SEIR in which a control measure takes transmission down to the share `alpha`.

    Args:
        population: The number of people.
        control_day: The day by which it has fallen half-way, counting the first day of data as 1. By default it is
            estimated.
        **keys: Keys of a model file, which change it as in `Model.replace`.

    Returns:
        The model.

    Example:
        >>> "control_day" in seir_control(80_000, control_day=20).parameters
        False
    """
    model = get("seir_control", population=population, **keys)
    return model if control_day is None else model.replace(parameters={"control_day": control_day})


def swiss_covid(overdispersed: bool = True, **keys: Any) -> Model:
    """Whitehouse's model of Covid-19 in Switzerland, with his priors.

    Args:
        overdispersed: If false, his model with a fixed reporting probability, which uses PAL.
        **keys: Keys of a model file, which change it as in `Model.replace`.

    Returns:
        The model.

    Example:
        >>> swiss_covid(overdispersed=False).likelihood
        'pal'
    """
    if overdispersed not in (True, False):
        raise ModelError(f"overdispersed: expected True or False, not {overdispersed!r}. Give other keys by name.")
    return get("swiss_covid" if overdispersed else "swiss_covid_equidispersed", **keys)


def sars_hong_kong(**keys: Any) -> Model:
    """SEIR with a control measure, with priors for SARS in Hong Kong in 2003.

    The real counts are rougher than it allows. `sars_hong_kong_drift` suits them.

    Args:
        **keys: Keys of a model file, which change it as in `Model.replace`.

    Returns:
        The model.

    Example:
        >>> sars_hong_kong().title
        'SARS in Hong Kong, 2003'
    """
    return get("sars_hong_kong", **keys)


def sars_hong_kong_drift(**keys: Any) -> Model:
    """SEIR with drifting transmission, superspreading and clusters of onsets, for SARS in Hong Kong in 2003.

    Args:
        **keys: Keys of a model file, which change it as in `Model.replace`.

    Returns:
        The model.

    Example:
        >>> sars_hong_kong_drift().parameters[-3:]
        ('drift_sd', 'spread_dispersion', 'clusters_sd')
    """
    return get("sars_hong_kong_drift", **keys)


def seasonal_respiratory(population: int | Mapping[str, int], **keys: Any) -> Model:
    """SIRS for weekly admissions with a seasonal infection, in one place or many. Its fixed values suit influenza.

    Args:
        population: The number of people; or that of each place by its name, as a dict or a Series.
        **keys: Keys of a model file, which change it as in `Model.replace`.

    Returns:
        The model.

    Example:
        >>> seasonal_respiratory({"01": 5_100_000, "02": 730_000}).strata
        ('01', '02')
    """
    sizes = arguments.plain(population, "population")
    places = {"strata": {"names": list(sizes)}} if isinstance(sizes, dict) else {}
    return get("seasonal_respiratory", population=sizes, **places | keys)
