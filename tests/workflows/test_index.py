"""The index in workflows/README.md has every script, and every script starts."""

import re

import pytest

from tests.workflows.helpers import WORKFLOWS, script

FILES = sorted(
    path.relative_to(WORKFLOWS).as_posix() for path in WORKFLOWS.rglob("*") if path.suffix in (".py", ".stan", ".toml")
)
# The others are imported by these, or are run by them in a Python that has pypomp.
COMMANDS = [name for name in FILES if re.fullmatch(r"(\w+/)?[a-z]\w*(?<!_pypomp)\.py", name)]


def test_the_index_links_to_every_file_and_to_no_other():
    links = re.findall(r"\]\(([^)#]+)", (WORKFLOWS / "README.md").read_text(encoding="utf-8"))
    assert sorted({link for link in links if not link.startswith("../")}) == FILES
    assert [link for link in links if not (WORKFLOWS / link).exists()] == []


@pytest.mark.parametrize("name", COMMANDS)
def test_help_says_what_a_script_does(name, capsys):
    names = script(name)
    with pytest.raises(SystemExit) as ended:
        names["main"](["--help"])
    assert ended.value.code == 0
    assert "".join(names["__doc__"].split()) in "".join(capsys.readouterr().out.split())
