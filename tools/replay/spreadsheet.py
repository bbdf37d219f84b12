"""Read a table of text as a spreadsheet or a logging app saves it."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path

from selfdrive_e2e.errors import InputError

MAX_TABLE_BYTES = 64 * 2**20
_SEPARATORS = "\t;,|"  # a comma comes late: beside a tab or a semicolon, it is part of a name
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_rows(path: Path) -> Iterator[tuple[int, list[str]]]:
    """Each row that holds anything, with its line number. The first is the header."""
    if not path.is_file():
        raise InputError(f"{path} is not a file")
    if path.stat().st_size > MAX_TABLE_BYTES:
        raise InputError(f"{path} is larger than the {MAX_TABLE_BYTES >> 20} MiB that a table may be")
    data = path.read_bytes()
    if data.startswith(_WORKBOOKS):
        raise InputError(f"{path} is a workbook: save it as CSV")
    text = _decoded(data)
    declared = re.match(r'"?sep=(.)"?[\r\n]', text, re.I)  # Excel's own way to say it
    text = text[declared.end() - 1 :] if declared else text
    header = re.search(r"^[^#\r\n]*\w.*$", text.replace("\r", "\n"), re.M)
    unquoted = re.sub(r'"[^"]*"', "", header[0] if header else "")
    separator = declared[1] if declared else next((sign for sign in _SEPARATORS if sign in unquoted), " ")
    try:
        reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
        for row in reader:
            cells = [cell.strip() for cell in row]
            if any(cells) and not cells[0].startswith("#"):
                yield reader.line_num, cells
    except (csv.Error, ValueError, TypeError) as error:
        raise InputError(f"{path} is not a table: {error}") from None


def number(cell: str) -> float:
    """With a decimal point or comma, and thousands set off or not. A lone comma is decimal. Empty is NaN."""
    text = re.sub(r"[\s'\u2019]", "", cell).replace("\u2212", "-")
    if text.lower() in ("", "-", "na", "n/a", "#n/a", "null", "none"):
        return float("nan")
    if "," in text and "." in text:
        text = text.replace("," if text.rfind(",") < text.rfind(".") else ".", "")
    return float(text.replace(",", "."))


def _decoded(data: bytes) -> str:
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
