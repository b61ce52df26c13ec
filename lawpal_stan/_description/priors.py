"""Priors, written as Stan writes them: `normal(2, 0.5) T[0, ]`; or by mean and sd, as `gamma(mean=3, sd=2)`.

`parse_prior` reads such a text into a `Prior`. `FAMILIES` lists the distributions, and is the one source for their
densities in Python and for the Stan programs.
"""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lawpal_stan._description.expressions import ZERO, Evaluator, Expr, call, derivative, number, select, symbol
from lawpal_stan._description.mean_and_sd import BY_MEAN, is_by_mean, mean_and_sd
from lawpal_stan._description.parser import FUNCTIONS, parse
from lawpal_stan.errors import ModelError, suggest

_REAL, _POSITIVE, _UNIT = (-math.inf, math.inf), (0.0, math.inf), (0.0, 1.0)


@dataclass(frozen=True)
class PriorFamily:
    """A kind of distribution that a prior can have, with its arguments in Stan's order."""

    arguments: tuple[str, ...]
    support: tuple[float, float]
    scipy: Callable[..., tuple[Any, ...]]  # from Stan's arguments to SciPy's name for it, and SciPy's arguments
    kernel: Callable[..., Expr]  # the log density up to a constant, from which its gradient is derived


def _log(x: Expr) -> Expr:
    return call("log", x)


def _log1p(x: Expr) -> Expr:
    return call("log1p", x)


def _abs(x: Expr) -> Expr:
    return call("max", x, -x)


def _log_power(exponent: Expr, log_base: Expr) -> Expr:
    """Return the log of a power, from the log of its base. 0⁰ counts as 1."""
    return select(_abs(exponent), exponent * log_base, 0)


FAMILIES = {
    "normal": PriorFamily(
        ("location", "scale"), _REAL, lambda m, s: ("norm", m, s), lambda x, m, s: -(((x - m) / s) ** 2) / 2
    ),
    "std_normal": PriorFamily((), _REAL, lambda: ("norm",), lambda x: -(x**2) / 2),
    "student_t": PriorFamily(
        ("degrees of freedom", "location", "scale"),
        _REAL,
        lambda nu, m, s: ("t", nu, m, s),
        lambda x, nu, m, s: -(nu + 1) / 2 * _log1p(((x - m) / s) ** 2 / nu),
    ),
    "cauchy": PriorFamily(
        ("location", "scale"), _REAL, lambda m, s: ("cauchy", m, s), lambda x, m, s: -_log1p(((x - m) / s) ** 2)
    ),
    "logistic": PriorFamily(
        ("location", "scale"),
        _REAL,
        lambda m, s: ("logistic", m, s),
        lambda x, m, s: -_abs((x - m) / s) - 2 * _log1p(call("exp", -_abs((x - m) / s))),
    ),
    "double_exponential": PriorFamily(
        ("location", "scale"), _REAL, lambda m, s: ("laplace", m, s), lambda x, m, s: -_abs(x - m) / s
    ),
    "lognormal": PriorFamily(
        ("location", "scale"),
        _POSITIVE,
        lambda m, s: ("lognorm", s, 0, np.exp(m)),
        lambda x, m, s: -_log(x) - ((_log(x) - m) / s) ** 2 / 2,
    ),
    "exponential": PriorFamily(("rate",), _POSITIVE, lambda r: ("expon", 0, 1 / r), lambda x, r: -r * x),
    "gamma": PriorFamily(
        ("shape", "rate"),
        _POSITIVE,
        lambda a, r: ("gamma", a, 0, 1 / r),
        lambda x, a, r: _log_power(a - 1, _log(x)) - r * x,
    ),
    "inv_gamma": PriorFamily(
        ("shape", "scale"), _POSITIVE, lambda a, s: ("invgamma", a, 0, s), lambda x, a, s: -(a + 1) * _log(x) - s / x
    ),
    "weibull": PriorFamily(
        ("shape", "scale"),
        _POSITIVE,
        lambda a, s: ("weibull_min", a, 0, s),
        lambda x, a, s: _log_power(a - 1, _log(x)) - (x / s) ** a,
    ),
    "beta": PriorFamily(
        ("first shape", "second shape"),
        _UNIT,
        lambda a, b: ("beta", a, b),
        lambda x, a, b: _log_power(a - 1, _log(x)) + _log_power(b - 1, _log1p(-x)),
    ),
    "uniform": PriorFamily(("lower", "upper"), _REAL, lambda a, b: ("uniform", a, b - a), lambda x, a, b: ZERO),
}
# The arguments that may be zero or negative. All others must be positive.
_ANY_SIGN = ("location", "lower", "upper")
# A name, its arguments in brackets, and perhaps a truncation `T[lower, upper]` and a semicolon.
_PRIOR = re.compile(r"\s*(\w+)\s*\((.*)\)\s*(?:T\s*\[([^,]*),([^,]*)\]\s*)?;?\s*", re.DOTALL)
# Far longer than any real prior. It bounds the time that matching the pattern can take.
_MAX_LENGTH = 1000
# A truncation that keeps less of the distribution than this is taken for a mistake.
_LEAST_MASS = 1e-100


