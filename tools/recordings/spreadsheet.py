"""Read a table of text as a spreadsheet or a logging app saves it."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from pathlib import Path

from selfdrive_e2e.errors import InputError

MAX_TABLE_BYTES = 64 * 2**20
MAX_TITLE_LINES = 50
_SEPARATORS = "\t;,|"  # a comma comes late: beside a tab or a semicolon, it is part of a name
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_SPACING = re.compile(r"[\s'\u2019]")
_DOUBTFUL = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})+")


class AmbiguousNumber(ValueError):
    pass


def read_text(path: Path) -> str:
    if not path.is_file():
        raise InputError(f"{path} is not a file")
    if path.stat().st_size > MAX_TABLE_BYTES:
        raise InputError(f"{path} is larger than the {MAX_TABLE_BYTES >> 20} MiB that a table may be")
    data = path.read_bytes()
    if data.startswith(_WORKBOOKS):
        raise InputError(f"{path} is a workbook: save it as CSV")
    return decoded(data)


def read_rows(path: Path, is_header: Callable[[list[str]], bool]) -> Iterator[tuple[int, list[str]]]:
    """Each row that holds anything, with its line number, from the header on. Titles above it are left out."""
    text = io.StringIO(read_text(path), newline=None)
    try:
        skipped, separator = _find_header(list(islice(text, MAX_TITLE_LINES + 1)), is_header)
        text.seek(0)
        reader = csv.reader(islice(text, skipped, None), delimiter=separator, skipinitialspace=True)
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells) and not cells[0].startswith("#"):
                yield skipped + reader.line_num, cells
    except (csv.Error, ValueError, TypeError) as error:
        raise InputError(f"{path} is not a table: {error}") from None


def filled(row: list[str], header: list[str], line: int, path: Path) -> list[str]:
    """With a cell for each of the header's."""
    if any(row[len(header) :]):
        raise InputError(f"line {line} of {path} has more cells than the header: are its decimal commas unquoted?")
    return row + [""] * (len(header) - len(row))


def _find_header(lines: list[str], is_header: Callable[[list[str]], bool]) -> tuple[int, str]:
    """How many lines come before it, and its separator. If none passes for a header, the first line is taken."""
    declared = re.fullmatch(r'"?sep=(.)"?\n', "".join(lines[:1]), re.I)  # Excel's own way to say it
    found = []
    for place, line in enumerate(lines):
        if re.match(r"[^#]*\w", line) and (place or not declared):
            unquoted = re.sub(r'"[^"]*"', "", line)
            separator = declared[1] if declared else next((sign for sign in _SEPARATORS if sign in unquoted), " ")
            found.append((place, separator))
            if is_header(next(csv.reader([line], delimiter=separator, skipinitialspace=True))):
                return place, separator
    return found[0] if found else (0, ",")


def decimal_marks(columns: Sequence[Sequence[str]]) -> list[str | None]:
    """Of each column: by its own cells, else by the others'. None where "1,500" could be either number."""
    distinct = [set(map(_bare, set(cells))) for cells in columns]
    shown = [{mark for text in texts if (mark := _mark_shown(text))} for texts in distinct]
    marks: list[str | None] = []
    for texts, own in zip(distinct, shown, strict=True):
        if len(known := own or set().union(*shown)) == 1:
            marks.append(min(known))
            continue
        doubtful = "".join(filter(_DOUBTFUL.fullmatch, texts))
        grouped = doubtful and any(re.fullmatch(r"[-+]?\d{3}", text) for text in texts)  # 500, then 1.000
        marks.append(None if "," in doubtful or grouped else ".")
    return marks


def number(cell: str, decimal_mark: str | None) -> float:
    """With a decimal point or comma, and thousands set off or not. Empty is NaN."""
    text = _bare(cell)
    if text.lower() in ("", "-", "na", "n/a", "#n/a", "null", "none"):
        return float("nan")
    if decimal_mark is None and _DOUBTFUL.fullmatch(text):
        raise AmbiguousNumber(cell)
    thousands = "." if (_mark_shown(text) or decimal_mark) == "," else ","
    return float(re.sub(rf"(?<=\d)[{thousands}](?=\d{{3}}(?!\d))", "", text).replace(",", "."))


def _bare(cell: str) -> str:
    return _SPACING.sub("", cell).replace("\u2212", "-")


def _mark_shown(text: str) -> str | None:
    """The decimal mark, if this number can be read in only one way."""
    last = max(text.rfind(","), text.rfind("."))
    if last < 0 or _DOUBTFUL.fullmatch(text):
        return None
    if _GROUPED.fullmatch(text):
        return "." if text[last] == "," else ","
    return text[last] if text.count(text[last]) == 1 else "."


def decoded(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32", "replace")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "replace")
    if 0 in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le", "replace")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")
