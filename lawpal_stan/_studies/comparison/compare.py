"""`compare`: which of several fits to the same counts predicts them best."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from lawpal_stan._base import arguments
from lawpal_stan._base.arrays import Floats, Ints
from lawpal_stan._base.console import say, warn
from lawpal_stan._base.display import listed
from lawpal_stan._base.progress import progress as show_progress
from lawpal_stan._base.seeds import repeatable_seed
from lawpal_stan._fit import Fit
from lawpal_stan._posterior.checks.terms import period_terms
from lawpal_stan._posterior.posterior import Posterior
from lawpal_stan._problem.problem import Problem
from lawpal_stan._problem.specification import Specification
from lawpal_stan._studies.comparison.criteria import Estimate, leave_future_out, loo, waic
from lawpal_stan._studies.health import unconverged_advice
from lawpal_stan._studies.refit import sampler_like
from lawpal_stan._studies.runner import Runner
from lawpal_stan.errors import DataError, LawpalError, LawpalWarning, option, worded

# LOO and WAIC run the filter once for each draw. A default fit has this many, and a longer one is thinned to it.
_MOST_DRAWS = 4_000
_CRITERIA = {"lfo": "leave-future-out", "loo": "PSIS-LOO", "waic": "WAIC"}
# A lead of less than 4 in expected log predictive density is commonly taken as negligible, and the standard error of so
# small a difference is unreliable.
_LEAST_LEAD = 4


def compare(
    fits: Mapping[str, Fit],
    *,
    criteria: str | Sequence[str] = ("lfo", "loo", "waic"),
    training: int | None = None,
    max_refits: int = 40,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Compare fits to the same counts by how well they predict them, in a table with the best fit first.

    Each criterion has four columns. For "lfo" they are:

    - `lfo`, the expected log predictive density. Higher is better.
    - `lfo_diff`, its difference from that of the best fit.
    - `lfo_se`, the standard error of that difference.
    - `lfo_doubtful`, the number of periods whose estimate is unreliable.

    The first criterion decides the order and the conclusion. Any doubts about it are issued as one warning.

    Args:
        fits: A dict from a name for each fit to the fit. All must be fitted to the same counts.
        criteria: Any of "lfo" (leave-future-out cross-validation, which refits the models), "loo" (PSIS-LOO) and
            "waic".
        training: The number of periods with counts, from the start, that LFO only learns from and does not score. By
            default it is a quarter of them.
        max_refits: The most refits that LFO may make of each model, after its first fit.
        seed: The seed of the refits. By default it is 0, so that the result is always the same.
        workers: The number of models to refit at a time; by default, one for each core.
        scheduler: The address of a Dask scheduler, to run the refits on a cluster. Give this or `workers`.
        progress: Whether to show a progress bar, and to print the conclusion.
        **options: Options for `Model.fit`, in place of each fit's own `settings`. Where neither says otherwise, a
            refit has two chains, and NUTS keeps 500 draws from each. With another `method`, no setting is kept.

    Returns:
        The table. Its `attrs["conclusion"]` is one sentence, and `attrs["warnings"]` lists the doubts about every
            criterion.

    Example:
        >>> table = lp.compare({"SIR": sir_fit, "SEIR": seir_fit})  # doctest: +SKIP
        >>> print(table.attrs["conclusion"])  # doctest: +SKIP
        "SEIR" predicts the counts best: by leave-future-out it leads "SIR" by 21.4 ± 5.2.
    """
    wanted = list(dict.fromkeys(arguments.choice(name, "criteria", _CRITERIA) for name in arguments.several(criteria)))
    if not wanted:
        raise LawpalError('criteria: name at least one of "lfo", "loo" and "waic".')
    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise LawpalError('fits: expected a dict of fits by name, as in {"SIR": one_fit, "SEIR": another}.')
    posteriors = {name: Posterior(Specification.of(fit.model), fit.idata) for name, fit in fits.items()}
    periods = _shared_periods(posteriors)
    notes = list(_cautions(fits))
    if len(fits) == 1 and not workers and not scheduler:
        workers = 1
    runner = Runner(workers, scheduler)
    seed, local = repeatable_seed(seed), scheduler is None and "lfo" in wanted
    samplers = {name: sampler_like(fit.idata.attrs, seed, options, local=local) for name, fit in fits.items()}
    if options and "lfo" not in wanted:
        warn(f"Only LFO refits the models, so this comparison ignores {listed(list(map(option, options)))}.")

    estimates: dict[str, dict[str, Estimate]] = {criterion: {} for criterion in wanted}
    for name, posterior in posteriors.items():
        terms = _log_likelihood_terms(posterior)[:, periods]
        for criterion, estimate in (("loo", loo), ("waic", waic)):
            if criterion in wanted:
                estimates[criterion][name] = estimate(terms)
    if "lfo" in wanted:
        scored = _after_training(periods, training)
        max_refits = arguments.whole(max_refits, "max_refits", 0, 10**6)
        observed = {name: posterior.problem.observations.to_dataset() for name, posterior in posteriors.items()}
        # A model shows its own progress only if the models are refitted one at a time.
        labels = {name: f"Refitting {name}" if progress and runner.workers == 1 else None for name in fits}
        tasks = (
            (name, (fit.model, observed[name], scored, max_refits, samplers[name], labels[name]))
            for name, fit in fits.items()
        )
        with show_progress("Leaving the future out", len(fits), progress) as advance:
            for outcome in runner.run(leave_future_out, tasks):
                if outcome.value is None:
                    estimates["lfo"][outcome.key] = Estimate(np.full(len(scored), np.nan), doubtful=0)
                    notes.append(f'"{outcome.key}" has no LFO score, as a refit failed: {outcome.failure}')
                else:
                    estimates["lfo"][outcome.key] = outcome.value
                notes += outcome.warnings
                advance()

    table = pd.concat([_columns(criterion, each) for criterion, each in estimates.items()], axis=1).loc[list(fits)]
    deciding = wanted[0]
    table = table.sort_values(deciding, ascending=False, kind="stable").rename_axis("model")
    table.attrs["warnings"] = list(dict.fromkeys([*notes, *_doubts(estimates)]))
    doubts = list(dict.fromkeys([*notes, *_doubts({deciding: estimates[deciding]})]))
    table.attrs["conclusion"] = _conclusion(table, deciding, doubted=bool(doubts))
    if doubts:
        warnings.warn("\n- ".join(["The comparison is open to doubt.", *doubts]), LawpalWarning, 2)
    announcement = worded(python=table.attrs["conclusion"], command_line="")  # The command prints it after the table.
    if progress and announcement:
        say(announcement)
    return table


