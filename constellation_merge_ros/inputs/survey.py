"""Objects at known places, from a CSV file. docs/surveys.md describes the format."""

import re
import unicodedata
from collections.abc import Callable
from functools import lru_cache
from itertools import islice
from pathlib import Path

import numpy as np

from ..errors import UserError
from ..outputs.text import label_from_csv
from ..records import Survey
from .messages.limits import MAX_COORDINATE_M, MAX_LABEL_LENGTH
from .spreadsheets.encoding import from_legacy, is_legacy, looks_western, read_text
from .spreadsheets.numbers import Numbers
from .spreadsheets.rows import Row, find_sheet

DEFAULT_SIGMA_M = 0.05
MIN_SIGMA_M = 0.001
MAX_OBJECTS = 100_000
MAX_FILE_BYTES = 32_000_000

_REQUIRED = ("class", "x", "y", "z")
_COVARIANCE = ("cov_xx", "cov_xy", "cov_xz", "cov_yy", "cov_yz", "cov_zz")
_COLUMNS = {name.replace("_", ""): name for name in (*_REQUIRED, "sigma", *_COVARIANCE)}
_ALIASES = {"label": "class", "easting": "x", "northing": "y", "elevation": "z"}
_TOTALS = re.compile(r"(grand |sub-?)?(totals?|sum|summe|gesamt|average|mean):?", re.IGNORECASE)
_METRES = ("", "m", "metre", "metres", "meter", "meters")
_WITH_UNIT = re.compile(r"(.*?)(?:[(\[](.*)[)\]]|[ _/](m|mm|cm|km|ft|deg))")


def read_survey(path: Path | str, warn: Callable[[str], None] | None = None) -> Survey:
    """Raises UserError, which names the line and the cause. `warn` is told of what had to be assumed."""
    try:
        survey, notes = _read(read_text(Path(path).expanduser(), MAX_FILE_BYTES))
    except UserError as error:
        raise UserError(f"the survey {path}: {error}") from error
    if warn:
        for note in notes:
            warn(f"the survey {path}: {note}")
    return survey


@lru_cache(1)
def _read(text: str) -> tuple[Survey, list[str]]:
    sheet = find_sheet(text, _likeness)
    columns, rows = _columns(sheet.header), list(islice(sheet.rows, MAX_OBJECTS + 1))
    if not rows:
        raise UserError(f"there is no object below the header in line {sheet.header.line}")
    if len(rows) > MAX_OBJECTS:
        raise UserError(f"line {rows[-1].line}: there are more objects than the limit of {MAX_OBJECTS:,}")
    records = [{name: row.cells[column] for name, column in columns.items()} for row in rows]
    numeric = (from_legacy(cell) for record in records for name, cell in record.items() if name != "class")
    numbers = Numbers(numeric, sheet.separator)
    lines: dict[tuple[str, tuple[float, ...]], int] = {}
    sigmas = []
    for row, record in zip(rows, records, strict=True):
        try:
            entry = _label(record["class"]), tuple(_number(record, axis, numbers) for axis in "xyz")
            sigmas.append(max(_sigma(record, numbers), MIN_SIGMA_M))
            if lines.setdefault(entry, row.line) != row.line:
                raise UserError(f"it repeats the object of line {lines[entry]}; remove one of them")
        except UserError as error:
            raise UserError(f"line {row.line}: {error}") from error
    labels, positions = zip(*lines, strict=True)
    return Survey(labels, np.array(positions, dtype=np.float64), np.array(sigmas)), _notes(rows, columns["class"])


def _heading(cell: str) -> tuple[str, str]:
    """A header's cell as a bare name and a unit."""
    text = cell[:100].lower()
    name, unit = (found[1], found[2] or found[3] or "") if (found := _WITH_UNIT.fullmatch(text)) else (text, "")
    return re.sub(r"[\W_]", "", name), unit.strip()


def _likeness(cells: list[str]) -> int:
    names = {_heading(cell)[0] for cell in cells}
    return len({_ALIASES.get(name, name) for name in names}.intersection(_REQUIRED))


def _columns(header: Row) -> dict[str, int]:
    """Where each known column is. A proper name wins over an alias."""
    headings, columns = [_heading(cell) for cell in header.cells], dict[str, int]()
    given = {name for name, _ in headings}
    known = _COLUMNS | {alias: name for alias, name in _ALIASES.items() if name not in given}
    for column, (heading, unit) in enumerate(headings):
        if name := known.get(heading):
            if columns.setdefault(name, column) != column:
                raise UserError(f"line {header.line}: two columns are named {name}; remove or rename one")
            if name not in ("class", *_COVARIANCE) and unit not in _METRES:
                raise UserError(f"line {header.line}: {name} is in {_shown(unit)}; give it in metres")
    if missing := [name for name in _REQUIRED if name not in columns]:
        advice = "it must name class,x,y,z"
        if given & {"lat", "latitude", "lon", "longitude"}:
            advice += "; project latitude and longitude to metres first, as with UTM"
        found = _shown(",".join(header.cells))
        raise UserError(f"line {header.line}: the header {found} has no column {', '.join(missing)}; {advice}")
    return columns


def _label(cell: str) -> str:
    label = unicodedata.normalize("NFC", label_from_csv(from_legacy(cell)))
    if is_legacy(cell) and not looks_western(from_legacy(cell)):
        raise UserError(f"the class {_shown(cell)} is in an unknown code page; save the file as CSV UTF-8")
    if "\n" in cell:
        raise UserError(f"the class {_shown(cell)} runs over several lines; check its quotes")
    if _TOTALS.fullmatch(label):
        raise UserError(f"{_shown(cell)} looks like a row of totals; remove it")
    if len(label) > MAX_LABEL_LENGTH:
        raise UserError(f"the class has {len(label)} characters, and the limit is {MAX_LABEL_LENGTH}")
    return label


def _number(record: dict[str, str], name: str, numbers: Numbers) -> float:
    if not record.get(name):
        raise UserError(f"{name} is missing")
    try:
        value = numbers.read(from_legacy(record[name]))
    except UserError as error:
        raise UserError(f"{name} {_shown(record[name])} {error}") from error
    if abs(value) > MAX_COORDINATE_M:
        raise UserError(f"{name} {_shown(record[name])} is over the limit of {MAX_COORDINATE_M:,.0f}")
    if value < 0 and name in ("sigma", "cov_xx", "cov_yy", "cov_zz"):
        raise UserError(f"{name} {_shown(record[name])} is negative")
    return value


def _sigma(record: dict[str, str], numbers: Numbers) -> float:
    """Of a covariance, that along its longest axis."""
    if record.get("sigma"):
        return _number(record, "sigma", numbers)
    if not any(record.get(name) for name in _COVARIANCE):
        return DEFAULT_SIGMA_M
    xx, xy, xz, yy, yz, zz = (_number(record, name, numbers) for name in _COVARIANCE)
    return float(np.sqrt(np.linalg.eigvalsh([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]])[-1]))


def _notes(rows: list[Row], column: int) -> list[str]:
    notes = []
    if legacy := next((row for row in rows if is_legacy(row.cells[column])), None):
        name = _shown(legacy.cells[column])
        notes.append(f"line {legacy.line}: the class is read as {name}, in Windows-1252; if wrongly, save as CSV UTF-8")
    empty = [row.line for row in rows if not row.cells[column]]
    if 0 < len(empty) < len(rows):
        notes.append(f"line {empty[0]}: an object without a class is unlabelled ({len(empty)} in all)")
    return notes


def _shown(cell: str) -> str:
    text = from_legacy(cell)
    return repr(text if len(text) <= 60 else f"{text[:60]}...")
