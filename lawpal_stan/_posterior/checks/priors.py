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
from lawpal_stan._description.parts import Description
from lawpal_stan._description.priors import Prior
from lawpal_stan._posterior import false_alarms
from lawpal_stan._posterior.checks.finding import Finding
from lawpal_stan._posterior.posterior import Posterior
from lawpal_stan.errors import ModelError

# The chance that an estimate drawn from sound priors is far out is shared among the parameters, counted as at least
# ten. So with up to ten, an estimate is far out in a tail of 0.001.
_FEWEST_TESTS = 10
# A judgement. At this prior share, moving the priors by one standard deviation moves the figure by 0.84 of its own.
_MOSTLY_PRIORS = 0.7
# A judgement: until this share of the susceptibles are infected, their depletion hardly bends the epidemic's curve.
_LITTLE_DEPLETION = 0.1
_WORTH_NAMING = 0.25  # A prior is named if its part in the prior share is over this fraction of the largest part.
_MOST_NAMED = 4

HEADLINES = {"R0": "R₀", "R0_yearly_mean": "the yearly mean of R₀", "attack_rate": "the attack rate"}


def prior_table(posterior: Posterior) -> pd.DataFrame:
    """Return each parameter's `median`, `prior_median`, prior `tail` beyond the median, and whether it is `far_out`."""
    layout, medians = posterior.problem.layout, np.median(posterior.theta, axis=(0, 1))
    stated = _stated_priors(posterior)
    threshold = false_alarms.FAR_OUT / 2 / max(sum(len(at) for _, at in stated), _FEWEST_TESTS)
    rows = {}
    for prior, entries in stated:
        centre = float(prior.quantile(0.5))
        for at, below in zip(entries, prior.cdf(medians[entries]), strict=True):
            tail = min(below, 1 - below)
            far_out = tail < threshold and not _is_plausible_near_zero(prior, medians[at])
            rows[layout.labels[at]] = medians[at], centre, tail, far_out
    table = pd.DataFrame.from_dict(rows, orient="index", columns=["median", "prior_median", "tail", "far_out"])
    return table.astype({"far_out": bool}).rename_axis("parameter")


def _is_plausible_near_zero(prior: Prior, value: float) -> bool:
    """Say whether a low value has at least half the prior density of the prior's 5% quantile.

    A prior such as the half-normal has little probability below a value near zero, but its density there is high. Such
    a value is in its tail, and yet does not conflict with it.
    """
    if prior.lower != 0 or value > prior.quantile(0.5):
        return False
    at_value, further_in = prior.log_density(np.array([max(value, 1e-300), prior.quantile(0.05)]))
    return bool(at_value > further_in - np.log(2))


def headline_table(posterior: Posterior) -> pd.DataFrame:
    """Return the estimates of R₀ and the attack rate, with how far each rests on the priors, and on which."""
    columns = ["median", "lower", "upper", "prior_share", "priors", "rests_on_priors"]
    try:
        theta, figures = posterior.headlines
    except ModelError:  # Not every model has infections.
        return pd.DataFrame(columns=columns).rename_axis("figure")
    stated, labels = _stated_priors(posterior), posterior.problem.layout.labels
    names = np.array([labels[at].partition("[")[0] for _, entries in stated for at in entries])
    by_prior = [ndtri(np.clip(prior.cdf(theta[:, entries]), 1e-12, 1 - 1e-12)) for prior, entries in stated]
    scores = np.hstack(by_prior) if by_prior else np.empty((len(theta), 0))
    rows = {}
    for name in ("R0_yearly_mean" if "R0_yearly_mean" in figures else "R0", "attack_rate"):
        draws = figures[name].to_numpy()
        shares = pd.Series(prior_shares(scores, draws), names).groupby(level=0).sum()
        share = float(np.clip(shares.sum(), 0, 1))
        named = tuple(shares[shares > _WORTH_NAMING * shares.max()].sort_values(ascending=False).index)
        rests_on_priors = share > _MOSTLY_PRIORS
        if name == "attack_rate" and figures["depletion"].median() < _LITTLE_DEPLETION:
            reporting = _unknown_reporting(posterior)
            if reporting:
                named, rests_on_priors = reporting, True
        with np.errstate(invalid="ignore"):
            median, lower, upper = np.quantile(draws, [0.5, 0.05, 0.95])
        rows[name] = median, lower, upper, share, named, rests_on_priors
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("figure")


def _unknown_reporting(posterior: Posterior) -> tuple[str, ...]:
    """Return the estimated parameters that scale the streams, or none if the scale of any stream is known.

    Counts show how many infections they miss only as the susceptibles run out. Until then, twice the infections with
    half the reporting give the same curve. The posterior may still look narrow, but only from the assumed form of the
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
    """Return each entry's part in a figure's prior share, less what chance alone would give with so many draws.

    `scores` are the entries' normal scores under their priors, on (draw, entry), and `draws` are the figure's.
    """
    n = len(draws)
    if not np.isfinite(draws).all() or np.ptp(draws) <= 1e-9 * np.abs(draws).max():
        return np.zeros(scores.shape[1])
    ranks = draws.argsort().argsort()
    ranked = ndtri((ranks + 0.5) / n)  # The figure's own normal scores are used, so that a long tail does not decide.
    covariances = (ranked / ranked.std()) @ (scores - scores.mean(axis=0)) / n
    return covariances**2 - scores.var(axis=0) / n


def _stated_priors(posterior: Posterior) -> list[tuple[Prior, np.ndarray]]:
    """Return each prior with its entries, leaving out those of deviates, which are part of the model's form."""
    layout = posterior.problem.layout
    names = [parameter.name for parameter in posterior.model.estimated if not parameter.scale]
    return [(layout.priors[name], np.arange(layout.size)[layout.slices[name]]) for name in names]


def prior_findings(model: Description, parameters: pd.DataFrame, headlines: pd.DataFrame) -> Iterator[Finding]:
    """Yield the findings in a `prior_table` and a `headline_table`."""
    far = parameters[parameters["far_out"]].sort_values("tail")
    if not far.empty:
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
        priors = "priors" if len(row.priors) > 1 else "prior"
        has_survey = any(stream.family.signal == "share" for stream in model.streams)
        survey = "More people tested" if has_survey else "A serosurvey"
        remedy = f"{survey}, or a stream whose reporting is known, would pin it down."
        yield Finding(
            "priors",
            "rests_on_priors",
            f"The counts say little about {HEADLINES[row.Index]}. Its estimate of {median} ({lower} to {upper}) rests "
            f"on the {priors} of {listed(list(row.priors))}.",
            remedy if row.Index == "attack_rate" else "",
            serious=False,
        )
