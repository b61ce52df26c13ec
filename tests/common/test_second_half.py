"""The common checks, on the second half of the other cases. There are two files because a worker takes a whole one."""

import pytest

from tests.common.running import checks_of, share

pytestmark = pytest.mark.study
test_common = checks_of(share(1, 2))
