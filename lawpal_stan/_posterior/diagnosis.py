"""Whether the draws can be trusted, in words, with a remedy for each problem.

A check that cannot be computed counts as failed.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from lawpal_stan._base.arrays import Floats
from lawpal_stan._base.display import Prose, listed
from lawpal_stan._inference.convergence import HIGHEST_R_HAT, LOWEST_ESS, MOST_DIVERGENT
from lawpal_stan.errors import option

LOWEST_BFMI = 0.3
_MOST_AT_FULL_DEPTH = 0.01  # a share of the draws; fewer are mentioned, but do not fail the fit


@dataclass(frozen=True, repr=False)
class Diagnosis(Prose):
    """The checks on a fit's draws. They say whether the sampler worked, not whether the model suits the data.

    Get one from `Fit.diagnose`. It is true if the fit has converged, and prints as prose.

    Attributes:
        problems: What fails the fit, each with its remedy.
        notes: What is worth knowing, but too slight to fail the fit.
        r_hat: The highest of any parameter.
        ess_bulk: The lowest of any parameter.
        ess_tail: The lowest of any parameter.
        divergences: None for a method that has no such thing.
        likelihood: The one that was sampled.
        origin: How the draws were made, if not by Markov chains. Then R-hat is NaN, and the ESS is by weights.

    Example:
        >>> diagnosis = fit.diagnose()
        >>> diagnosis.ok, diagnosis.r_hat < 1.01
        (True, True)
    """

    problems: tuple[str, ...]
    notes: tuple[str, ...]
    r_hat: float
    ess_bulk: float
    ess_tail: float
    divergences: int | None
    likelihood: str
    origin: str = ""

    @property
    def ok(self) -> bool:
        """Whether there are no problems."""
        return not self.problems

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        if self.origin:
            outcome = "can be used" if self.ok else "are doubtful"
            verdict = f"The fit's draws {outcome} ({self.likelihood} likelihood). {self.origin}"
        elif self.ok:
            verdict = (
                f"The fit has converged ({self.likelihood} likelihood): R-hat is at most {self.r_hat:.3f}, and every "
                f"parameter has at least {min(self.ess_bulk, self.ess_tail):,.0f} effective draws."
            )
        else:
            verdict = f"The fit has not converged ({self.likelihood} likelihood). Do not rely on its results yet."
        return "\n- ".join([verdict, *self.problems, *self.notes])


def diagnose(table: pd.DataFrame, stats: xr.Dataset, attrs: Mapping[Any, Any], chains: int, draws: int) -> Diagnosis:
    """From a `mixing_table`, and the sampler's own statistics."""
    findings = list(_nuts_findings(stats))
    problems = [
        *_run_problems(attrs, chains, draws),
        *_mixing_problems(table, chains, draws),
        *(text for text, serious in findings if serious),
    ]
    return Diagnosis(
        problems=tuple(problems),
        notes=tuple(text for text, serious in findings if not serious),
        r_hat=float(table["r_hat"].max(skipna=False)),
        ess_bulk=float(table["ess_bulk"].min(skipna=False)),
        ess_tail=float(table["ess_tail"].min(skipna=False)),
        divergences=int(stats["diverging"].sum()) if "diverging" in stats else None,
        likelihood=str(attrs["likelihood"]),
    )


def diagnose_weighted(attrs: Mapping[Any, Any]) -> Diagnosis:
    """Draws from importance sampling have no chains to compare. They were judged by their weights as they were made."""
    problems, effective = tuple(str(attrs["problems"]).splitlines()), float(attrs["effective_draws"])
    return Diagnosis(problems, (), math.nan, effective, effective, None, str(attrs["likelihood"]), str(attrs["origin"]))


def _run_problems(attrs: Mapping[Any, Any], chains: int, draws: int) -> Iterator[str]:
    if attrs.get("interrupted"):
        yield f"The run was INTERRUPTED, and has only the first {draws:,} draws of each chain. Run it again to the end."
    if chains < 2:
        yield f"One chain cannot show convergence, having no other to be compared with. Use {option('chains', 4)}."
    yield from str(attrs.get("problems", "")).splitlines()


def _mixing_problems(table: pd.DataFrame, chains: int, draws: int) -> Iterator[str]:
    unknown = table.drop(columns=[] if chains > 1 else "r_hat").isna().any(axis="columns")
    if unknown.any():
        yield (
            f"The draws of {listed(list(table.index[unknown]))} never move, are not finite, or are too few to judge. "
            "Take more draws, and check that the priors allow values that can produce these counts."
        )
    if len(high := table["r_hat"][table["r_hat"] > HIGHEST_R_HAT].sort_values(ascending=False)):
        yield (
            f"The chains disagree: R-hat is above {HIGHEST_R_HAT} for {listed(list(high.index))}, and reaches "
            f"{high.iloc[0]:.3f}. Use more warmup and draws. If that does not help, look at the trace plot: the data "
            "may allow several explanations, and need tighter priors to choose among them."
        )
    for column, part, harmed in (("ess_bulk", "bulk", "means"), ("ess_tail", "tail", "intervals")):
        if len(low := table[column][table[column] < LOWEST_ESS].sort_values()):
            enough = math.ceil(draws * min(1.5 * LOWEST_ESS / max(low.iloc[0], 1), 20) / 100) * 100
            yield (
                f"Too few effective draws for reliable {harmed}: {part} ESS is below {LOWEST_ESS} for "
                f"{listed(list(low.index))}, and as low as {math.floor(low.iloc[0])}. Try {option('draws', enough)}."
            )


def _nuts_findings(stats: xr.Dataset) -> Iterator[tuple[str, bool]]:
    """Each with whether it fails the fit."""
    if "diverging" in stats and (diverging := stats["diverging"].to_numpy()).any():
        serious = diverging.mean() > MOST_DIVERGENT
        effect = "so part of the posterior may have been missed" if serious else "which is few enough to accept"
        careful = option("target_acceptance", 0.99)
        remedy = f"Try {careful}, or tighter priors." if serious else f"{careful} may end them."
        yield f"{diverging.sum():,} of {diverging.size:,} draws were divergent, {effect}. {remedy}", serious
    if "reached_max_treedepth" in stats and (deep := stats["reached_max_treedepth"].to_numpy()).any():
        text = (
            f"{deep.sum():,} of {deep.size:,} draws reached the maximum tree depth, a sign that the data hardly tell "
            "some parameters apart. Look at the pair plot, and fix one of them or tighten its prior."
        )
        yield text, deep.mean() > _MOST_AT_FULL_DEPTH
    if (
        "energy" in stats
        and stats.sizes["draw"] > 1
        and not (lowest := bfmi(stats["energy"].to_numpy()).min()) >= LOWEST_BFMI
    ):
        text = (
            f"E-BFMI is {lowest:.2f}, below {LOWEST_BFMI}, so the sampler is slow to reach the tails. "
            "Use more warmup, and priors with lighter tails on any standard deviations."
        )
        yield text, True


def bfmi(energies: Floats) -> Floats:
    """For each chain: how far the energy moves in a draw, against its whole range (Betancourt, 2016)."""
    with np.errstate(all="ignore"):
        return np.mean(np.diff(energies) ** 2, axis=1) / energies.var(axis=1, ddof=1)
