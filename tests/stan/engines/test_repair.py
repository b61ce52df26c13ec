"""A CmdStan that has stopped working is repaired, or else passed over with a warning."""

import time

import pytest

import lawpal_stan as lp
from lawpal_stan._stan.engines import Program, choose_engine, repair
from tests.inference.test_nuts import ARRIVALS, COUNTS
from tests.stan.engines.releases import made, stand_in
from tests.stan.engines.test_setup import run

pytestmark = pytest.mark.cmdstan  # for make and g++

PROGRAM = Program("model { }")
COMPLAINTS = [
    "error: PCH file uses an older PCH format that is no longer supported",
    "fatal error: file '/SDKs/new' has been modified since the precompiled header 'a.hpp.gch' was built: size changed",
    "error: __OPTIMIZE__ predefined macro was enabled in PCH file but is currently disabled",
]


@pytest.fixture
def stale(tmp_path, monkeypatch):
    """The CmdStan in use, whose header was precompiled by an earlier compiler."""
    release = stand_in(tmp_path)
    (release / "model_header.hpp.gch").write_text("15")
    monkeypatch.setenv("CMDSTAN", str(release))
    monkeypatch.setenv("LAWPAL_CACHE", str(tmp_path / "cache"))
    return release


@pytest.mark.parametrize("complaint", COMPLAINTS)
def test_a_stale_header_is_rebuilt_and_nothing_else(stale, complaint, capsys):
    (stale / "complaint").write_text(complaint)
    assert choose_engine("cmdstan").prepare(PROGRAM).path.is_file()
    assert made(stale) == ["header"]
    assert "precompiled header is out of date" in capsys.readouterr().err


def test_another_error_leaves_the_header_alone(stale):
    (stale / "complaint").write_text("clang++ -Werror -include-pch model_header.hpp.gch\na.hpp:1: error: expected ';'")
    with pytest.raises(lp.EngineError, match="expected ';'"):
        choose_engine("cmdstan").prepare(PROGRAM)
    assert made(stale) == []


def test_a_header_is_rebuilt_only_once_if_that_does_not_help(stale):
    makefile = stale / "makefile"
    makefile.write_text(makefile.read_text().replace("cp compiler", "cp complaint"))
    with pytest.raises(lp.EngineError, match=r"(?s)older PCH format.*install-cmdstan --rebuild"):
        choose_engine("cmdstan").prepare(PROGRAM)
    assert made(stale) == ["header"]


def test_a_header_that_cannot_be_rebuilt_gives_the_reason(stale):
    (stale / "compiler").unlink()
    with pytest.raises(lp.EngineError, match=r"(?s)could not be rebuilt.*compiler.*install-cmdstan --rebuild"):
        choose_engine("cmdstan").prepare(PROGRAM)


def test_a_header_that_another_process_has_just_rebuilt_is_kept(stale):
    repair.rebuild_precompiled_header(stale, stale_at=time.time() - 60)
    assert made(stale) == []


def test_the_command_rebuilds_all_and_keeps_the_stan_compiler(stale, capsys):
    assert run("install-cmdstan", "--rebuild") == 0
    assert capsys.readouterr().out == f"{stale}\n"
    assert made(stale) == ["header", "build"]
    assert choose_engine("cmdstan").prepare(PROGRAM).path.is_file()


def test_a_rebuild_that_fails_leaves_cmdstan_unused_until_one_succeeds(stale):
    assert choose_engine("auto").name == "cmdstan"
    (stale / "compiler").unlink()
    with pytest.raises(lp.EngineError, match=r"(?s)could not be rebuilt.*compiler"):
        lp.install_cmdstan(rebuild=True)
    with pytest.raises(lp.EngineError, match=r"not fully built.*--rebuild"):
        choose_engine("cmdstan")
    (stale / "compiler").write_text("16")
    assert lp.install_cmdstan(rebuild=True) == stale
    assert choose_engine("auto").name == "cmdstan"


def test_the_release_to_rebuild_can_be_named(stale):
    home = stale.parent / "others"
    older, newer = stand_in(home, "2.31.0"), stand_in(home, "2.32.0")
    assert lp.install_cmdstan(home, version="2.31", rebuild=True) == older
    assert (made(stale), made(newer)) == ([], [])
    assert lp.install_cmdstan(home, rebuild=True) == newer


def test_a_folder_of_something_else_is_never_cleaned(tmp_path):
    (tmp_path / "makefile").write_text("clean-all: ; rm makefile\n")
    with pytest.raises(lp.EngineError, match=r"no CmdStan in .* to rebuild"):
        lp.install_cmdstan(tmp_path, rebuild=True)
    assert (tmp_path / "makefile").exists()


def cannot_rebuild(release):
    (release / "compiler").unlink()


def cannot_start(release):
    (release / "program").write_text("#!/bin/sh\necho 'Library not loaded: libtbb.dylib'; exit 1\n")


@pytest.mark.sampling
@pytest.mark.parametrize(("spoil", "reason"), [(cannot_rebuild, "C++ compiler failed"), (cannot_start, "libtbb")])
def test_auto_warns_once_and_fits_on_the_embedded_engine(stale, spoil, reason):
    spoil(stale)
    with pytest.warns(lp.LawpalWarning) as warned:
        fit = ARRIVALS.fit(COUNTS, seed=1, chains=2, progress=False)
    (message,) = (str(each.message) for each in warned)
    assert all(words in message for words in ("slower embedded engine", reason, "lawpal install-cmdstan --rebuild"))
    assert fit.idata.attrs["engine"] == "embedded"
    assert fit.idata["posterior"]["rate"].mean() == pytest.approx(8 / 5, abs=0.06)
    with pytest.raises(lp.EngineError, match="install-cmdstan --rebuild"):
        ARRIVALS.fit(COUNTS, seed=1, engine="cmdstan", progress=False)
