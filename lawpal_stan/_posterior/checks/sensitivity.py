"""How much a fit's priors matter, by the power scaling of Kallioinen, Paananen, Bürkner and Vehtari (2024).

Raising the priors, or the likelihood, to a power near 1 makes them slightly stronger or weaker. Importance weights show
how far each parameter's posterior would then move, without fitting again.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

from lawpal_stan._base.arrays import Floats
from lawpal_stan._base.display import Prose, listed
from lawpal_stan._inference.importance import smoothed
from lawpal_stan._posterior.posterior import Posterior

# The threshold and the powers are those that the method's authors recommend.
SENSITIVITY_THRESHOLD = 0.05
_POWERS = (0.99, 1.01)
_MOST_DRAWS = 4_000  # all those of a default fit; each costs a run of the filter

INSENSITIVE = "data decide"


@dataclass(frozen=True, eq=False, repr=False)
class SensitivityResult(Prose):
    """Each parameter's sensitivity to the priors. The public subclass `PriorSensitivity` adds the plot."""

    #: By parameter: the sensitivity to the `prior` and to the `likelihood`, and a verdict.
    table: pd.DataFrame

    @property
    def ok(self) -> bool:
        """Whether no parameter is sensitive to the priors."""
        return bool((self.table["verdict"] == INSENSITIVE).all())

    def __str__(self) -> str:
        meanings = {
            "priors decide": "The priors, not the counts, decide {}. Make sure that you believe them.",
            "priors and data pull": "Both priors and counts shape {}. They may conflict: check those priors.",
        }
        groups = self.table.groupby("verdict").groups
        found = [meaning.format(listed(list(groups[key]), 12)) for key, meaning in meanings.items() if key in groups]
        return "\n".join(found) or "No parameter is sensitive to the priors."


def measure_sensitivity(posterior: Posterior, most_entries: float = math.inf) -> SensitivityResult:
    """Measure each parameter's sensitivity, leaving out any that has more than `most_entries` numbers.

    The prior of deviates is not scaled, since it is part of the model's form and not a belief.
    """
    problem, layout = posterior.problem, posterior.problem.layout
    n_draws = math.prod(posterior.theta.shape[:2])
    theta = posterior.spread(min(n_draws, _MOST_DRAWS, 4 * posterior.affordable(_MOST_DRAWS)))
    chosen = [parameter.name for parameter in problem.model.estimated if not parameter.scale]
    with np.errstate(all="ignore"):
        priors = [layout.priors[name].log_density(theta[:, layout.slices[name]]).sum(axis=1) for name in chosen]
    densities = {
        "prior": sum(priors, np.zeros(len(theta))),
        "likelihood": posterior.filter.log_likelihood(theta),
    }
    entries = [
        at
        for name in chosen
        if math.prod(layout.shapes[name]) <= most_entries
        for at in range(layout.size)[layout.slices[name]]
    ]
    columns = {name: _sensitivities(theta[:, entries], density) for name, density in densities.items()}
    table = pd.DataFrame(columns, pd.Index([layout.labels[at] for at in entries], name="parameter"), dtype=float)
    sensitive = np.where(table["likelihood"] < SENSITIVITY_THRESHOLD, "priors decide", "priors and data pull")
    return SensitivityResult(
        table.assign(verdict=np.where(table["prior"] < SENSITIVITY_THRESHOLD, INSENSITIVE, sensitive))
    )


def _sensitivities(theta: Floats, log_density: Floats) -> list[float]:
    """Return each entry's sensitivity to a power of this log density, given at draws on (draw, entry)."""
    if np.ptp(log_density) < 1e-9:  # A flat prior is the same at any power.
        return [0.0] * theta.shape[1]
    log_weights = [smoothed((power - 1) * log_density)[0] for power in _POWERS]
    lower, upper = np.exp(log_weights)[:, None]  # ArviZ wants an axis of chains.
    return [float(array_stats.power_scale_sense(draws[None], lower, upper, *_POWERS)) for draws in theta.T]
