"""From a path or an open file to its bytes, unpacked and within the limit on size."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from lawpal_stan._data.remarks import names
from lawpal_stan.errors import DataError, suggest

MOST_BYTES = 10**9
_CHUNK = 1 << 20

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_UNPACKERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
# What the libraries for archives and workbooks raise on a file that is cut off or damaged.
DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError, ValueError)
# What comes with a table in an archive, as SurvStat's Info.pdf comes with its Data.csv.
_DOCUMENT = re.compile(
    r".*\.(pdf|md|html?|docx?|rtf|xml|png|jpe?g)|(.*/)?(readme|licen[cs]e|info|notes?|\.ds_store)(\.txt)?",
    re.IGNORECASE,
)


def load(source: Any) -> bytes:
    """The unpacked content of a path, of an open file, or of standard input if the path is `-`."""
    if hasattr(source, "read"):
        content = _read_limited(source)
    elif source == "-":
        content = _read_limited(getattr(sys.stdin, "buffer", sys.stdin))
    else:
        content = _read_file(os.fspath(source))
    try:
        return _unpacked(content)
    except DAMAGE as error:
        raise DataError(f"The compressed file is cut off or damaged ({error}). Download it again.") from error


def is_workbook(content: bytes) -> bool:
    """Whether content from `load` is a workbook. Any other zip archive has been unpacked by then."""
    return content.startswith((_ZIP, _OLD_EXCEL))


def _read_file(name: str) -> bytes:
    if re.match(r"(https?|ftp)://", name):
        raise DataError("This is a web address. Download the file, and give its path.")
    path = Path(os.path.expanduser(name))  # noqa: PTH111, since Path raises on a name such as "~$cases.xlsx"
    try:
        if path.is_dir():
            raise DataError("This is a folder. Give the path of a file.")
        _check_size(path.stat().st_size, "is")
        with path.open("rb") as stream:
            return _read_limited(stream)
    except FileNotFoundError as error:
        hint = suggest(path.name, (file.name for file in path.parent.glob("*")))
        raise DataError(f"There is no such file{hint if hint.endswith('?') else '.'}") from error
    except (OSError, ValueError) as error:
        raise DataError(f"The file cannot be read: {getattr(error, 'strerror', error)}.") from error


def _read_limited(stream: IO[Any]) -> bytes:
    """Read a stream to its end, and stop with an error as soon as it passes the limit on size."""
    content = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        content.write(chunk.encode() if isinstance(chunk, str) else chunk)
        _check_size(content.tell(), "is")
    return content.getvalue()


def _check_size(size: int, verb: str) -> None:
    if size > MOST_BYTES:
        raise DataError(f"The file {verb} more than {MOST_BYTES / 1e6:,g} MB, the limit. Cut it to the rows you need.")


def _unpacked(content: bytes) -> bytes:
    """Return the content without any gzip, bzip2, xz or zip around it. Each is known by its first bytes."""
    for magic, unpacker in _UNPACKERS.items():
        if content.startswith(magic):
            # Measuring first keeps a small file that unpacks hugely from filling the memory.
            with unpacker(io.BytesIO(content)) as stream:
                _check_size(stream.seek(MOST_BYTES + 1), "unpacks to")
                stream.seek(0)
                content = stream.read()
    return _unzipped(content) if content.startswith(_ZIP) else content


def _unzipped(content: bytes) -> bytes:
    """Return the one table in a zip archive, or the archive itself if it is a workbook."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        _check_size(sum(member.file_size for member in archive.infolist()), "unpacks to")
        files = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        if {"[Content_Types].xml", "mimetype"} & set(files):
            return content
        tables = [name for name in files if not _DOCUMENT.fullmatch(name)] or files
        if len(tables) != 1:
            raise DataError(f"The archive holds {len(tables)} files ({names(tables)}). Unpack it, and choose one.")
        member = archive.read(tables[0])
    if member.startswith(_ZIP):
        with zipfile.ZipFile(io.BytesIO(member)) as workbook:
            _check_size(sum(part.file_size for part in workbook.infolist()), "unpacks to")
    return member
