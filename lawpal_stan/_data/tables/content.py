"""From a path to bytes that are known to be a table: size limits, compression and encodings."""

import bz2
import codecs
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

from lawpal_stan._data.advice import option
from lawpal_stan._data.cells.text import folded
from lawpal_stan._data.remarks import Remarks, names, quoted
from lawpal_stan.errors import DataError, suggest

MOST_BYTES = 10**9
_CHUNK = 1 << 20

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_UNPACKERS: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError, ValueError)
# The marks of UTF-32 come first, since one of them starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_FENCE = re.compile(rb"```\w*([\r\n].*)```\s*", re.DOTALL)  # as copied from a README or a chat
_LATIN_PAGES = ("cp1252", "cp1250", "cp1254", "cp1257", "mac_roman", "cp850")
_OTHER_PAGES = ("cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949", "cp950")
_NOT_TABLES = {
    r"<(!doctype|html|head|body|\?xml|table|meta|div|script|!--)": "a web page or XML, not a table. Download the raw "
    "file itself, or save the table as CSV",
    r"%pdf": "a PDF document, not a table. Save the table as CSV",
    r"version https://git-lfs": "a Git LFS pointer, not the data. Download the raw file itself",
}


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
    """For unpacked content, in which any zip archive that remains is a workbook."""
    return content.startswith((_ZIP, _OLD_EXCEL))


def as_utf8(content: bytes, encoding: str | None, typed: list[str], expected: list[str], remarks: Remarks) -> bytes:
    """Recode text. The names that the user `typed`, or else those `expected` by a model, tell code pages apart."""
    encoding = encoding or _unicode_encoding(content)
    if not encoding:
        _refuse_other_formats(content[:4096].decode("latin-1"))
        encoding = _code_page(content, typed, expected)
        remarks.note(f"Text decoded as {encoding}.")
    try:
        content = content if encoding == "utf-8" and content.isascii() else content.decode(encoding).encode()
    except LookupError as error:
        raise DataError(f"{option('encoding')} does not know {quoted(encoding)}. Try cp1252 or utf-8.") from error
    except UnicodeError as error:
        raise DataError(f"The file is cut off, or is not {encoding} text. Set {option('encoding')}.") from error
    content = content.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
    if fenced := _CODE_FENCE.fullmatch(content):
        content = fenced[1]
    _refuse_other_formats(content[:4096].decode(errors="ignore"))
    if b"\0" in content:
        raise DataError("The file holds null bytes, so it is damaged or is not text. Download it again.")
    if not content or content.isspace():
        raise DataError("The file is empty.")
    return content


def _read_file(name: str) -> bytes:
    if re.match(r"(https?|ftp)://", name):
        raise DataError("This is a web address. Download the file, and give its path.")
    path = Path(os.path.expanduser(name))  # noqa: PTH111, since Path raises on a name such as "~$cases.xlsx"
    try:
        if path.is_dir():
            raise DataError("This is a folder. Give the path of a file.")
        _limit(path.stat().st_size, "is")
        with path.open("rb") as stream:
            return _read_limited(stream)
    except FileNotFoundError as error:
        hint = suggest(path.name, (file.name for file in path.parent.glob("*")))
        raise DataError(f"There is no such file{hint if hint.endswith('?') else '.'}") from error
    except (OSError, ValueError) as error:
        raise DataError(f"The file cannot be read: {getattr(error, 'strerror', error)}.") from error


def _read_limited(stream: IO[Any]) -> bytes:
    content = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        content.write(chunk.encode() if isinstance(chunk, str) else chunk)
        _limit(content.tell(), "is")
    return content.getvalue()


def _limit(size: int, verb: str) -> None:
    if size > MOST_BYTES:
        raise DataError(f"The file {verb} more than {MOST_BYTES / 1e6:,g} MB, the limit. Cut it to the rows you need.")


def _unpacked(content: bytes) -> bytes:
    for magic, unpacker in _UNPACKERS.items():
        if content.startswith(magic):
            # Measuring first keeps a small file that unpacks hugely from filling the memory.
            with unpacker(io.BytesIO(content)) as stream:
                _limit(stream.seek(MOST_BYTES + 1), "unpacks to")
                stream.seek(0)
                content = stream.read()
    return _unzipped(content) if content.startswith(_ZIP) else content


def _unzipped(content: bytes) -> bytes:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        _limit(sum(member.file_size for member in archive.infolist()), "unpacks to")
        files = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        if {"[Content_Types].xml", "mimetype"} & set(files):
            return content
        if len(files) != 1:
            raise DataError(f"The archive holds {len(files)} files ({names(files)}). Unpack it, and choose one.")
        member = archive.read(files[0])
    if member.startswith(_ZIP):
        with zipfile.ZipFile(io.BytesIO(member)) as workbook:
            _limit(sum(part.file_size for part in workbook.infolist()), "unpacks to")
    return member


def _unicode_encoding(content: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero byte beside each digit.
    even, odd = content[:2000:2], content[1:2000:2]
    for encoding, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    return "utf-8" if content.isascii() or _decoded(content, "utf-8") else None


def _code_page(content: bytes, typed: list[str], expected: list[str]) -> str:
    """Digits are the same in all code pages, so a wrong guess can garble a name but cannot change a count."""
    lines = dict.fromkeys(line for line in content[: 16 * _CHUNK].splitlines() if not line.isascii())
    sample = b"\n".join(lines)[:_CHUNK].rpartition(b"\n")[0] if len(lines) > 1000 else b"\n".join(lines)
    readings = {page: reading for page in _LATIN_PAGES + _OTHER_PAGES if (reading := _decoded(sample, page))}
    for given, enough in ((typed, all), (expected, any)):
        telling = [folded(name) for name in given if not name.isascii()]
        for page, reading in readings.items() if telling else ():
            if enough(map(folded(reading).__contains__, telling)):
                return page
    # Accented letters stand alone, whereas other scripts come in runs. Detection is poor on the former.
    if re.search(rb"[\x80-\xff]{4}", sample):
        from charset_normalizer import from_bytes

        if best := from_bytes(sample[:20_000], cp_isolation=list(readings)).best():
            return best.encoding
    return next(iter(readings), "cp1252")


def _decoded(content: bytes, encoding: str) -> str | None:
    try:
        return content.decode(encoding)
    except UnicodeError:
        return None


def _refuse_other_formats(start: str) -> None:
    for pattern, what in _NOT_TABLES.items():
        if re.match(pattern, start.lstrip(), re.IGNORECASE):
            raise DataError(f"The file is {what}.")
    if re.search(r"[\x00-\x08\x0e-\x19]", start):
        raise DataError("The file is binary, not a table. Save it as CSV or as an Excel workbook.")
