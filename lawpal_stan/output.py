"""Writing results as the `lawpal` command does: a failure loses no file, and a user's text stays text."""

from lawpal_stan._base.console import say
from lawpal_stan._base.files import atomic_path, writable_folder, write_csv

__all__ = ["atomic_path", "say", "writable_folder", "write_csv"]