def _conclusion(table: pd.DataFrame, criterion: str, *, doubted: bool) -> str:
    """Say in one sentence which fit predicts best, or which are about equal. The table has the best fit first.

    A fit is about equal to the best if it is behind by less than two standard errors, or by less than `_LEAST_LEAD`.
    """
    scored, by = table.dropna(subset=criterion), f"by {_CRITERIA[criterion]}"
    if len(scored) < 2:
        return f"There is nothing to choose between, since {by} fewer than two of the fits have a score."
    leads, errors = -scored[f"{criterion}_diff"].iloc[1:], scored[f"{criterion}_se"].iloc[1:]
    close = leads.index[leads < np.maximum(2 * errors, _LEAST_LEAD)]
    best = scored.index[0]
    rival = close[0] if len(close) else leads.index[0]
    lead = f"{leads[rival]:,.1f} ± {errors[rival]:,.1f}"
    ending = ", though these scores are open to doubt." if doubted else "."
    if not len(close):
        return f'"{best}" predicts the counts best: {by} it leads "{rival}" by {lead}{ending}'
    tied = listed([f'"{name}"' for name in (best, *close)])
    return f'{tied} predict the counts about equally well: {by} "{best}" leads by only {lead}{ending}'


def _shared_periods(posteriors: Mapping[str, Posterior]) -> Ints:
    """Return the periods that have counts, after checking that all fits are to the same counts.

    Streams and strata may have other names, or come in another order.
    """
    (first_name, first), *others = ((name, posterior.problem) for name, posterior in posteriors.items())
    for name, other in others:
        if _extent(other) != _extent(first):
            reason = f"one covers {_extent(first)}, and the other {_extent(other)}"
        elif _series(other) != _series(first):
            reason = "their counts, streams or windows differ"
        else:
            continue
        raise DataError(
            f'"{first_name}" and "{name}" were fitted to different data: {reason}. Scores can be compared only on '
            "the same counts, so fit both to those."
        )
    return np.flatnonzero(~np.isnan(first.observations.counts).all(axis=(1, 2)))


