"""When one of many short fits counts as converged, in a calibration, a backtest or a cross-validation."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from lawpal_stan._inference.draws import Draws
from lawpal_stan._posterior.summary import mixing_table
from lawpal_stan.errors import option

# Looser than for a fit that is reported: these draws are only averaged over, or have one value placed among them.
_HIGHEST_R_HAT, _LOWEST_ESS, _MOST_DIVERGENT = 1.05, 100, 0.01


def unconverged_advice() -> str:
    raised = ", ".join(map(option, ("warmup", "draws", "target_acceptance")))
    return (
        f"did not converge (R-hat above {_HIGHEST_R_HAT}, ESS below {_LOWEST_ESS}, over {_MOST_DIVERGENT:.0%} "
        f"divergences or only one chain). Raise {raised} or {option('chains')}."
    )


class Health(NamedTuple):
    """NaN where it cannot be judged: with one chain, or with one that never moved. That does not pass."""

    r_hat: float  # the worst over the parameters
    ess: float  # likewise
    divergent: float  # a share of the draws

    @classmethod
    def of(cls, draws: Draws) -> Health:
        if "origin" in draws.attrs:  # Independent draws always agree, so only their weights can tell against them.
            return cls(math.nan if draws.attrs["problems"] else 1.0, float(draws.attrs["effective_draws"]), 0.0)
        mixing = mixing_table({str(entry): values for entry, values in enumerate(np.moveaxis(draws.theta, 2, 0))})
        divergent = float(np.mean(draws.stats.get("diverging", 0)))
        return cls(mixing["r_hat"].max(skipna=False), mixing["ess_bulk"].min(skipna=False), divergent)

    @property
    def converged(self) -> bool:
        return bool(self.r_hat <= _HIGHEST_R_HAT and self.ess >= _LOWEST_ESS and self.divergent <= _MOST_DIVERGENT)
