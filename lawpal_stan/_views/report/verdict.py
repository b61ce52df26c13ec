"""The report's first section, which says whether the fit can be relied on."""

from __future__ import annotations

from collections.abc import Iterator

from lawpal_stan._posterior.checks.verdict import judge, on_counts, on_priors
from lawpal_stan._posterior.posterior import Posterior
from lawpal_stan._views.report.blocks import Block, Statement, Subject
from lawpal_stan.errors import option

_TOO_SURE = (
    "It does not carry the uncertainty of the hidden state from day to day, so its intervals are usually too narrow."
)
_LIKELIHOODS = {
    "moments": "It is an approximation that carries the uncertainty of the hidden state from day to day.",
    "bounded": f"It is the LawPAL approximation, with the reporting probability kept between 0 and 1. {_TOO_SURE}",
    "published": f"It is LawPAL as published, which lets the reporting probability pass 1. {_TOO_SURE}",
    "pal": f"It is the Poisson approximate likelihood, with a reporting probability that never varies. {_TOO_SURE}",
    "exact": (
        "It was sampled by particle MCMC, so the parameters have no error of approximation. The one-step predictions, "
        "the hidden epidemic and the reproduction numbers come from the moments filter, which is an approximation."
    ),
}


def verdict(subject: Subject) -> Iterator[Block]:
    """Yield four findings: on convergence, the fit to the counts, conflict with the priors, and the approximation."""
    yield _convergence(subject.posterior)
    found = judge(subject.posterior)
    for about, passes, words in (("counts", found.fits_counts, on_counts), ("priors", found.fits_priors, on_priors)):
        if not passes:
            yield Statement("bad", *words(found))
        elif any(finding.about == about for finding in found.findings):
            yield Statement("caution", *words(found))
        else:
            yield Statement("good", *words(found))
    yield _approximation(subject)


def _convergence(posterior: Posterior) -> Statement:
    diagnosis = posterior.diagnose()
    points = (*diagnosis.problems, *diagnosis.notes)
    if diagnosis.origin:  # The draws were reweighted or approximated, so there are no chains to converge.
        headline = "The draws can be used." if diagnosis.ok else "The draws are doubtful."
        return Statement("good" if diagnosis.ok else "bad", headline, diagnosis.origin, points)
    if not diagnosis.ok:
        return Statement("bad", "The fit has not converged.", "Do not rely on the numbers below yet.", points)
    figures = (
        f"The chains agree (R-hat at most {diagnosis.r_hat:.3f}), and every parameter has at least "
        f"{min(diagnosis.ess_bulk, diagnosis.ess_tail):,.0f} effective draws."
    )
    return Statement("good", "The fit has converged.", figures, diagnosis.notes)


def _approximation(subject: Subject) -> Statement:
    """Say which likelihood was used, and what is known of its error."""
    likelihood, audit = subject.posterior.likelihood, subject.audit
    headline, meaning = f"This fit uses the {likelihood} likelihood.", _LIKELIHOODS[likelihood]
    if likelihood == "exact":
        return Statement("good", headline, meaning)
    if subject.posterior.idata.attrs["method"] == "particle":
        history = "The draws were exact for the counts of the first fit, and have been reweighted for the later ones."
        return Statement("neutral", headline, f"{meaning} {history}")
    if audit is None:
        advice = f"An audit, with {option('audit', True)}, measures the error for these data."
        return Statement("neutral" if likelihood == "moments" else "caution", headline, f"{meaning} {advice}")
    if audit.ok:
        return Statement("good", headline, audit.verdict)
    return Statement("bad" if audit.grade == "far" else "caution", headline, audit.verdict)
