"""All drawing is done in `_views`.

This is a test, and not a contract of import-linter, because other packages may name `Figure` in annotations. The linter
can overlook imports under `TYPE_CHECKING` only for all of its contracts at once, which would weaken the layers.
"""

import ast
from pathlib import Path

import pytest

import lawpal_stan as lp

PACKAGE = Path(lp.__file__).parent
FOR_DRAWING = ("matplotlib", "arviz_plots", "lawpal_stan._views.plots.style")


def imports_at_run_time(node):
    """Yield the full name of everything that is imported, at any depth, except under `if TYPE_CHECKING`."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        yield from (f"{node.module}.{alias.name}" for alias in node.names)
    is_for_types = isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"
    for child in node.orelse if is_for_types else ast.iter_child_nodes(node):
        yield from imports_at_run_time(child)


def drawing_imports(source):
    return [name for name in imports_at_run_time(ast.parse(source)) if name.startswith(FOR_DRAWING)]


def test_only_the_views_import_what_draws():
    outside = [path for path in PACKAGE.rglob("*.py") if not path.is_relative_to(PACKAGE / "_views")]
    assert PACKAGE / "plots.py" in outside
    found = {str(path): names for path in outside if (names := drawing_imports(path.read_text(encoding="utf-8")))}
    assert found == {}


@pytest.mark.parametrize(
    ("source", "found"),
    [
        ("def draw():\n    import matplotlib.pyplot as plt", ["matplotlib.pyplot"]),
        ("from lawpal_stan._views.plots import fits, style", ["lawpal_stan._views.plots.style"]),
        ("if TYPE_CHECKING:\n    import matplotlib\nelse:\n    import arviz_plots", ["arviz_plots"]),
    ],
)
def test_an_import_is_found_wherever_it_runs(source, found):
    assert drawing_imports(source) == found
