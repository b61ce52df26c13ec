"""Estimates that lie far out in their priors, and headline figures that rest on the priors.

Both work on each parameter's normal score under its prior, u = Φ⁻¹(F(θ)), which makes every prior a standard normal.
Moving that prior by δ then moves the posterior mean of any figure g by δ Cov(u, g). The sum over parameters of
Cov(u, g)² / Var(g) is g's *prior share*. It is 1 if the counts say nothing of g, and 0 if they alone decide it.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtri

from lawpal_stan._base.arrays import Floats
from lawpal_stan._base.display import figure, listed
from lawpal_stan._description.priors import Prior
from lawpal_stan._posterior.checks.finding import Finding
from lawpal_stan._posterior.posterior import Posterior
from lawpal_stan.errors import ModelError

_FALSE_ALARMS, _FEWEST_TESTS = 0.02, 10  # So each of up to ten parameters may lie in a tail of 0.001.
_MOSTLY_PRIORS = 0.7
_LITTLE_DEPLETION = 0.1
_MOST_NAMED = 4

HEADLINES = {"R0": "R₀", "R0_yearly_mean": "the yearly mean of R₀", "attack_rate": "the attack rate"}


def prior_table(posterior: Posterior) -> pd.DataFrame:
    """For each parameter: its `median`, the `prior_median`, the prior's `tail` beyond the median, and `far_out`."""
    layout, medians = posterior.problem.layout, np.median(posterior.theta, axis=(0, 1))
    beliefs = _beliefs(posterior)
    threshold = _FALSE_ALARMS / 2 / max(sum(len(at) for _, at in beliefs), _FEWEST_TESTS)
    rows = {}
    for prior, entries in beliefs:
        centre = float(prior.quantile(0.5))
        for at, below in zip(entries, prior.cdf(medians[entries]), strict=True):
            tail = min(below, 1 - below)
            rows[layout.labels[at]] = medians[at], centre, tail, tail < threshold and not _favoured(prior, medians[at])
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["median", "prior_median", "tail", "far_out"])
    return table.astype({"far_out": bool}).rename_axis("parameter")


def _favoured(prior: Prior, value: float) -> bool:
    """A prior such as the half-normal has a thin slice next to zero, but no objection to a value there."""
    if prior.lower != 0 or value > prior.quantile(0.5):
        return False
    at_value, further_in = prior.log_density(np.array([max(value, 1e-300), prior.quantile(0.05)]))
    return bool(at_value > further_in - np.log(2))


def headline_table(posterior: Posterior) -> pd.DataFrame:
    """For R₀ and the attack rate: `median`, `lower`, `upper`, the `prior_share`, and the parameters that it is from."""
    columns = ["median", "lower", "upper", "prior_share", "priors", "rests_on_priors"]
    try:
        theta, figures = posterior.headlines
    except ModelError:  # Not every model has infections.
        return pd.DataFrame(columns=columns).rename_axis("figure")
    beliefs, labels = _beliefs(posterior), posterior.problem.layout.labels
    names = np.array([labels[at].partition("[")[0] for _, entries in beliefs for at in entries])
    scores = [ndtri(np.clip(prior.cdf(theta[:, entries]), 1e-12, 1 - 1e-12)) for prior, entries in beliefs]
    rows = {}
    for name in ("R0_yearly_mean" if "R0_yearly_mean" in figures else "R0", "attack_rate"):
        draws = figures[name].to_numpy()
        shares = pd.Series(prior_shares(np.hstack([theta[:, :0], *scores]), draws), names).groupby(level=0).sum()
        leading = shares[shares > 0.25 * shares.max()].sort_values(ascending=False).index
        share, named = float(np.clip(shares.sum(), 0, 1)), tuple(leading)
        blind = (
            _unscaled(posterior) if name == "attack_rate" and figures["depletion"].median() < _LITTLE_DEPLETION else ()
        )
        with np.errstate(invalid="ignore"):
            rows[name] = (
                *np.quantile(draws, [0.5, 0.05, 0.95]),
                share,
                blind or named,
                bool(blind) or share > _MOSTLY_PRIORS,
            )
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("figure")


def _unscaled(posterior: Posterior) -> tuple[str, ...]:
    """The parameters that scale the streams, if every stream has some.

    Counts show how many infections they miss only as the susceptibles run out. Until then, twice the infections with
    half the reporting draw the same curve. The posterior may still look narrow, but only from the assumed form of the
    noise, so the prior share cannot tell.
    """
    model, scales = posterior.model, []
    for stream in model.streams:
        if stream.family.signal == "share":
            return ()
        scale = stream.signal or stream.reporting
        scales.append([each.name for each in model.estimated if each.name in scale.symbols and not each.scale])
    return tuple(dict.fromkeys(name for names in scales for name in names)) if all(scales) else ()


def prior_shares(scores: Floats, draws: Floats) -> Floats:
    """Each prior's part in a figure's prior share, from normal scores on (draw, entry), less what chance would give."""
    n = len(draws)
    if not np.isfinite(draws).all() or np.ptp(draws) <= 1e-9 * np.abs(draws).max():
        return np.zeros(scores.shape[1])
    ranked = ndtri((draws.argsort().argsort() + 0.5) / n)  # so that a long tail does not decide
    covariances = (ranked / ranked.std()) @ (scores - scores.mean(axis=0)) / n
    return covariances**2 - scores.var(axis=0) / n


def _beliefs(posterior: Posterior) -> list[tuple[Prior, np.ndarray]]:
    """Each prior with its entries. That of an effect's deviates is part of the model's form, and not a belief."""
    layout = posterior.problem.layout
    names = [parameter.name for parameter in posterior.model.estimated if not parameter.scale]
    return [(layout.priors[name], np.arange(layout.size)[layout.slices[name]]) for name in names]


def prior_findings(parameters: pd.DataFrame, headlines: pd.DataFrame) -> Iterator[Finding]:
    if len(far := parameters[parameters["far_out"]].sort_values("tail")):
        cases = [
            f"{row.Index} near {figure(row.median)} against a prior median of {figure(row.prior_median)}"
            for row in far.itertuples()
        ]
        yield Finding(
            "priors",
            "far_out",
            f"The fit needs {listed(cases, _MOST_NAMED)}, which the priors all but rule out.",
            "Either those priors are wrong, or the parameters are making up for something that the model lacks.",
        )
    for row in headlines[headlines["rests_on_priors"].astype(bool)].itertuples():
        median, lower, upper = (
            f"{figure(100 * value)}%" if row.Index == "attack_rate" else figure(value)
            for value in (row.median, row.lower, row.upper)
        )
        yield Finding(
            "priors",
            "rests_on_priors",
            f"The counts say little about {HEADLINES[row.Index]}. Its estimate of {median} ({lower} to {upper}) rests "
            f"on the prior{'s' * (len(row.priors) > 1)} of {listed(list(row.priors))}.",
            "A serosurvey, or a stream whose reporting is known, would pin it down." * (row.Index == "attack_rate"),
            serious=False,
        )
