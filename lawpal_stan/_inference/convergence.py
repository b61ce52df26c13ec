"""When draws count as converged.

The limits on R-hat and the effective sample size (ESS) are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner
(2021).
"""

from typing import NamedTuple, Self

from lawpal_stan._base.arrays import Floats

HIGHEST_R_HAT = 1.01
LOWEST_ESS = 400
#: A share of the draws. Fewer divergences than this are mentioned, but do not fail a fit.
MOST_DIVERGENT = 0.0025
#: How often a sampler that was left to its defaults tries again.
MOST_RETRIES = 2

_HOPELESS_R_HAT = 1.1


class Mixing(NamedTuple):
    """The worst over the parameters. The ESS is the lower of bulk and tail."""

    r_hat: float
    ess: float

    @classmethod
    def of(cls, draws: Floats) -> Self:
        """From draws on (chain, draw, entry)."""
        from arviz_stats.base import array_stats

        axes = {"chain_axis": 0, "draw_axis": 1}
        bulk, tail = array_stats.ess(draws, **axes), array_stats.ess(draws, method="tail", prob=(0.05, 0.95), **axes)
        return cls(array_stats.rhat(draws, **axes).max(), min(bulk.min(), tail.min()))

    @property
    def enough(self) -> bool:
        return self.r_hat <= HIGHEST_R_HAT and self.ess >= LOWEST_ESS

    @property
    def hopeless(self) -> bool:
        """Chains that stay this far apart have found different explanations."""
        return not self.r_hat < _HOPELESS_R_HAT