@cache
def _evaluator(family: str, with_derivative: bool) -> Evaluator:
    kernel = FAMILIES[family].kernel(symbol("x"), *map(symbol, FAMILIES[family].arguments))
    return Evaluator([kernel, derivative(kernel, "x")] if with_derivative else [kernel])


def _evaluate(family: str, x: ArrayLike, arguments: Sequence[Any], *, with_derivative: bool = False) -> list[Any]:
    """Return a list of the log density at `x`, up to a constant, and then its derivative if that is asked for."""
    return _evaluator(family, with_derivative)(dict(zip(FAMILIES[family].arguments, arguments, strict=True), x=x))


@dataclass(frozen=True)
class Prior:
    """A distribution, truncated to [lower, upper].

    It prints as the user wrote it. That text plays no part in comparing or hashing, so two spellings of one
    distribution are equal.
    """

    family: str
    arguments: tuple[float, ...]
    lower: float = -math.inf
    upper: float = math.inf
    text: str = field(kw_only=True, compare=False)

    def __str__(self) -> str:
        return self.text

    @cached_property
    def _untruncated(self) -> Any:
        """SciPy's form of the distribution, without the truncation."""
        from scipy import stats  # Slow to import, and not needed to read a model or write its Stan program.

        name, *arguments = FAMILIES[self.family].scipy(*self.arguments)
        return getattr(stats, name)(*arguments)

    @cached_property
    def _tails(self) -> tuple[Callable[..., Any], Callable[..., Any]]:
        """The distribution function and its inverse.

        If the truncation keeps only an upper tail, these are the survival function and its inverse, because a
        distribution function loses its precision near 1.
        """
        if self._untruncated.cdf(self.lower) > 0.5:
            return self._untruncated.sf, self._untruncated.isf
        return self._untruncated.cdf, self._untruncated.ppf

    @cached_property
    def mass(self) -> float:
        """The share of the distribution that the truncation keeps."""
        tail, _ = self._tails
        return abs(float(tail(self.upper) - tail(self.lower)))

    @cached_property
    def _log_constant(self) -> float:
        """What must be added to the family's `kernel` to give the log density of the truncated distribution."""
        middle = self.quantile(0.5)
        (kernel,) = _evaluate(self.family, middle, self.arguments)
        return float(self._untruncated.logpdf(middle) - kernel) - math.log(self.mass)

    def quantile(self, share: ArrayLike) -> NDArray[np.float64]:
        tail, inverse = self._tails
        first, last = tail(self.lower), tail(self.upper)
        return np.clip(inverse(first + np.asarray(share) * (last - first)), self.lower, self.upper)

    def cdf(self, x: ArrayLike) -> NDArray[np.float64]:
        tail, _ = self._tails
        return np.abs(tail(np.clip(x, self.lower, self.upper)) - tail(self.lower)) / self.mass

    def log_density(self, x: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the normalised log density at `x`, which must lie between the bounds."""
        return _evaluate(self.family, x, self.arguments)[0] + np.full(np.shape(x), self._log_constant)


STANDARD_NORMAL = Prior("std_normal", (), text="std_normal()")


class PriorRow:
    """The priors of all entries along an array's last axis.

    Entries whose priors have the same family are evaluated together, which is much quicker than one by one.
    """

    def __init__(self, priors: Sequence[Prior]) -> None:
        self._constants = np.array([prior._log_constant for prior in priors])
        self._groups = []
        for family in dict.fromkeys(prior.family for prior in priors):
            at = [entry for entry, prior in enumerate(priors) if prior.family == family]
            self._groups.append((family, np.array(at), list(np.transpose([priors[entry].arguments for entry in at]))))

    def log_density(self, x: NDArray[np.float64]) -> NDArray[np.float64]:
        kernels = np.empty_like(x)
        for family, at, arguments in self._groups:
            (kernels[..., at],) = _evaluate(family, x[..., at], arguments)
        return kernels + self._constants

    def log_density_and_derivative(self, x: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        kernels, derivatives = np.empty_like(x), np.empty_like(x)
        for family, at, arguments in self._groups:
            kernels[..., at], derivatives[..., at] = _evaluate(family, x[..., at], arguments, with_derivative=True)
        return kernels + self._constants, derivatives


def is_prior(text: str) -> bool:
    """Return whether the text looks like a prior, even a misspelt one, and not like an expression."""
    return bool((match := _PRIOR.fullmatch(text[:_MAX_LENGTH])) and match[1] not in FUNCTIONS)


def parse_prior(text: str, place: str) -> Prior:
    """Read a prior from its text. `place` names its key in the model file, and starts any error message."""
    if len(text) > _MAX_LENGTH or not (match := _PRIOR.fullmatch(text)):
        raise ModelError(
            f'{place}: "{text[:200]}" is not a prior. Write one as Stan does, such as "normal(0.2, 0.1) T[0, ]", '
            "or give a number without quotes to fix the value."
        )
    name, listed, cut_below, cut_above = match.groups("")
    if name not in FAMILIES:
        raise ModelError(f'{place}: unknown distribution "{name}"{suggest(name, FAMILIES, most_listed=20)}')
    family = FAMILIES[name]
    if is_by_mean(listed):
        arguments = _from_mean_and_sd(name, listed, place)
    else:
        arguments = tuple(_constant(part, place) for part in listed.split(",")) if listed.strip() else ()
    if len(arguments) != len(family.arguments):
        raise ModelError(
            f"{place}: write {name}({', '.join(family.arguments)}); {len(arguments)} number(s) were given."
        )
    for role, value in zip(family.arguments, arguments, strict=True):
        if role not in _ANY_SIGN and value <= 0:
            raise ModelError(f"{place}: the {role} of {name} must be above zero, not {value:g}.")
    lower, upper = arguments if name == "uniform" else family.support
    lower = max(lower, _constant(cut_below, place)) if cut_below.strip() else lower
    upper = min(upper, _constant(cut_above, place)) if cut_above.strip() else upper
    if not lower < upper:
        raise ModelError(f'{place}: "{text}" leaves no values: its lower end must be below its upper end.')
    if name == "uniform":  # A truncated uniform is a narrower uniform.
        arguments = (lower, upper)
    on_one_line = " ".join(text.split()).rstrip("; ")
    prior = Prior(name, arguments, lower, upper, text=on_one_line)
    if not prior.mass > _LEAST_MASS:
        raise ModelError(f'{place}: the truncation in "{text}" cuts off the whole distribution. Widen it.')
    return prior


def _from_mean_and_sd(name: str, listed: str, place: str) -> tuple[float, ...]:
    """Return Stan's arguments for a distribution whose brackets hold its mean and standard deviation, in numbers."""
    given = {key: _constant(text, place) for key, text in mean_and_sd(name, listed, place).items()}
    (lower, upper), mean, sd = FAMILIES[name].support, given["mean"], given.get("sd", 1.0)
    if not lower < mean < upper:
        allowed = "above zero" if math.isinf(upper) else "between 0 and 1"
        raise ModelError(f"{place}: the mean of {name} must be {allowed}, not {mean:g}.")
    if sd <= 0:
        raise ModelError(f"{place}: the sd of {name} must be above zero, not {sd:g}.")
    if name == "beta" and sd >= (most := math.sqrt(mean * (1 - mean))):
        raise ModelError(f"{place}: a beta with the mean {mean:g} has an sd below {most:.3g}, not {sd:g}.")
    arguments = tuple(tree.value for tree in BY_MEAN[name](*map(number, given.values())))
    if not all(map(math.isfinite, arguments)):
        raise ModelError(f"{place}: the mean {mean:g} and the sd {sd:g} are too far apart for {name}.")
    return arguments


def _constant(text: str, place: str) -> float:
    """Return the value of an argument or a bound, which may be arithmetic on numbers, such as `log(0.5)`."""

    def resolve(name: str) -> Expr:
        if name == "pi":
            return number(math.pi)
        raise ModelError(f'{place}: a prior takes numbers, not the name "{name}". Build on a parameter in [define].')

    tree = parse(text, place, resolve)
    if tree.op != "number":
        raise ModelError(f'{place}: a prior takes numbers, not "{text.strip()}".')
    return tree.value
