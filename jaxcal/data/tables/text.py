"""Text as editors and spreadsheets save it: encodings, names, and the ways of writing a number."""

import codecs
import contextlib
import re
import unicodedata
from collections.abc import Callable, Iterable

from jaxcal.runtime.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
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
MISSING = frozenset(("", "na", "n/a", "nan", "null", "none", "#n/a", "<na>"))
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?")
_FORTRAN = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})")  # it drops the letter before a three-digit exponent


def to_utf8(data: bytes, label: str, encoding: str | None = None) -> tuple[bytes, bool]:
    """Also whether the code page is unknown; bytes then map one to one, for `spellings` to try each page."""
    head, unknown = data[:4096], False
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and head.count(0) > len(head) / 5:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        if encoding is None and not data.isascii():
            try:
                data.decode()
            except UnicodeDecodeError:
                encoding, unknown = "latin-1", True
        data = data if encoding is None else data.decode(encoding).lstrip("\ufeff").encode()
    except (UnicodeError, LookupError) as error:
        raise InputError(f"{label} is not valid {encoding} text ({error}). Save it again as UTF-8.") from None
    if b"\0" in data:
        raise InputError(f"{label} holds NUL bytes, so it is damaged or is not text. Save it again as CSV.")
    return (data.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in data else data).rstrip(b"\x1a"), unknown


def spellings(name: str, unknown_page: bool) -> list[str]:
    """What a name may say, the likeliest first."""
    found = []
    for page in _CODE_PAGES if unknown_page and not name.isascii() else ():
        with contextlib.suppress(UnicodeError):
            found.append(name.encode("latin-1").decode(page).strip())
    return found or [name.strip()]


def fold(name: object) -> str:
    """Without letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def _words(name: object) -> str:
    return re.sub(r"[\s_]+|(?<=\w)-(?=[^\W\d])|^'", "", fold(name))


# Ever looser ways in which a column may match a name; the last drops its unit, as in "height (m)".
LIKENESSES: tuple[Callable[[str], str], ...] = (
    str,
    fold,
    _words,
    lambda name: re.sub(r"(?<=.)[(\[]\D[^()]*[)\]]$", "", _words(name)),
)


def _tidy(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).strip().lower().replace("\u2212", "-").replace("d", "e")


def to_number(cell: str, decimal: str) -> float | None:
    """None unless it is a number with this decimal mark. Digits may be grouped in threes."""
    if decimal == "." and _NUMBER.fullmatch(cell):
        return float(cell)
    text, group = _tidy(cell), "," if decimal == "." else r"\."
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}(([ '\u2019]|{group})\d{{3}})+({re.escape(decimal)}\d*)?", text):
        text = re.sub(rf"[ '\u2019]|{group}", "", text)
    if decimal == "," and "." in text:
        return None
    text = text.replace(",", ".") if decimal == "," else text
    text = f"{found[1]}e{found[2]}" if (found := _FORTRAN.fullmatch(text)) else text
    return float(text) if _NUMBER.fullmatch(text) else None


def is_number(cell: object) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, int | float) and cell == cell
    return to_number(cell, ".") is not None or to_number(cell, ",") is not None


def decimal_evidence(cells: Iterable[str]) -> tuple[set[str], str | None]:
    """The decimal marks that some cell proves, and a cell such as 1,234 that could be read either way."""
    proven, doubtful = set(), None
    for cell in cells:
        if "." in cell or "," in cell:
            marks = [mark for mark in ".," if to_number(cell, mark) is not None]
            if len(marks) == 1:
                proven.add(marks[0])
            elif marks:
                doubtful = doubtful or cell
    return proven, doubtful