def _extent(problem: Problem) -> str:
    """Describe the dates that a problem's data cover, and the length of their periods."""
    timeline = problem.timeline
    return f"{timeline.label(0)} to {timeline.label(-1)} in periods of {timeline.period_days} day(s)"


def _series(problem: Problem) -> list[list[tuple[int, int, float]]]:
    """Return each series as a list of (period, span, count), sorted so that names and order do not matter."""
    counts, spans = problem.observations.counts, problem.timeline.spans
    return sorted(
        [(int(at), int(spans[at, stream]), float(column[at])) for at in np.flatnonzero(~np.isnan(column))]
        for stream in range(counts.shape[1])
        for column in counts[:, stream].T
    )


def _cautions(fits: Mapping[str, Fit]) -> Iterator[str]:
    """Yield a sentence for each thing about the fits themselves that could make their scores misleading."""
    see = worded(python="See its diagnose().", command_line="See its report.")
    for name, fit in fits.items():
        if not (diagnosis := fit.diagnose()).ok:
            fault = "has doubtful draws" if diagnosis.origin else "has not converged"
            yield f'The fit "{name}" {fault}, so its LOO and WAIC may be wrong. {see}'
        if fit.likelihood == "exact":
            yield f'"{name}" was fitted with the exact likelihood, but is scored with "moments", an approximation.'
        elif fit.likelihood == "published":
            yield (
                f'The terms of "{name}" are not probabilities that add up to 1, since the "published" likelihood lets '
                'reporting pass 1. That can flatter it: prefer "moments" or "bounded".'
            )


def _log_likelihood_terms(posterior: Posterior) -> Floats:
    """Return the log probability of each period's counts given the earlier ones, on (draw, period)."""
    theta = posterior.spread(min(math.prod(posterior.theta.shape[:2]), _MOST_DRAWS))
    return period_terms(posterior.filter, theta)


def _after_training(periods: Ints, training: int | None) -> Ints:
    """Return the periods that LFO scores. At least one is left to learn from, and at least two to score."""
    if len(periods) < 3:
        instead = option("criteria", ["loo", "waic"], flag="--criterion")
        raise DataError(f"LFO needs counts in at least 3 periods, not {len(periods)}. Use {instead}.")
    if training is None:
        return periods[max(len(periods) // 4, 1) :]
    return periods[arguments.whole(training, "training", 1, len(periods) - 2) :]


def _columns(criterion: str, estimates: dict[str, Estimate]) -> pd.DataFrame:
    """Return one criterion's columns of the table. `estimates` has its result for each fit."""
    pointwise = pd.DataFrame({name: estimate.elpd for name, estimate in estimates.items()})
    totals = pointwise.sum(skipna=False)
    best = totals.fillna(-np.inf).idxmax()
    behind = pointwise.sub(pointwise[best], axis="index")
    columns = {
        criterion: totals,
        f"{criterion}_diff": behind.sum(skipna=False),
        f"{criterion}_se": behind.std(skipna=False) * math.sqrt(len(behind)),
        f"{criterion}_doubtful": {name: estimate.doubtful for name, estimate in estimates.items()},
    }
    if criterion == "lfo":
        columns["lfo_fits"] = {name: estimate.fits for name, estimate in estimates.items()}
    return pd.DataFrame(columns)


def _doubts(estimates: dict[str, dict[str, Estimate]]) -> Iterator[str]:
    """Yield a sentence for each score that is unreliable. `estimates` is by criterion, and then by fit."""
    reasons = {
        "lfo": f"the weights failed and no refit was left. Its score is probably too low: raise {option('max_refits')}",
        "loo": "the Pareto k is too high. Its score is probably too high: go by LFO",
        "waic": "the term varies too much over the posterior. Go by LFO",
    }
    for criterion, each in estimates.items():
        for name, estimate in each.items():
            if estimate.doubtful:
                share = f"{estimate.doubtful} of {len(estimate.elpd)} periods"
                yield f'{criterion.upper()} of "{name}": in {share}, {reasons[criterion]}.'
            if estimate.unconverged:
                yield f'LFO of "{name}": {estimate.unconverged} of {estimate.fits} fits {unconverged_advice()}'
