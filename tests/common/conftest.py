"""The common checks. Start with `features.py` and `checks.py`; `docs/contributing.md` says how to add to either."""

import pytest

# The checks are not in a file of tests, so pytest must be told to explain their assertions.
pytest.register_assert_rewrite("tests.common.checks")
