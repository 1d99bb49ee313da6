"""Text as editors and spreadsheets save it: encodings, and the ways of spelling a column's name."""

import codecs
import contextlib
import re
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

from jaxcal.runtime.errors import InputError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp932",
    "gbk",
    "cp949",
    "big5",
    "mac_roman",
    "cp850",
    "koi8_r",
    "utf-8",
)
_HEAD_BYTES = 4096  # enough to tell UTF-16 without its mark
_BYTES_PER_NUL = 5  # in UTF-16 every other byte of a number is NUL, and in other text none is
DOS_END_OF_FILE = b"\x1a"

_WORD_BREAK = re.compile(r"[\s_]+|(?<=\w)-(?=[^\W\d])|^'")  # and the apostrophe that marks text in a spreadsheet
_UNIT = re.compile(r"(?<=.)[(\[]\D[^()]*[)\]]$")  # in brackets at the end; one that starts with a digit is an index


class Decoded(NamedTuple):
    """A text file as UTF-8, with Unix line ends."""

    data: bytes
    unknown_page: bool  # the file's bytes were then mapped one to one, for `spellings` to try each code page


def to_utf8(data: bytes, label: str, encoding: str | None = None) -> Decoded:
    """Decode a file, which messages call `label`. Without `encoding`, the bytes must show it."""
    encoding = encoding or _wide_or_marked_encoding(data)
    unknown_page = encoding is None and not _is_utf8(data)
    if unknown_page:
        encoding = "latin-1"
    if encoding is not None:
        try:
            data = data.decode(encoding).lstrip("\ufeff").encode()
        except (UnicodeError, LookupError) as error:
            raise InputError(f"{label} is not valid {encoding} text ({error}). Save it again as UTF-8.") from None
    if b"\0" in data:
        raise InputError(f"{label} holds NUL bytes, so it is damaged or is not text. Save it again as CSV.")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return Decoded(data.rstrip(DOS_END_OF_FILE), unknown_page)


def _wide_or_marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    head = data[:_HEAD_BYTES]
    if head.count(0) <= len(head) / _BYTES_PER_NUL:
        return None
    nuls_come_second = head[1::2].count(0) > head[::2].count(0)
    return "utf-16-le" if nuls_come_second else "utf-16-be"


def _is_utf8(data: bytes) -> bool:
    if data.isascii():  # the usual case, which needs no copy
        return True
    try:
        data.decode()
    except UnicodeDecodeError:
        return False
    return True


def spellings(name: str, unknown_page: bool) -> list[str]:
    """What a name may say, the likeliest first."""
    found = []
    if unknown_page and not name.isascii():
        for page in _CODE_PAGES:
            with contextlib.suppress(UnicodeError):
                found.append(name.encode("latin-1").decode(page).strip())
    return found or [name.strip()]


def fold(name: object) -> str:
    """Without letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def _run_together(name: str) -> str:
    """Also without the spaces, underscores or hyphens between its words."""
    return _WORD_BREAK.sub("", fold(name))


def bare(name: str) -> str:
    """Also without its unit, as in "height (m)"."""
    return _UNIT.sub("", _run_together(name))


class Likeness(NamedTuple):
    """A column matches a wanted name if these two give the same text."""

    of_wanted: Callable[[str], str]
    of_column: Callable[[str], str]


# Ever looser.
LIKENESSES = (
    Likeness(str, str),
    Likeness(fold, fold),
    Likeness(_run_together, _run_together),
    Likeness(_run_together, bare),  # a unit in the wanted name must be there
)
