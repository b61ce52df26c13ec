"""The report's sections, in the order in which a reader wants them.

A section is a function that yields blocks, and is left out if it yields none. To add one, list it in `SECTIONS`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
import xarray as xr

from lawpal_stan._base.seeds import generator
from lawpal_stan._posterior.epidemic import effective_numbers
from lawpal_stan._posterior.hidden import ENOUGH_DRAWS
from lawpal_stan._posterior.posterior import Posterior
from lawpal_stan._views.plots import fits
from lawpal_stan._views.report import tables
from lawpal_stan._views.report.blocks import Block, Code, Subject, Table, Text, picture
from lawpal_stan._views.report.verdict import verdict
from lawpal_stan._views.results import one_step_calibration, prior_sensitivity
from lawpal_stan.errors import ModelError

_MOST_PANELS, _MOST_STRATA, _MOST_SENSITIVITIES = 24, 6, 100
_BASIS = {
    True: "These estimates are smoothed: each period rests on all the counts, later ones as well as earlier.",
    False: "These estimates are filtered, from the counts so far. The model is too large to smooth unasked.",
}
_METHODS = {"nuts": "NUTS", "metropolis": "random-walk Metropolis", "particle": "particle MCMC"}


def subtitle(posterior: Posterior) -> str:
    timeline, model = posterior.problem.timeline, posterior.model
    days = timeline.period_days
    span = f"{timeline.n_periods:,} " + {1: "days", 7: "weeks"}.get(days, f"periods of {days} days")
    if timeline.dated:
        first, last = timeline.index[0], timeline.index[-1] + pd.Timedelta(days=days - 1)
        span = f"{first.day} {first:%B %Y} to {last.day} {last:%B %Y}" + f" · {span}" * (days > 1)
    strata = f" in {model.n_strata:,} strata" if model.strata else ""
    return f"{span} · {sum(model.population):,} people{strata} · {posterior.likelihood} likelihood"


def fit_to_data(subject: Subject) -> Iterator[Block]:
    posterior = subject.posterior
    strata, omitted = _strata_shown(posterior, len(posterior.model.streams))
    yield picture(
        lambda: fits.one_step(posterior, strata=strata),
        f"One step ahead. Each count is set against its prediction from the counts before it.{omitted}",
    )
    yield picture(
        lambda: fits.scores(posterior),
        "How far each count lies from that prediction. Under a true model these residuals show no pattern.",
    )
    if len(posterior.outliers.table):
        yield tables.outliers(posterior)
    if omitted:
        yield Text(
            "These strata are predicted worst. Under a true model, their residuals have a root mean square near 1."
        )
        yield tables.worst_strata(posterior)


def whole_epidemics(subject: Subject) -> Iterator[Block]:
    posterior, streams = subject.posterior, subject.posterior.model.streams
    strata, omitted = _strata_shown(posterior, len(streams))
    if omitted and not all(stream.is_real for stream in streams):
        yield picture(
            lambda: fits.totals(posterior), "All strata together, against epidemics simulated from the first day."
        )
    yield picture(
        lambda: fits.bands({"": posterior}, strata=strata),
        "Observed counts and predictive intervals. Each prediction is a whole new epidemic, simulated from the first "
        f"day with parameters from the posterior, so the bands include the luck of its early spread.{omitted}",
    )
    yield picture(
        lambda: fits.spaghetti({"": posterior}, strata=strata),
        "Single predicted epidemics. Bands can hide a wrong kind of noise: if the model is right, the observed series "
        f"jumps about as much as any one of these.{omitted}",
    )
    if len((table := tables.roughness(posterior)).cells):
        yield Text(
            "Roughness is how far a count lies from the mean of its two neighbours, as a share of its size. "
            "The p-value is the share of predicted series that are rougher than the data."
        )
        yield table


def estimates(subject: Subject) -> Iterator[Block]:
    posterior = subject.posterior
    yield Text(f"The posterior under the {posterior.likelihood} likelihood. Rates are per day.")
    single, many = tables.estimates(posterior)
    if len(single.cells):
        yield single
    if len(many.cells):
        yield Text("These have too many values to list. The table sums up their posterior means; the summary has each.")
        yield many
    yield picture(
        lambda: fits.prior_posterior(posterior),
        "Priors and posteriors. Where the two look alike, the data say little, and the estimate rests on the prior.",
    )


def transmission(subject: Subject) -> Iterator[Block]:
    posterior, smooth = subject.posterior, subject.posterior.smooths_quickly
    try:
        _, numbers = posterior.headlines
    except ModelError as error:
        yield Text(f"This model has no reproduction number. {error}")
        return
    history = posterior.history(smooth=smooth)
    repeats = math.ceil(posterior.affordable(ENOUGH_DRAWS) / len(history.theta))
    paths = xr.Dataset(effective_numbers(history, generator(posterior.seed, "reproduction"), repeats))
    numbers = numbers.rename(sample="draw").assign(paths)
    yield Text(
        "The reproduction numbers are those of the discrete-time model, from its next-generation matrix. "
        "They are larger than a ratio of rates such as β/γ."
        + " Nothing couples the strata, so the table has the highest of their numbers."
        * ("stratum_Rt" in numbers)
    )
    yield tables.reproduction(numbers)
    strata, omitted = _strata_shown(posterior, 1) if "stratum_Rt" in numbers else (None, "")
    yield picture(
        lambda: fits.reproduction(posterior, numbers, strata),
        "The people whom one case would infect, if conditions stayed as they were then. Below 1, the epidemic shrinks. "
        f"{_BASIS[smooth]}{omitted}",
    )


def model_checks(subject: Subject) -> Iterator[Block]:
    calibration = one_step_calibration(subject.posterior)
    yield from map(Text, str(calibration).splitlines())
    yield picture(
        calibration.plot,
        "Where each count fell in its prediction from the counts before it. If the model is right, the line stays "
        "within the band.",
    )
    sensitivity = prior_sensitivity(subject.posterior, _MOST_SENSITIVITIES)
    yield from map(Text, str(sensitivity).splitlines())
    if len(sensitivity.table):
        yield picture(
            sensitivity.plot,
            "How far each estimate moves when the priors, or the counts, are given a little more weight.",
        )


def hidden_epidemic(subject: Subject) -> Iterator[Block]:
    posterior, model = subject.posterior, subject.posterior.model
    smooth = posterior.smooths_quickly
    yield Text(
        f"{_BASIS[smooth]} "
        "The bands combine the uncertainty of the parameters with that of the epidemic's own chance events."
        + " The smoother needs a covariance, so it runs the moments filter at this fit's parameters."
        * (smooth and posterior.likelihood not in ("moments", "exact"))
    )
    strata, omitted = _strata_shown(posterior, len(model.compartments))
    yield picture(lambda: fits.compartments(posterior, None, strata, smooth), f"Each compartment.{omitted}")
    if paths := [*model.paths, *model.hidden_paths]:
        strata, omitted = _strata_shown(posterior, len(paths))
        caption = f"The parts of the model that change with time.{omitted}"
        yield picture(lambda: fits.paths(posterior, None, strata, smooth), caption)
    # A probability that is one number throughout is in the table of estimates already.
    if streams := [s.name for s in model.streams if s.reporting_sd or s.reporting.symbols & model.timed]:
        strata, omitted = _strata_shown(posterior, len(streams))
        caption = f"The share of events that were reported, given the counts up to each period.{omitted}"
        yield picture(lambda: fits.reporting(posterior, streams, strata, smooth), caption)


def audit(subject: Subject) -> Iterator[Block]:
    if (result := subject.audit) is None:
        return
    yield Text(f"A particle filter gave the exact likelihood at draws from this posterior. {result.verdict}")
    if result.grade == "unknown":
        return
    yield _facts(
        {
            "Standard deviation of the log-likelihood's error": f"{result.spread:.2f}",
            "Noise of the particle filter": f"{result.noise:.2f}, with {result.particles:,} particles",
            "Pareto k": f"{result.pareto_k:.2f} (a correction needs it below 0.7)",
        }
    )
    yield picture(result.plot, "The error of the approximation. An error that is the same everywhere does no harm.")


def sampler(subject: Subject) -> Iterator[Block]:
    posterior, stats = subject.posterior, subject.posterior.group("sample_stats")
    if (diagnosis := posterior.diagnose()).origin:  # There are no chains to look at.
        return
    divergent = " Divergent draws are marked." if diagnosis.divergences else ""
    yield picture(lambda: fits.trace(posterior), f"The chains. They should overlap, and show no trend.{divergent}")
    if stats.sizes["chain"] > 1 and not diagnosis.ok:  # It shows which chain is at fault, and is slow to draw.
        yield picture(lambda: fits.rank(posterior), "Ranks of each chain among all. Each line should stay near zero.")
    if len(fits.paired(posterior)) > 1:
        caption = f"Pairs of parameters. A narrow ridge means that the data fix only a combination of two.{divergent}"
        yield picture(lambda: fits.pairs(posterior), caption)
    if "energy" in stats:
        yield picture(
            lambda: fits.energy(posterior), "The sampler's energy. The two curves should be about equally wide."
        )


def provenance(subject: Subject) -> Iterator[Block]:
    posterior, attrs = subject.posterior, subject.posterior.idata.attrs
    (chains, draws, _), observed = posterior.theta.shape, posterior.group("observed_data")
    facts = {"Flows": ", ".join(flow.name.replace("->", "→") for flow in posterior.problem.model.flows)}
    for stream in posterior.problem.model.streams:
        counts, windows = observed[stream.name], observed[stream.name][observed[f"{stream.name}_days"] > 0]
        counted = " and ".join(stream.flows or stream.compartments).replace("->", "→")
        what = f"counts of {counted}" if counted else "measurements" if stream.is_real else "samples"
        total = f", adding up to {np.nansum(counts):,.0f}" if stream.flows else ""
        missing = windows.size - int(counts.count())
        facts[f"Stream: {stream.name}"] = f"{int(counts.count()):,} {what}{total}; {missing:,} missing"
    facts["Sampler"] = (
        f"{_METHODS[attrs['method']]} on the {posterior.likelihood} likelihood: {chains} × {draws:,} draws after "
        f"{attrs['warmup']:,} of warm-up, with the seed {posterior.seed}"
    )
    facts["Engine"] = f"{attrs['engine']} {attrs.get('engine_version', '')}"
    yield _facts(facts | {"Software": attrs["versions"], "Fitted": attrs["created_at"]})
    yield Code("The model file", posterior.specification.to_toml())


def _facts(facts: dict[str, str]) -> Table:
    return Table(pd.Series(facts).to_frame(), numeric=False)


def _strata_shown(posterior: Posterior, panels_each: int) -> tuple[list[str] | None, str]:
    """The strata that fit in one figure, and a sentence for its caption if that is not all of them."""
    n_strata = posterior.model.n_strata
    if n_strata == 1 or n_strata * panels_each <= _MOST_PANELS:
        return None, ""
    largest = fits.largest_strata(posterior, min(_MOST_PANELS // 2 // panels_each, _MOST_STRATA))
    return largest, f" Only the largest {len(largest)} of the {n_strata:,} strata are shown."


SECTIONS: dict[str, Callable[[Subject], Iterator[Block]]] = {
    "Verdict": verdict,
    "Fit to the data": fit_to_data,
    "Whole epidemics": whole_epidemics,
    "Estimates": estimates,
    "Transmission": transmission,
    "The hidden epidemic": hidden_epidemic,
    "Model checks": model_checks,
    "Audit": audit,
    "Sampler checks": sampler,
    "Model and data": provenance,
}
