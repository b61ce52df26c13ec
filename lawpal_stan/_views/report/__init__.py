"""The report of a fit: one HTML page that holds its own figures, and needs no network.

Start with `sections.py`, which has a function for each section of the page. A section yields blocks (`blocks.py`), such
as text, a table (`tables.py`) or a figure (`rendering.py`). The first section is long enough to have its own module,
`verdict.py`. `page.py` runs the sections, and writes their blocks through the template `page.html`.
"""

from lawpal_stan._views.report.page import write_report

__all__ = ["write_report"]
