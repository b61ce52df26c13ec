"""Fixtures for the tests of the engines."""

import pytest

from tests.stan.engines.programs import PLAIN


@pytest.fixture(scope="session")
def plain(engine):
    return engine.prepare(PLAIN)
