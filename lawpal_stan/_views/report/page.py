"""Making the report: running each of its sections, and writing the page."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from lawpal_stan._base.files import writable_folder
from lawpal_stan._posterior.posterior import Posterior
from lawpal_stan._views import results
from lawpal_stan._views.html import write_page
from lawpal_stan._views.report.blocks import Block, Subject, failure
from lawpal_stan._views.report.renewal import RENEWAL_SECTIONS
from lawpal_stan._views.report.sections import SECTIONS, subtitle
from lawpal_stan.errors import LawpalError, option

if TYPE_CHECKING:
    from lawpal_stan._views.results import Audit


def write_report(posterior: Posterior, path: str | os.PathLike[str], title: str | None, audit: bool | Audit) -> None:
    """Write the report of a fit. `audit` is False for none, True to run one, or an audit that was already run."""
    writable_folder(Path(path).parent)
    subject = Subject(posterior, None if audit is False else _audited(posterior, audit))
    builders = RENEWAL_SECTIONS if posterior.model.renewal else SECTIONS
    sections = {name: blocks for name, build in builders.items() if (blocks := _built(name, build, subject))}
    write_page(
        "report/page.html",
        path,
        title=title or posterior.model.title or "Epidemic model fit",
        subtitle=subtitle(posterior),
        sections=sections,
    )


def _audited(posterior: Posterior, audit: object) -> Audit:
    """Run an audit if the user gave True, or else check the audit that they gave."""
    if audit is True:
        return results.audit(posterior)
    if not isinstance(audit, results.Audit):
        raise LawpalError(f"audit: expected True, False or an Audit, not {type(audit).__name__}.")
    if audit.likelihood != posterior.likelihood:
        raise LawpalError(
            f"audit: that is of another fit, with the {audit.likelihood} likelihood. Use {option('audit', True)}."
        )
    return audit


def _built(name: str, build: Callable[[Subject], Iterable[Block]], subject: Subject) -> list[Block]:
    """Collect a section's blocks. If it fails partway, keep those that it has made, and add a note of the failure."""
    blocks = []
    try:
        for block in build(subject):
            blocks.append(block)
    except Exception as error:
        blocks.append(failure(f'Part of the section "{name}"', error))
    return blocks
