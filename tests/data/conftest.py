import warnings
from dataclasses import replace

import pytest

import lawpal_stan as lp
from tests.data.helpers import FAULTS, run


@pytest.fixture
def read(tmp_path):
    """Read text or bytes as a file. The warnings given are left in `read.warned`, as one string."""

    def read(content, *columns, **options):
        path = tmp_path / "counts.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        with warnings.catch_warnings(record=True) as caught, lp.errors.command_line_advice():
            warnings.simplefilter("error")
            warnings.simplefilter("always", lp.LawpalWarning)
            counts = lp.read_counts(path, *columns, **options)
        read.warned = "\n".join(str(warning.message) for warning in caught)
        return counts

    return read


@pytest.fixture
def refusal(read):
    """The message with which a file is refused."""

    def refusal(content, **options):
        with pytest.raises(lp.DataError) as error:
            read(content, **options)
        return str(error.value)

    return refusal


@pytest.fixture
def lawpal(capsys):
    """Run `lawpal read` on a file in `faults/`."""

    def read(file, *flags):
        return replace(run(capsys, "read", str(FAULTS / file), *flags), arguments=[file, *flags])

    return read
