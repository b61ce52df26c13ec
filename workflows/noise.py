"""Whether the `moments` filter can be trusted with noise in the state, and with each way to observe.

Every series is 100 days of an SEIR epidemic from the exact simulator. There are three studies:

- errors: the log-likelihood minus that of an independent bootstrap filter, for each effect with each way to observe;
- coverage: how often 90% posterior intervals hold the truth, over 50 series of 5,000 people and 50 of a million;
- walk: the posterior and the cost of a walk of 100 intervals, filtered and sampled.

    python workflows/noise.py [--quick] [--out DIR] [--only errors|coverage|walk]
"""

import argparse
import itertools
import time
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import _bootstrap
import numpy as np
import pandas as pd
from _shared import cpu_seconds, parse_options, show
from scipy import special

import lawpal_stan as lp

DAYS = 100
POPULATIONS = (5_000, 70_000, 1_000_000)
LEVEL = 0.9

# SETTINGS are known to every model, and TRUTH has the values of what is estimated.
SETTINGS = {"rho": 0.25, "gamma": 0.2, "seeds": 20, "tested": 500}
TRUTH = {"beta": 0.5, "mu": 0.4, "sigma": 0.1, "size": 20.0, "sample_size": 300.0, "log_sd": 0.3, "sd": 0.005}


class Effect(NamedTuple):
    """A random effect `x`: its keys in a model, which of them is estimated, and its factors on two rates."""

    keys: dict[str, Any]
    estimated: str = "sd"
    on_transmission: str = "exp(x)"
    on_reporting: str = "1"


class Way(NamedTuple):
    """A way to observe: the keys of its stream, and the names of the parameters that they use."""

    stream: dict[str, Any]
    parameters: list[str]


EFFECTS = {
    "gamma": Effect({"sd": 0.4, "kind": "gamma"}, on_transmission="x"),
    "reverting": Effect({"sd": 0.15, "kind": "reverting", "days": 10}),
    "walk": Effect({"sd": 0.025, "kind": "walk", "every": 1, "filtered": True}),
    "noise": Effect({"sd": 0.3, "kind": "noise", "filtered": True}),
    "superspreading": Effect(
        {"dispersion": 0.3, "kind": "superspreading", "infectious": "I"}, estimated="dispersion", on_transmission="x"
    ),
    "reverting, on reporting": Effect(
        {"sd": 0.2, "kind": "reverting", "days": 10}, on_transmission="1", on_reporting="exp(x)"
    ),
}

_ONSETS = {"flow": "E -> I", "reporting": "mu"}
_POSITIVES = {"distribution": "sample", "share": "0.01 + I / N", "tested": SETTINGS["tested"]}
WAYS = {
    "binomial": Way(_ONSETS | {"reporting_sd": "sigma"}, ["mu", "sigma"]),
    "poisson": Way(_ONSETS | {"distribution": "poisson"}, ["mu"]),
    "negative binomial": Way(_ONSETS | {"distribution": "negative_binomial", "size": "size"}, ["mu", "size"]),
    "sample": Way(_POSITIVES, []),
    "dispersed sample": Way(_POSITIVES | {"size": "sample_size"}, ["sample_size"]),
    "lognormal": Way({"distribution": "lognormal", "mean": "1 + I", "sd": "log_sd"}, ["log_sd"]),
    "normal": Way({"distribution": "normal", "mean": "0.01 + I / N", "sd": "sd"}, ["sd"]),
}


class Case(NamedTuple):
    """One of the `EFFECTS`, observed in one of the `WAYS`, in a population of some size."""

    effect: str
    way: str
    population: int

    @property
    def truth(self) -> dict[str, float]:
        effect = EFFECTS[self.effect]
        of_the_effect = {f"x_{effect.estimated}": effect.keys[effect.estimated]}
        return {name: TRUTH[name] for name in ("beta", *WAYS[self.way].parameters)} | of_the_effect

    def model(self, **changes: Any) -> lp.Model:
        """Return the case's model, with `changes` to the keys of its effect.

        The priors lie around the truth, and that of β is narrow enough for an epidemic to take off.
        """
        effect = EFFECTS[self.effect]
        priors = {name: f"lognormal({np.log(value):.3f}, 0.4)" for name, value in self.truth.items()}
        priors["beta"] = f"lognormal({np.log(TRUTH['beta']):.3f}, 0.2)"
        priors |= {name: "beta(6, 10)" for name in ("mu", "x_dispersion") if name in priors}
        effect_prior = priors.pop(f"x_{effect.estimated}")
        stream = WAYS[self.way].stream
        if "reporting" in stream:
            stream = stream | {"reporting": f"mu * {effect.on_reporting}"}
        return lp.Model(
            population=self.population,
            effects={"x": effect.keys | {effect.estimated: effect_prior} | changes},
            flows={
                "S -> E": f"beta * {effect.on_transmission} * I / N",
                "E -> I": SETTINGS["rho"],
                "I -> R": SETTINGS["gamma"],
            },
            initial={"E": SETTINGS["seeds"], "I": SETTINGS["seeds"]},
            observe={"y": stream},
            parameters=priors,
        )


def every_case(populations: Sequence[int]) -> list[Case]:
    """Cross the effects, the ways to observe and the populations.

    An effect on reporting can take the reporting factor above 1, which only two of the ways allow.
    """
    cases = itertools.starmap(Case, itertools.product(EFFECTS, WAYS, populations))
    return [c for c in cases if EFFECTS[c.effect].on_reporting == "1" or c.way in ("poisson", "negative binomial")]


