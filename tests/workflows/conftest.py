import pytest

from tests.workflows.helpers import markdown_tables, script


@pytest.fixture
def run(tmp_path):
    """Runs a script with --quick and with `tmp_path` as its --out, and gives what its `main` returns."""
    return lambda name, *arguments: script(name)["main"]([*arguments, "--quick", "--out", str(tmp_path)])


@pytest.fixture
def printed_tables(capsys):
    """Gives the tables that have been printed since it was last called."""
    return lambda: markdown_tables(capsys.readouterr().out)
