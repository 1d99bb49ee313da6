"""Finding the header and the data among titles, comments and units, in text or on a worksheet."""

import csv
import io
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxcal.data.tables.text import LIKENESSES, MISSING, decimal_evidence, fold, is_number, spellings
from jaxcal.runtime.errors import InputError

SAMPLE_LINES = 300
MOST_COLUMNS = 200_000
SEPARATORS = ("\t", ";", ",", "|", " ")
_SAMPLE_CELLS = 1000
_COMMENT = re.compile(r"\s*(#(?!N/A|DIV|NUM|REF|VALUE|NAME|NULL|##)|%|!|//|```)")


class Header(NamedTuple):
    matches: int  # how many of the wanted names it has
    steady: float  # the share of the following rows that are as wide, and hold a number
    width: int
    row: int


def is_comment(cell: Any) -> bool:
    return isinstance(cell, str) and bool(_COMMENT.match(cell))


def trimmed(row: Sequence[Any]) -> list[Any]:
    cells = ["" if cell is None else cell for cell in row]
    while cells and not str(cells[-1]).strip():
        cells.pop()
    return cells


def header_names(row: Sequence[Any], spaced: bool = False) -> list[str]:
    """NumPy writes its header as a comment."""
    names = [str(cell).strip() for cell in trimmed(row)]
    if names and re.match(r"#\s*[^\s#]|%\s", names[0]):
        names[0] = names[0][1:].strip()
    return names[1:] if spaced and names[:1] in (["#"], ["%"]) else names


def _has_number(row: list[Any]) -> bool:
    return any(map(is_number, row[:20] + row[-5:]))


def find_header(
    rows: Sequence[Sequence[Any]], wanted: Sequence[str], unknown_page: bool = False, spaced: bool = False
) -> Header | None:
    """The row with most of the `wanted` names; failing that, the row of words that the steadiest numbers follow."""
    cells, keys = [trimmed(row) for row in rows], {LIKENESSES[-1](name) for name in wanted}
    numeric = [bool(row) and not is_comment(row[0]) and _has_number(row) for row in cells]
    filled = [i for i, row in enumerate(cells) if row and not is_comment(row[0])]
    found: list[Header] = []
    for i, row in enumerate(cells):
        names = header_names(row, spaced)
        if not names or (numeric[i] and all(map(is_number, filter(str, row[:20])))):
            continue
        matches = len(keys & {LIKENESSES[-1](text) for name in names for text in spellings(name, unknown_page)})
        after = [j for j in filled if j > i][:30]
        if matches or not numeric[i] or not found:
            fits = sum(
                numeric[j] * (len(cells[j]) == len(names) or 0.5 * (len(cells[j]) == len(names) + 1)) for j in after
            )
            found.append(Header(matches, fits / max(len(after), 1), len(names), i))
    if not found:
        return None
    best = max(found, key=lambda h: (h.matches, round(h.steady, 2) if h.matches else h.steady, h.width, -h.row))
    above = [h for h in found if h.row == best.row - 1 and h.width == best.width and not numeric[h.row]]
    return (
        above[0]
        if above and not best.matches and is_units(cells[best.row]) and not is_comment(cells[best.row - 1][0])
        else best
    )


def is_units(row: Sequence[Any]) -> bool:
    """Such as "m", "[s]" or "kg/m3" in every cell."""
    words = [str(cell).strip() for cell in row if isinstance(cell, str) and cell.strip()]
    if len(words) != len([cell for cell in row if cell is not None and str(cell).strip()]) or not words:
        return False
    plain = all(
        len(word) <= 12 and not re.match(r"[+-]?[\d.,#]*\d|#", word) and fold(word) not in MISSING for word in words
    )
    return plain and (len(words) > 1 or words[0][0] in "([")


def split(lines: Sequence[str], separator: str) -> list[list[str]]:
    """Line by line, so that a stray quote in a title cannot swallow the header."""
    if separator == " ":
        return [[word.strip('"') for word in re.findall(r'"[^"]*"|\S+', line)] for line in lines]
    return [next(csv.reader([line], delimiter=separator, skipinitialspace=True), []) for line in lines]


class TextLayout(NamedTuple):
    separator: str
    names: list[str]
    first: int  # the number of lines before the data
    rows: list[list[str]]  # the first few of them


def text_layout(
    data: bytes, label: str, wanted: Sequence[str], unknown_page: bool, separator: str | None
) -> TextLayout:
    stream, size = io.BytesIO(data), 0
    lines: list[str] = []
    while len(lines) < SAMPLE_LINES and (size < 2**18 or len(lines) < 12) and (line := stream.readline(2**23)):
        if len(line) == 2**23 or max(line.count(mark.encode()) for mark in SEPARATORS[:4]) > MOST_COLUMNS:
            raise InputError(
                f"{label} has a line of over {MOST_COLUMNS:,} columns or 8 MB. Store such outputs as .npy."
            )
        lines.append(line.decode().rstrip("\n"))
        size += len(line)
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0])):  # Excel's own
        separator, lines[0] = separator or declared[1], ""
    options: list[Any] = []
    for mark in [separator] if separator else [s for s in SEPARATORS if any(s in line for line in lines)] + ["\x1f"]:
        try:
            rows = split(lines, mark)
        except csv.Error:
            continue
        if header := find_header(rows, wanted, unknown_page, mark == " "):
            options.append(
                (
                    (header.matches, header.steady > 0.6, header.width > 1, header.steady, -len(options)),
                    mark,
                    header,
                    rows,
                )
            )
    if not options:
        raise InputError(f"{label} has no header. Add a first line that names the columns.")
    _, mark, header, rows = max(options, key=lambda option: option[0])
    return TextLayout(mark, header_names(rows[header.row], mark == " "), header.row + 1, rows[header.row + 1 :])


def sample_decimal(layout: TextLayout) -> str | None:
    """The decimal mark, if the first rows settle it."""
    cells = [cell.strip() for row in layout.rows if row and not is_comment(row[0]) for cell in row][:_SAMPLE_CELLS]
    proven, doubtful = decimal_evidence(cells)
    if len(proven) == 1:
        return proven.pop()
    return "." if not proven and layout.separator != ";" and "," not in (doubtful or "") else None
