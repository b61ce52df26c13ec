"""Settings and fixtures for every test. With LAWPAL_REQUIRE_ALL=1, as in CI, a test that would be skipped fails."""

import gc
import os
from pathlib import Path

import pytest

from lawpal_stan import EngineError
from lawpal_stan._stan.engines import choose_engine, toolchain
from lawpal_stan._stan.engines.cmdstan import CmdStan

# The folder of data that may not be redistributed. It is made absolute, because tests change folder.
_BESIDE_THE_CHECKOUT = Path(__file__).resolve().parents[2] / "shared" / "data"
SHARED_DATA = Path(os.environ.get("LAWPAL_DATA") or _BESIDE_THE_CHECKOUT).expanduser().resolve()

os.environ["LAWPAL_OFFLINE"] = "1"
os.environ["MPLBACKEND"] = "Agg"
if os.environ.get("LAWPAL_DATA") or SHARED_DATA.is_dir():
    os.environ["LAWPAL_DATA"] = str(SHARED_DATA)

# At Python's usual threshold, searching the scientific libraries' objects for cycles took a tenth of the CPU time of a
# sample of these tests. At this one it takes a fortieth, and the peak of memory was the same.
gc.set_threshold(50_000)


def pytest_runtest_setup(item):
    """Skip a test that is marked `cmdstan` where CmdStan cannot run, and say why it cannot."""
    if item.get_closest_marker("cmdstan"):
        try:
            choose_engine("cmdstan")
        except EngineError as error:
            pytest.skip(str(error))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return fail_if_skipped((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return fail_if_skipped((yield))


def fail_if_skipped(report):
    """Turn a skip into a failure under LAWPAL_REQUIRE_ALL=1. An expected failure is no skip."""
    if report.skipped and not hasattr(report, "wasxfail") and os.environ.get("LAWPAL_REQUIRE_ALL") == "1":
        report.outcome = "failed"
        report.longrepr = f"LAWPAL_REQUIRE_ALL=1 allows no skips. {report.longrepr[-1]}"
    return report


@pytest.fixture(scope="session", params=["embedded", pytest.param("cmdstan", marks=pytest.mark.cmdstan)])
def engine(request):
    """Each engine in turn, as an `Engine`. Give `engine.name` to `model.fit`."""
    return choose_engine(request.param)


@pytest.fixture
def hasty_cmdstan(monkeypatch):
    """CmdStan with -Og, which compiles a large program in under half the time. It suits a test that does not sample."""
    monkeypatch.setenv("O", "g")
    return CmdStan(toolchain.inspect_toolchain.__wrapped__(toolchain.find_toolchain().folder))


@pytest.fixture(scope="session")
def shared_data():
    """The folder of data that may not be redistributed."""
    if not SHARED_DATA.is_dir():
        pytest.skip("This needs data that may not be redistributed. Set LAWPAL_DATA to the folder that holds them.")
    return SHARED_DATA
