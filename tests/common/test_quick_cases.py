"""The common checks, on the few cases that `make test` has time for."""

from tests.common.cases import QUICK
from tests.common.running import checks_of

test_common = checks_of(QUICK)
