"""From the bytes of a text file to UTF-8, whatever encoding it was saved in.

Unicode can be recognised. Anything else is in one of the old code pages, which can only be guessed. Digits are the same
in all of them, so a wrong guess can garble a name but cannot change a count.
"""

import codecs
import re

from lawpal_stan._data.advice import option
from lawpal_stan._data.cells.text import folded
from lawpal_stan._data.options import Options
from lawpal_stan._data.remarks import Remarks, counted, quoted
from lawpal_stan.errors import DataError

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
_SAMPLE_BYTES = 1 << 20
_STRAY = "\N{REPLACEMENT CHARACTER}"
# A byte outside ASCII, with the letters around it.
_FOREIGN_WORD = re.compile(rb"[A-Za-z]*+[\x80-\xff][A-Za-z\x80-\xff]*")
# Within a word, these show that a text is not Western: cp1252 has them where other Latin pages have letters.
_NOT_WESTERN = re.compile(r"[£¥¯¹³¿¾ŒŸþðýÝÞ‚„†‡ˆ‰Š‹¢¤¡][a-zà-ÿ]|[a-zà-ÿ][£¥¯¹¾ŒŸŠþðý‡ˆ‰‹¢¤]")


def as_utf8(content: bytes, options: Options, remarks: Remarks) -> bytes:
    """The content of a text file in UTF-8. Files that are no table at all, such as web pages, are refused."""
    encoding = options.encoding or _unicode_encoding(content)
    if not encoding:
        _refuse_other_formats(content[:4096].decode("latin-1"))
        if mended := _as_damaged_utf8(content, remarks):
            content, encoding = mended, "utf-8"
        else:
            encoding = _code_page(content, options, remarks)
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


def _unicode_encoding(content: bytes) -> str | None:
    """Return the form of Unicode that the content is in, or None if it is in none."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero byte beside each digit.
    even, odd = content[:2000:2], content[1:2000:2]
    for encoding, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return encoding
    return "utf-8" if content.isascii() or _decoded(content, "utf-8") else None


def _as_damaged_utf8(content: bytes, remarks: Remarks) -> bytes | None:
    """A file that is UTF-8 but for a few stray bytes, with a mark in place of each. None for any other file.

    Text in a code page seldom forms a character of UTF-8 by chance, so it has far more stray bytes than characters.
    """
    text = content.decode(errors="replace")
    strays = text.count(_STRAY)
    characters = len(text) - len(text.encode("ascii", "ignore")) - strays
    if characters < 2 * strays:
        return None
    line = text.count("\n", 0, text.index(_STRAY)) + 1
    remarks.warn(
        f"The file is UTF-8, except for {counted(strays, 'byte')} starting in line {line}, which may garble a name "
        "there. Correct it."
    )
    return text.encode()


def _code_page(content: bytes, options: Options, remarks: Remarks) -> str:
    """The page in which the names that the user typed, or a model expects, are found; or else a guess."""
    lines = dict.fromkeys(line for line in content[: 16 * _SAMPLE_BYTES].splitlines() if not line.isascii())
    sample = b"\n".join(lines)
    if len(lines) > 1000:
        sample = sample[:_SAMPLE_BYTES].rpartition(b"\n")[0]
    readings = {page: reading for page in _LATIN_PAGES + _OTHER_PAGES if (reading := _decoded(sample, page))}
    typed = [*options.columns, *(value for values in options.where.values() for value in values)]
    for names, enough in ((typed, all), (options.expected, any)):
        telling = [folded(name) for name in names if not name.isascii()]
        if not telling:
            continue
        for page, reading in readings.items():
            text = folded(reading)
            if enough(name in text for name in telling):
                return page
    if (shared := options.from_counts("encoding")) and _decoded(sample, shared):
        return shared
    return _guessed_page(sample, list(readings), remarks)


def _guessed_page(sample: bytes, pages: list[str], remarks: Remarks) -> str:
    """Choose among the `pages` that can decode the sample, with a warning unless the text looks Western."""
    words = list(dict.fromkeys(_FOREIGN_WORD.findall(sample[:20_000])))
    if _are_latin(words):
        page = next(iter(pages), "cp1252")
        odd = [word for word in words if page != "cp1252" or _NOT_WESTERN.search(word.decode(page, "replace"))]
    else:
        page, odd = _other_page(sample, words, pages), words
    if odd:
        remarks.warn(
            f"The file does not say its encoding, and is taken as {page}, in which one of its words reads "
            f"{quoted(odd[0].decode(page, 'replace'))}. If that is garbled, name the encoding with "
            f"{option('encoding')}; if not, confirm it with {option('encoding', page)}."
        )
    return page


def _are_latin(words: list[bytes]) -> bool:
    """Whether the words are in Latin script, where accented letters stand among plain ones and seldom fill a word."""
    whole = [word for word in words if re.search(rb"[\x80-\xff]{4}|^[\x80-\xff]{2,}$", word)]
    return len(whole) <= len(words) / 10


def _other_page(sample: bytes, words: list[bytes], pages: list[str]) -> str:
    """The page of a script other than Latin. A detector needs prose, so a few names are judged by their shape first."""
    from charset_normalizer import from_bytes

    # Chinese, read as Cyrillic, has capitals in the middle of its words.
    cyrillic = [word.decode("cp1251", "replace") for word in words]
    well_cased = all(word.isalpha() and (word.istitle() or word.islower() or word.isupper()) for word in cyrillic)
    best = from_bytes(sample[:20_000], cp_isolation=[page for page in pages if page in _OTHER_PAGES]).best()
    if well_cased and any(word.istitle() for word in cyrillic):
        # Greek has the same shape, but nearly every word of it has an accented vowel.
        greek = [word for word in words if re.search("[άέήίόύώ]", word.decode("cp1253", "replace")[:-1])]
        return "cp1253" if len(greek) > 0.7 * len(words) and "cp1253" in pages else "cp1251"
    # Korean keeps to the first bytes B0 to C8, and Chinese goes on to D7.
    if _decoded(sample, "gb2312") and any(max(word[::2]) > 0xC8 for word in words if min(word) > 0x80):
        return "gb18030"
    return best.encoding if best else next(iter(pages), "cp1252")


def _decoded(content: bytes, encoding: str) -> str | None:
    try:
        return content.decode(encoding)
    except (UnicodeError, LookupError):
        return None


def _refuse_other_formats(start: str) -> None:
    """Refuse a web page, a PDF or a binary file, going by the text at its start."""
    for pattern, what in _NOT_TABLES.items():
        if re.match(pattern, start.lstrip(), re.IGNORECASE):
            raise DataError(f"The file is {what}.")
    if re.search(r"[\x00-\x08\x0e-\x19]", start):
        raise DataError("The file is binary, not a table. Save it as CSV or as an Excel workbook.")
