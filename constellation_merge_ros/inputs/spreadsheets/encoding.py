"""From a file's bytes to its text."""

import codecs
import re
from pathlib import Path

from ...errors import UserError

_WIDE = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_MARKS = "[\ufeff\u200b\u200e\u200f]+"
_RAW_BYTE = re.compile("[\udc80-\udcff]")


def read_text(path: Path, max_bytes: int) -> str:
    """Bytes that are not UTF-8 are kept as surrogates, for `is_legacy` and `from_legacy`. Raises UserError."""
    try:
        with open(path, "rb") as file:
            data = file.read(max_bytes + 1)
    except (OSError, ValueError) as error:
        raise UserError(f"it cannot be read: {getattr(error, 'strerror', None) or error}") from error
    if len(data) > max_bytes:
        raise UserError(f"it is over the limit of {max_bytes:,} bytes")
    if data.startswith(_WORKBOOKS):
        raise UserError("it is a workbook or an archive; save the sheet as CSV")
    try:
        text = data.decode(_encoding(data), "surrogateescape")
    except UnicodeDecodeError as error:
        raise UserError(f"its {error.encoding} text is damaged at byte {error.start}; save it as UTF-8") from error
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        line = len(text[: text.index("\0") + 1].splitlines())
        raise UserError(f"line {line}: it has a zero byte, and so is not text; save the sheet as CSV")
    return re.sub(f"(?m)^{_MARKS}", "", text)


def without_marks(text: str) -> str:
    """Takes out the invisible characters that come along with pasted text. `read_text` does so where lines begin."""
    return re.sub(_MARKS, "", text)


def _encoding(data: bytes) -> str:
    for marks, name in _WIDE:
        if data.startswith(marks):
            return name
    even, odd = data[:200:2].count(0), data[1:200:2].count(0)
    if abs(even - odd) > len(data[:200]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def is_legacy(cell: str) -> bool:
    """Whether a cell is in some code page other than Unicode."""
    return bool(_RAW_BYTE.search(cell))


def from_legacy(cell: str) -> str:
    """The cell, read as Windows-1252 if it is not Unicode."""
    return cell.encode("utf-8", "surrogateescape").decode("cp1252", "replace") if is_legacy(cell) else cell


def looks_western(text: str) -> bool:
    """Other code pages, read as Windows-1252, give signs, runs of accents, or capitals inside a word."""
    if re.search(r"[^\0-\x7f]{3}|[a-z][À-ÞŠŒŽŸ]", text) or not re.search("[A-Za-z]", text):
        return False
    return not re.search(r"[^\0-\x7fÀ-ÖØ-öø-ÿŠšŒœŽž\xa0°–’]", text)
