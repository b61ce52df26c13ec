"""The diagnosis of a fit: whether the sampler worked, in words, with a remedy for each problem.

The limits on R-hat, effective draws and divergences are `FULL_FIT`, from `_inference/convergence.py`. This module names
the parameters that miss them, and adds what else can be wrong with a run. A check that cannot be computed counts as
failed.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from lawpal_stan._base.display import Prose, listed
from lawpal_stan._inference.convergence import (
    FULL_FIT,
    LOWEST_BFMI,
    bfmi,
    divergent_share,
    has_low_bfmi,
    higher_acceptance,
    is_too_deep,
)
from lawpal_stan._inference.methods import recorded_options
from lawpal_stan.errors import option


@dataclass(frozen=True, repr=False)
class Diagnosis(Prose):
    """The checks on a fit's draws. They say whether the sampler worked, not whether the model suits the data.

    Get one from `Fit.diagnose`. It is true if the fit has converged, and prints as prose.

    Attributes:
        problems: A sentence for each fault that fails the fit, with its remedy.
        notes: A sentence for each thing that is worth knowing, but too slight to fail the fit.
        r_hat: The highest R-hat of any parameter. Above 1.01, the chains disagree.
        ess_bulk: The lowest bulk effective sample size of any parameter. Means need 400.
        ess_tail: The lowest tail effective sample size of any parameter. Intervals need 400.
        divergences: The number of divergent draws, or None for a method that has no such thing.
        likelihood: The name of the likelihood that was sampled.
        origin: Empty for draws from Markov chains. For draws from importance sampling, it says how they were made.
            R-hat is then NaN, and both sample sizes come from the weights.
        ok: Whether there are no problems.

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
    """Diagnose Markov chains from their `mixing_table`, the sampler's statistics and the fit's attributes."""
    findings = list(_nuts_findings(stats, recorded_options(attrs).get("target_acceptance")))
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


def diagnose_weighted(attrs: Mapping[Any, Any], chains: int, draws: int) -> Diagnosis:
    """Diagnose draws from importance sampling, which were judged by their weights when they were made.

    However even the weights, there must be as many draws as Markov chains need effective ones. An update has as many as
    its original fit, and repeats that fit's problems.
    """
    problems, effective = tuple(str(attrs["problems"]).splitlines()), float(attrs["effective_draws"])
    if chains * draws < FULL_FIT.lowest_ess and "refit_due" not in attrs:
        too_few = (
            f"{chains * draws:,} draws are too few for reliable intervals, which need {FULL_FIT.lowest_ess}. "
            f"Try {option('draws', math.ceil(2 * FULL_FIT.lowest_ess / chains))}."
        )
        problems = (too_few, *problems)
    return Diagnosis(problems, (), math.nan, effective, effective, None, str(attrs["likelihood"]), str(attrs["origin"]))


def _run_problems(attrs: Mapping[Any, Any], chains: int, draws: int) -> Iterator[str]:
    """Yield what is wrong with the run as a whole, and any problems that the sampler itself recorded."""
    if attrs.get("interrupted"):
        yield f"The run was INTERRUPTED, and has only the first {draws:,} draws of each chain. Run it again to the end."
    if chains < 2:
        yield f"One chain cannot show convergence, having no other to be compared with. Use {option('chains', 4)}."
    yield from str(attrs.get("problems", "")).splitlines()


def _mixing_problems(table: pd.DataFrame, chains: int, draws: int) -> Iterator[str]:
    """Yield a sentence for each limit on R-hat or ESS that some parameter misses."""
    highest_r_hat, lowest_ess = FULL_FIT.highest_r_hat, FULL_FIT.lowest_ess
    judged = table if chains > 1 else table.drop(columns="r_hat")  # A single chain is reported as a problem of the run.
    unknown = judged.isna().any(axis="columns")
    if unknown.any():
        yield (
            f"The draws of {listed(list(table.index[unknown]))} never move, are not finite, or are too few to judge. "
            "Take more draws, and check that the priors allow values that can produce these counts."
        )
    high = table["r_hat"][table["r_hat"] > highest_r_hat].sort_values(ascending=False)
    if not high.empty:
        yield (
            f"The chains disagree: R-hat is above {highest_r_hat} for {listed(list(high.index))}, and reaches "
            f"{high.iloc[0]:.3f}. Use more warmup and draws. If that does not help, look at the trace plot: the data "
            "may allow several explanations, and need tighter priors to choose among them."
        )
    for column, part, harmed in (("ess_bulk", "bulk", "means"), ("ess_tail", "tail", "intervals")):
        low = table[column][table[column] < lowest_ess].sort_values()
        if not low.empty:
            advice = option("draws", _draws_to_advise(draws, low.iloc[0]))
            yield (
                f"Too few effective draws for reliable {harmed}: {part} ESS is below {lowest_ess} for "
                f"{listed(list(low.index))}, and as low as {math.floor(low.iloc[0])}. Try {advice}."
            )


def _draws_to_advise(draws: int, ess: float) -> int:
    """Return a round number of draws that should reach the limit with half to spare, but at most 20 times as many."""
    factor = min(1.5 * FULL_FIT.lowest_ess / max(ess, 1), 20)
    return math.ceil(draws * factor / 100) * 100


def _nuts_findings(stats: xr.Dataset, chosen_acceptance: float | None) -> Iterator[tuple[str, bool]]:
    """Yield each warning sign that is peculiar to NUTS, with whether it fails the fit."""
    if "diverging" in stats and (diverging := stats["diverging"].to_numpy()).any():
        serious = FULL_FIT.has_diverged(divergent_share(stats))
        effect = "so part of the posterior may have been missed" if serious else "which is few enough to accept"
        careful = option("target_acceptance", higher_acceptance(chosen_acceptance))
        remedy = f"Try {careful}, or tighter priors." if serious else f"{careful} may remove them."
        yield f"{diverging.sum():,} of {diverging.size:,} draws were divergent, {effect}. {remedy}", serious
    if "reached_max_treedepth" in stats and (deep := stats["reached_max_treedepth"].to_numpy()).any():
        text = (
            f"{deep.sum():,} of {deep.size:,} draws reached the maximum tree depth, a sign that the data hardly tell "
            "some parameters apart. Look at the pair plot, and fix one of them or tighten its prior."
        )
        yield text, is_too_deep(stats)
    if stats.sizes.get("draw", 0) > 1 and has_low_bfmi(stats):
        text = (
            f"E-BFMI is {bfmi(stats['energy'].to_numpy()).min():.2f}, below {LOWEST_BFMI}, so the sampler is slow to "
            "reach the tails. Use more warmup, and priors with lighter tails on any standard deviations."
        )
        yield text, True
