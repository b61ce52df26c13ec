"""Writing an HTML page from a Jinja template. Every value is escaped, so that a user's text stays text."""

import os
from typing import Any

import jinja2

from lawpal_stan._base.files import atomic_path


def write_page(template: str, path: str | os.PathLike[str], **context: Any) -> None:
    """Fill in a template, whose path is relative to this package, and write the page whole or not at all."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["kind"] = lambda value: type(value).__name__  # The report branches on the class of a block.
    page = templates.get_template(template).render(**context)
    with atomic_path(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")
