"""MkDocs hooks. The home page is the README, and the two references are filled in from the package."""

import re
from pathlib import Path
from typing import Any

import typer
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import lawpal_stan as lp
from lawpal_stan._cli import app

ROOT = Path(__file__).resolve().parents[2]
# The Python reference opens with these names. The others follow in alphabetical order, and then the modules.
FIRST = ("Model", "Fit", "load", "Verdict", "Finding", "Diagnosis", "read_counts")
MODULES = ("forecasts", "nowcasts", "models", "datasets", "plots", "output", "errors")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the README as the home page, and the files outside docs/ that pages link to."""
    home = (ROOT / "README.md").read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=home))
    for name in ("CITATION.cff", "data/README.md"):
        files.append(File.generated(config, name, abs_src_path=str(ROOT / name)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """Append the generated text to the two reference pages, and leave every other page as it is."""
    generate = {"api.md": python_reference, "commands.md": command_reference}.get(page.file.src_uri)
    return f"{markdown}\n{generate()}" if generate else markdown


def python_reference() -> str:
    """Return a mkdocstrings directive for every public name and module, which shows its docstring."""
    others = sorted(set(lp.__all__) - {*FIRST, *lp.errors.__all__}, key=str.casefold)
    parts = [f"::: lawpal_stan.{name}" for name in (*FIRST, *others)]
    for name in MODULES:
        parts.append(f"::: lawpal_stan.{name}\n    options:\n      members: {getattr(lp, name).__all__}")
    return "\n\n".join(parts)


def command_reference() -> str:
    """Return a section for each command, made from the same texts as its --help."""
    group: Any = typer.main.get_command(app)
    root, parts = typer.Context(group, info_name="lawpal"), []
    for name, command in group.commands.items():
        context = typer.Context(command, parent=root, info_name=name)
        records = [record for parameter in command.params if (record := parameter.get_help_record(context))]
        usage = " ".join(flag.split()[0] for flag, _ in records if not flag.startswith("-"))
        parts += [f"## lawpal {name}", f"```sh\nlawpal {name} {usage}\n```", _plain(command.help)]
        parts += [f"`{re.sub(r' +<.*>', '', flag)}`\n: {_plain(meaning)}" for flag, meaning in records]
    return "\n\n".join(parts)


def _plain(text: str) -> str:
    """Escape the characters that Markdown or HTML would take for markup."""
    return re.sub(r"([*_\[\]])", r"\\\1", text).replace("<", "&lt;")
