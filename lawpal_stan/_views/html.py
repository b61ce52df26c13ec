"""Writing a page from a template, in which all that comes from the user is escaped."""

import os
from typing import Any

import jinja2

from lawpal_stan._base.files import atomic_path


def write_page(template: str, path: str | os.PathLike[str], **context: Any) -> None:
    """`template` is a path within the package."""
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters["kind"] = lambda value: type(value).__name__
    page = templates.get_template(template).render(**context)
    with atomic_path(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")
