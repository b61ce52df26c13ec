"""A fit as one HTML page: `sections.py` says what is in it, and `page.py` writes it."""

from lawpal_stan._views.report.page import write_report

__all__ = ["write_report"]
