"""The maximum of the approximate likelihood, with its standard errors, and what is wrong with it.

The priors give only the bounds, and the places where the search starts. Effects and pooling are the exception. Their
deviates keep their standard normal density, so the maximum is a penalised one; and their standard deviations are not
estimated, since a joint maximum would send those to infinity, which removes the penalty.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from lawpal_stan._base import arguments
from lawpal_stan._base.arrays import Floats
from lawpal_stan._filter.faults import caveats
from lawpal_stan._filter.filter import Filter
from lawpal_stan._inference.objective import Mask
from lawpal_stan._inference.optimizer import Mode, find_modes
from lawpal_stan._inference.penalised_likelihood import Surface
from lawpal_stan._inference.profiles import Profile, profile
from lawpal_stan._inference.standard_errors import NEGLIGIBLE, limits_reached, standard_errors
from lawpal_stan._inference.starts import best_and_others, promising_draws
from lawpal_stan._problem.problem import Problem
from lawpal_stan.errors import LawpalWarning, ModelError, suggest

_DRAWS_PER_START = 25
_RIVAL = 1.92  # Another peak this little lower is inside the 95% interval.
_WORTH_POLISHING, _MOST_POLISHED = 5.0, 4
_VAGUE = 2.0  # a standard error at which a rate's interval spans a factor of 2,500


class Maximum:
    """The result of `Model.maximize`.

    Attributes:
        params: The estimates by name, as `Model.simulate` and `Model.log_likelihood` take them.
        standard_errors: By name. One is NaN on a bound, and infinite along a ridge.
        log_likelihood: The model's, at `params`.
        problems: Sentences that say why any of these may mislead.

    Example:
        >>> model = lp.Model(
        ...     population=1000,
        ...     flows={"S -> I": "beta * I / N", "I -> R": 0.25},
        ...     initial={"I": 10},
        ...     observe={"cases": {"flow": "S -> I", "reporting": 0.5}},
        ...     parameters={"beta": "lognormal(0, 1)"},
        ... )
        >>> top = model.maximize([3, 2, 5, 4, 7, 9, 8, 13, 15, 14])
        >>> top.problems
        ()
    """

    def __init__(self, surface: Surface, modes: list[Mode]) -> None:
        self._surface, self._top, top = surface, modes[0], modes[0].point
        limits = limits_reached(surface, top)
        self._errors, shortfall = standard_errors(surface, top, surface.free & np.isnan(limits))
        self._theta = theta = surface.theta(top)
        stretch = abs(surface.layout.constrain_derivative(surface.unbounded(top))) * surface.unit
        self._standard_errors = self._errors * stretch
        self.params = self._by_name(theta)
        self.standard_errors = self._by_name(self._standard_errors)
        self.log_likelihood = float(surface.filter.log_likelihood(theta[None])[0])
        self.problems = (*self._held(), *self._bounds(limits), *self._ridges(), *self._rivals(modes[1:]))
        self.problems += (*caveats(surface.filter, surface.filter.problem.symbols(surface.layout.unpack(theta[None]))),)
        if shortfall > 10 * NEGLIGIBLE:
            self.problems += ("The search stopped short of the top. Try more starts, or fix a parameter.",)

    def summary(self) -> pd.DataFrame:
        """The estimates as a table.

        Returns:
            The `estimate` and `standard_error` of each parameter, leaving out deviates.

        Example:
            >>> top.summary().round(2)  # doctest: +SKIP
        """
        table = pd.DataFrame({"estimate": self._theta, "standard_error": self._standard_errors})
        return table.set_axis(self._surface.layout.labels)[~self._surface.is_deviate]

    def profile(self, name: str, level: float = 0.95) -> Profile:
        """Maximise over the other parameters at each value of one.

        Unlike a standard error, the interval follows a skewed likelihood, and stays within the bounds.

        Args:
            name: One estimated number, such as "beta" or "beta[young]".
            level: The confidence of the interval.

        Returns:
            The profile likelihood: its `interval`, and its `log_likelihood` by the parameter's value.

        Example:
            >>> lower, upper = top.profile("beta", level=0.9).interval  # doctest: +SKIP
        """
        surface, labels = self._surface, self._surface.layout.labels
        if name not in (choices := self._labels(surface.free)):
            raise ModelError(f'profile: "{name}" is not one estimated number{suggest(str(name), choices)}')
        if not 0 < arguments.real(level, "level") < 1:
            raise ModelError(f"level: expected a share between 0 and 1, such as 0.95, not {level:g}.")
        found = profile(surface, self._top, labels.index(name), self._errors[labels.index(name)], level)
        if (excess := found.log_likelihood.max() - self._top.log_density) > 50 * NEGLIGIBLE:
            warnings.warn(
                f"At {name} = {found.log_likelihood.idxmax():.4g} the log-likelihood is {excess:.2f} above the "
                "maximum that was found. Maximise again with more starts.",
                LawpalWarning,
                stacklevel=2,
            )
        return found

    def __repr__(self) -> str:
        kind = "Penalised maximum" if self._surface.is_deviate.any() else "Maximum"
        title = f"{kind} of the {self._surface.filter.likelihood} likelihood: {self.log_likelihood:.2f}"
        return "\n".join([title, self.summary().to_string(float_format="{:.4g}".format), *self.problems])

    def _by_name(self, vector: Floats) -> dict[str, Any]:
        named = self._surface.layout.unpack(vector)
        return {name: value.copy() if value.ndim else float(value) for name, value in named.items()}

    def _labels(self, mask: Mask) -> list[str]:
        return [label for label, chosen in zip(self._surface.layout.labels, mask, strict=True) if chosen]

    def _held(self) -> list[str]:
        return [
            f"{name} is not estimated, but held at its prior's median, {self.params[name]:.3g}. "
            "Fix it at a value of your choice, or use fit() to estimate it."
            for name in self._labels(~self._surface.free)
        ]

    def _bounds(self, limits: Floats) -> list[str]:
        return [
            f"The maximum lies on a bound, at {name} = {limit:g}. That has no standard error, and the others take it "
            "as known. Use profile(), or widen the prior's range."
            if np.isfinite(limit)
            else f"The maximum lies on no finite value of {name}: the likelihood does not fall as it goes to "
            f"{limit:g}. Fix it, or bound it with its prior."
            for name, limit in zip(self._surface.layout.labels, limits, strict=True)
            if not np.isnan(limit)
        ]

    def _ridges(self) -> list[str]:
        vague = np.isinf(self._errors) | ((self._errors > _VAGUE) & self._surface.bounded)
        if not (names := self._labels(vague)):
            return []
        return [
            f"The maximum lies on a ridge: the counts hardly determine {', '.join(names)}. "
            f"Use profile() in place of standard errors, or fix {'one of them' if names[1:] else 'it'}."
        ]

    def _rivals(self, modes: list[Mode]) -> list[str]:
        for point, log_density in modes:
            with np.errstate(all="ignore"):
                distances = np.nan_to_num(abs(point - self._top.point) / self._errors, nan=0)
            if (fall := self._top.log_density - log_density) < _RIVAL and distances.max() > 3:
                entry = distances.argmax()
                return [
                    f"Another peak, at {self._surface.layout.labels[entry]} = "
                    f"{self._surface.theta(point)[entry]:.4g}, is only {fall:.2f} lower. "
                    "The standard errors and profiles describe the highest one alone."
                ]
        return []


def maximize(problem: Problem, starts: int, rng: np.random.Generator) -> Maximum:
    """Optimise from the best of many prior draws, and warn of the result's problems."""
    starts, surface = arguments.whole(starts, "starts", 1, 1_000), Surface(Filter(problem))
    rough = find_modes(surface, _starting_points(surface, starts, rng), surface.free, within=_WORTH_POLISHING)
    modes = [surface.polish(mode.point, surface.free) for mode in rough[:_MOST_POLISHED]]
    maximum = Maximum(surface, sorted(modes, key=lambda mode: -mode.log_density))
    if maximum.problems:
        warnings.warn("\n".join(maximum.problems), LawpalWarning, stacklevel=3)
    return maximum


def _starting_points(surface: Surface, starts: int, rng: np.random.Generator) -> Floats:
    layout = surface.layout
    theta = layout.quantile(rng.uniform(0.005, 0.995, (_DRAWS_PER_START * starts, layout.size)))
    points = surface.clipped(surface.points(layout.unconstrain(theta))) * (surface.free & ~surface.is_deviate)
    log_densities = surface.log_density(points)
    if not np.isfinite(log_densities).any():  # This looks further, and names the count at fault if that fails too.
        return surface.clipped(surface.points(promising_draws(surface.filter, rng))) * surface.free
    return points[best_and_others(log_densities, starts)]