def error(case: Case, seed: int, particles: int, runs: int = 4) -> dict[str, Any]:
    """Simulate one series, and return the error of `moments` on it and the bootstrap filter's standard error.

    The particles are doubled, up to three times, until that standard error is below 0.25.
    """
    model, effect, rng = case.model(), EFFECTS[case.effect], np.random.default_rng(seed)
    data = model.simulate(case.truth, DAYS, seed=seed).isel(replicate=0)
    values = SETTINGS | case.truth | {"population": case.population, "x_days": effect.keys.get("days")}
    arguments = data["y"].to_numpy(), effect.keys["kind"], effect.on_reporting != "1", case.way, values
    for more in (1, 2, 4, 8):
        estimates = [_bootstrap.log_likelihood(*arguments, more * particles, rng) for _ in range(runs)]
        if (noise := np.std(estimates, ddof=1) / np.sqrt(runs)) < 0.25:
            break
    exact = special.logsumexp(estimates) - np.log(runs)
    return case._asdict() | {"seed": seed, "error": model.log_likelihood(data, case.truth) - exact, "noise": noise}


def errors(quick: bool) -> pd.DataFrame:
    """Run the study of errors, and print its summary by effect, by way to observe and by population."""
    cases = list(enumerate(every_case(POPULATIONS)))
    if quick:
        cases = cases[::22]  # This takes one case of each effect.
    rows = []
    with lp.progress("Comparing with a bootstrap filter", len(cases)) as advance:
        for seed, case in cases:
            rows.append(error(case, seed, 500 if quick else 2_500))
            advance()
    table = pd.DataFrame(rows)
    for by in Case._fields:
        groups = table.assign(error=table["error"].abs()).groupby(by, sort=False)
        found = {"median |error|": groups["error"].median(), "worst": groups["error"].max()}
        show(pd.DataFrame({"series": groups.size(), **found, "bootstrap filter's worst noise": groups["noise"].max()}))
    return table


def coverage_cases() -> list[Case]:
    """Pair each effect with negative binomial counts, and each way to observe with a reverting effect."""
    return [c for c in every_case(POPULATIONS[::2]) if c.effect == "reverting" or c.way == "negative binomial"]


def covered(case: Case, seed: int, samples: int) -> pd.DataFrame:
    """Count, for each parameter, the fits whose interval holds the truth.

    Each series has its own truth, from the prior, so a likelihood that is right covers 90% on average.
    """
    settings = {"method": "laplace", "workers": 1, "progress": False}
    calibration = lp.calibrate(case.model(), DAYS, samples=samples, seed=seed, **settings)
    return calibration.coverage(LEVEL)[["covered", "fits"]].reset_index().assign(**case._asdict())


def coverage(quick: bool) -> pd.DataFrame:
    """Run the study of coverage, and print its summary by model and by population."""
    cases = coverage_cases()[:1] if quick else coverage_cases()
    tables = []
    with lp.progress("Calibrating", len(cases)) as advance:
        for seed, case in enumerate(cases):
            tables.append(covered(case, seed, 3 if quick else 50))
            advance()
    table = pd.concat(tables, ignore_index=True)
    for by in (["effect", "way"], ["population"]):
        totals = table.groupby([*by, "parameter"], sort=False)[["covered", "fits"]].sum().reset_index("parameter")
        text = totals.apply(lambda row: f"{row['parameter']} {row['covered'] / row['fits']:.0%}", axis=1)
        show(text.groupby(level=by, sort=False).agg(", ".join).to_frame("covered"))
    return table


def walk(quick: bool) -> pd.DataFrame:
    """Fit one series with its random walk in the filter and with it sampled, and print the posteriors and costs."""
    case, rows = Case("walk", "negative binomial", POPULATIONS[1]), {}
    data = case.model().simulate(case.truth, 20 if quick else DAYS, seed=1).isel(replicate=0)
    settings = {"chains": 1, "warmup": 150, "draws": 100} if quick else {}
    for name, filtered in {"filtered": True, "sampled": False}.items():
        model = case.model(filtered=filtered)
        with warnings.catch_warnings(action="ignore"):  # A tiny fit first, so that imports and compiling are not timed.
            model.fit(data, seed=1, chains=1, warmup=0, draws=4, progress=False)
        all_before, own_before = cpu_seconds(), time.process_time()
        fit = model.fit(data, seed=1, **settings)
        seconds, own_seconds = cpu_seconds() - all_before, time.process_time() - own_before
        summary = fit.summary().loc[list(case.truth), ["mean", "sd", "ess_bulk"]]
        rows[name] = summary.assign(**{"CPU s": seconds, "in CmdStan": seconds - own_seconds})
    table = pd.concat(rows, names=["walk", "parameter"])
    show(table.assign(**{"ESS per CPU s": table["ess_bulk"] / table["CPU s"]}), digits=4)
    return table.reset_index()


STUDIES = {"errors": errors, "coverage": coverage, "walk": walk}


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--only", choices=STUDIES, help="run one study of the three")


def main(arguments: Sequence[str] | None = None) -> dict[str, pd.DataFrame]:
    options = parse_options(__file__, __doc__, arguments, add_options)
    tables = {}
    for name in [options.only] if options.only else STUDIES:
        tables[name] = STUDIES[name](options.quick)
        tables[name].to_csv(options.out / f"{name}.csv", index=False)
    return tables


if __name__ == "__main__":
    main()
