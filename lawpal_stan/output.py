"""Helpers for a script that writes its results as the `lawpal` command does.

A write that fails leaves the earlier file as it was. Text from a user's data cannot become a formula in a spreadsheet,
or a control code in a terminal.
"""

from lawpal_stan._base.console import say
from lawpal_stan._base.files import atomic_path, writable_folder, write_csv
from lawpal_stan._views.plots.saving import save_figure

__all__ = ["atomic_path", "save_figure", "say", "writable_folder", "write_csv"]
