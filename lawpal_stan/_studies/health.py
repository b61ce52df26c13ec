"""Whether one of the many short fits in a calibration, a backtest or a cross-validation has converged.

The definition is that of `_inference/convergence.py`, under its `SHORT_FIT` limits.
"""

from __future__ import annotations

import math

from lawpal_stan._inference.convergence import SHORT_FIT, Convergence
from lawpal_stan._inference.draws import Draws
from lawpal_stan.errors import option


def unconverged_advice() -> str:
    """Return the end of a sentence about fits that did not converge: the limits that apply, and what to change."""
    raised = ", ".join(map(option, ("warmup", "draws", "target_acceptance")))
    return (
        f"did not converge (R-hat above {SHORT_FIT.highest_r_hat}, ESS below {SHORT_FIT.lowest_ess}, over "
        f"{SHORT_FIT.most_divergent:.0%} divergences or only one chain). Raise {raised} or {option('chains')}."
    )


class Health(Convergence):
    """The convergence figures of one short fit, by any method. They are small enough to keep when its draws are not."""

    @classmethod
    def of(cls, draws: Draws) -> Health:
        """Measure the draws. Those from importance sampling have no chains to compare, so their weights decide."""
        if "origin" in draws.attrs:
            r_hat = math.nan if draws.attrs["problems"] else 1.0
            return cls(r_hat, float(draws.attrs["effective_draws"]), 0.0)
        return cls(*SHORT_FIT.measure(draws.theta, draws.stats))

    @property
    def converged(self) -> bool:
        return SHORT_FIT.has_converged(self)
