"""What the checks in this folder share."""

import hashlib
import subprocess
import sys
import zipfile

import pytest


@pytest.fixture(scope="session")
def wheel(tmp_path_factory):
    """A function that downloads a wheel with these arguments of pip's, verifies its checksum and opens it."""

    def download(arguments, sha256):
        folder = tmp_path_factory.mktemp("wheel")
        subprocess.run([sys.executable, "-m", "pip", *arguments.split(), "--dest", folder], check=True)
        (path,) = folder.glob("*.whl")
        assert hashlib.sha256(path.read_bytes()).hexdigest() == sha256
        return zipfile.ZipFile(path)

    return download
