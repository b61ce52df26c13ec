"""Published data that we may not redistribute: found in `LAWPAL_DATA`, in the cache, or at their source."""

import hashlib
import io
import os
import warnings
from dataclasses import dataclass
from http import HTTPStatus
from pathlib import Path, PurePosixPath

import pandas as pd

from lawpal_stan._base.environment import cache_folder, offline
from lawpal_stan._base.files import atomic_path
from lawpal_stan.errors import DataError

_TIMEOUT_SECONDS = 20


@dataclass(frozen=True)
class Source:
    """A table, known by the checksum of its CSV form. One that is published as R data is converted to that form."""

    file_name: str
    url: str
    sha256: str


def fetch(source: Source) -> Path:
    """The path of a copy whose checksum is right."""
    folder = os.environ.get("LAWPAL_DATA")
    if folder and (local := Path(folder).expanduser() / source.file_name).is_file():
        if not _is_intact(local, source):
            raise DataError(f"{local} is not the published file: its checksum differs. Replace it or remove it.")
        return local
    cached = cache_folder() / "data" / source.file_name
    if _is_intact(cached, source):
        return cached
    if offline():
        raise _unavailable(source, "LAWPAL_OFFLINE forbids downloading it")
    with atomic_path(cached) as temporary:
        _download(source, temporary)
        if not _is_intact(temporary, source):
            raise _unavailable(source, "the download has the wrong checksum")
    return cached


def _is_intact(path: Path, source: Source) -> bool:
    """Whether a file exists and has the source's checksum."""
    try:
        # Git on Windows may have changed the line ends of a copy.
        return hashlib.sha256(path.read_bytes().replace(b"\r\n", b"\n")).hexdigest() == source.sha256
    except OSError:
        return False


def _download(source: Source, target: Path) -> None:
    """Download a source to `target`, as CSV."""
    import pooch

    is_r_data = source.url.endswith(".RData")
    # R packages give their data either suffix, and rename them between releases.
    urls = [source.url, source.url.removesuffix(".RData") + ".rda"] if is_r_data else [source.url]
    for url in urls:
        try:
            pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)(url, target, None)
            break
        except OSError as error:
            not_found = getattr(getattr(error, "response", None), "status_code", None) == HTTPStatus.NOT_FOUND
            if not not_found or url == urls[-1]:
                raise _unavailable(source, f"the download failed ({type(error).__name__})") from error
    if is_r_data:
        target.write_bytes(_r_data_as_csv(target.read_bytes(), source))


def _r_data_as_csv(content: bytes, source: Source) -> bytes:
    """Convert a table of counts from R's format to what its `write.csv` would give."""
    import rdata

    try:
        with warnings.catch_warnings(action="ignore"):  # rdata warns that it leaves R's dates as days since 1970
            table = rdata.read_rda(io.BytesIO(content))[PurePosixPath(source.url).stem]
        table["date"] = pd.to_datetime(table["date"].astype("int64"), unit="D")
        for name in table.columns.drop("date"):
            column = table[name]
            table[name] = column.astype(str).str.upper() if column.dtype.kind == "b" else column.astype("int64")
    except Exception as error:  # the parser has no error class of its own
        raise _unavailable(source, "the download is not the expected R data") from error
    return table.to_csv(index=False, lineterminator="\n").encode()


def _unavailable(source: Source, reason: str) -> DataError:
    return DataError(
        f"{source.file_name} is not on this computer, and {reason}. Its source is {source.url}. "
        "Put a copy, as CSV, in a folder and set LAWPAL_DATA to that folder."
    )
