"""Whether one of the many short fits in a calibration, a backtest or a cross-validation has converged.

The definition is that of `_inference/convergence.py`, under its `SHORT_FIT` limits.
"""

from __future__ import annotations

from typing import NamedTuple

from lawpal_stan._inference.convergence import SHORT_FIT, Convergence
from lawpal_stan._inference.derived import with_derived
from lawpal_stan._inference.draws import Draws
from lawpal_stan._problem.problem import Problem
from lawpal_stan.errors import option


def unconverged_advice() -> str:
    """Return the end of a sentence about fits that did not converge: the limits that apply, and what to change."""
    raised = ", ".join(map(option, ("warmup", "draws", "target_acceptance")))
    return (
        f"did not converge (R-hat above {SHORT_FIT.highest_r_hat}, ESS below {SHORT_FIT.lowest_ess}, over "
        f"{SHORT_FIT.most_divergent:.0%} divergences, only one chain, or a doubt of the method's own). "
        f"With Markov chains, raise {raised} or {option('chains')}. "
        f"In place of {option('method', 'laplace')}, use {option('method', 'nuts')}."
    )


class Health(NamedTuple):
    """How one short fit went, by any method. This is small enough to keep when the draws are not.

    The figures are those of `Convergence`.
    """

    r_hat: float
    ess: float
    divergent: float
    problems: str = ""  # that the sampler itself recorded, such as a particle filter that is too noisy

    @classmethod
    def of(cls, draws: Draws, problem: Problem) -> Health:
        """Measure the draws. Those from importance sampling have no chains to disagree, so their R-hat counts as 1."""
        problems = " ".join(str(draws.attrs.get("problems", "")).splitlines())
        if "origin" in draws.attrs:
            return cls(1.0, float(draws.attrs["effective_draws"]), 0.0, problems)
        return cls(*SHORT_FIT.measure(with_derived(problem, draws.theta), draws.stats), problems)

    @property
    def converged(self) -> bool:
        return not self.problems and SHORT_FIT.has_converged(Convergence(self.r_hat, self.ess, self.divergent))
