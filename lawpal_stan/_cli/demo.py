"""`lawpal demo`: fit a real outbreak, with nothing to prepare."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

import lawpal_stan as lp
from lawpal_stan._cli.fit import AuditFlag, Folder, fit_and_write
from lawpal_stan._cli.inputs import Likelihood, load_model
from lawpal_stan._cli.sampler_options import SamplerOptions, with_sampler_options
from lawpal_stan.errors import suggest
from lawpal_stan.output import say

# Each value is the name both of a data set and of its ready-made model.
_OUTBREAKS = {"swiss": "swiss_covid", "sars": "sars_hong_kong"}
# The outbreaks that also have a model with drifting transmission, which suits them better.
_DRIFTING = {"sars_hong_kong": "sars_hong_kong_drift"}


@with_sampler_options
def demo(
    sampling: SamplerOptions,
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="The outbreak: swiss or sars.")] = None,
    out: Folder = Path("lawpal-demo"),
    likelihood: Likelihood = None,
    audit: AuditFlag = False,
) -> None:
    """Fit a real outbreak, and write its report.

    With no NAME, the outbreak is Covid-19 in Switzerland, or SARS in Hong Kong if the Swiss data are not available. The
    Swiss model is that of the LawPAL paper, and the verdict says where it does not match the counts. The seed is 1
    unless you give another.
    """
    outbreak, counts = _outbreak(name)
    allows_drift = likelihood in (None, "moments")
    model_name = _DRIFTING.get(outbreak, outbreak) if allows_drift else outbreak
    model = load_model(model_name, likelihood=likelihood)
    say(f"{model.title}: {counts.sum():,.0f} cases in {len(counts)} days.")
    fit_and_write(model, counts, out, {"seed": 1} | sampling, audit)


def _outbreak(name: str | None) -> tuple[str, Any]:
    """Return the name of the outbreak's data set, and its counts."""
    if name is None:
        try:
            return _outbreak("swiss")
        except lp.DataError as error:
            say(f"{error}\nFitting SARS in Hong Kong instead, which comes with the package.")
            return _outbreak("sars")
    outbreak = _OUTBREAKS.get(name.lower())
    if outbreak is None:
        raise lp.LawpalError(f'There is no demo "{name}"{suggest(name, _OUTBREAKS)}')
    return outbreak, getattr(lp.datasets, outbreak)()
