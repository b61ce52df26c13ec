"""The ways to observe. Each is one row of this table and one function in `stan/`, and no back end knows their names."""

from lawpal_stan._description.families import binomial, continuous, negative_binomial, sample
from lawpal_stan._description.families.family import Family, Update

FAMILIES: dict[str, Family] = {
    "binomial": binomial.BINOMIAL,
    "poisson": negative_binomial.POISSON,
    "negative_binomial": negative_binomial.NEGATIVE_BINOMIAL,
    "sample": sample.SAMPLE,
    "lognormal": continuous.LOGNORMAL,
    "normal": continuous.NORMAL,
}

__all__ = ["FAMILIES", "Family", "Update"]
