import inspect
import io
import subprocess
import sys

import pytest

import lawpal_stan as lp
from lawpal_stan._cli import count_options, main

LONG = "date,place,cases\n2020-03-01,[b]A,0\n2020-03-02,[b]A,1234567\n2020-03-04,[b]A,-2\n2020-03-01,=1+1,5\n"


@pytest.fixture
def lawpal(capsys, monkeypatch):
    def run(*arguments, stdin=LONG):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin.encode())))
        with pytest.raises(SystemExit) as stop:
            main(arguments)
        return stop.value.code, *capsys.readouterr()

    return run


def test_prints_csv_and_says_what_it_understood(lawpal):
    status, out, err = lawpal("read", "-", "--where", "place=[b]A")
    assert (status, out) == (0, "date,count\n2020-03-01,0\n2020-03-02,1234567\n2020-03-03,\n2020-03-04,-2\n")
    assert 'where "place" is "[b]A"' in err
    assert "4 days from 2020-03-01 to 2020-03-04" in err
    assert "Warning: 1 negative count: 2020-03-04 (-2)" in err


def test_says_when_the_csv_cannot_stand_in_for_the_file(lawpal):
    assert "fit the original file" in lawpal("read", "-", "--where", "place=[b]A", "--cumulative")[2]


def test_flags_repeat(lawpal):
    arguments = ["--date", "y", "--date", "w", "--weeks", "mmwr", "--count", "a", "--count", "b"]
    assert lawpal("read", "-", *arguments, stdin="y,w,a,b\n2020,12,1,2\n")[1] == "date,a,b\n2020-03-15,1,2\n"


def test_names_cannot_become_formulas(lawpal):
    assert lawpal("read", "-", "--by", "place")[1].startswith("date,[b]A,'=1+1\n")


@pytest.mark.parametrize("arguments", [[], ["--where", "place"], ["--where", "place=\x1b[31m"], ["--absent", "no"]])
def test_a_mistake_gets_one_line_and_status_2(lawpal, arguments):
    status, out, err = lawpal("read", "-", *arguments)
    assert (status, out, err.count("\n"), err[:7], "\x1b" in err) == (2, "", 1, "Error: ", False)


def test_every_option_of_the_reader_is_a_flag():
    assert {flag.name for flag in count_options._FLAGS} == set(inspect.signature(lp.read_counts).parameters) - {"path"}


def test_ctrl_c(lawpal, monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr("lawpal_stan._data.read_counts", interrupt)
    assert lawpal("read", "-")[0] == 130


def test_version(lawpal):
    assert lawpal("--version")[:2] == (0, f"lawpal {lp.__version__}\n")


def test_help_imports_nothing_heavy():
    run = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "lawpal_stan", "--help"], capture_output=True, text=True
    )
    imported = {line.split("|")[-1].strip() for line in run.stderr.splitlines()}
    assert "read" in run.stdout and "typer" in imported
    assert not imported & {"numpy", "pandas", "matplotlib", "xarray"}


def test_a_closed_pipe_is_quiet():
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-m", "lawpal_stan", "read", "-"], **pipes) as process:
        process.stdout.close()
        err = process.communicate(b"date,cases\n2020-03-01,1\n")[1]
    assert b"1 day" in err and b"Error" not in err
