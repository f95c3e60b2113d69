"""Objects at known places, from a CSV file. docs/surveys.md describes the format."""

import io
import re
import unicodedata
from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import islice
from pathlib import Path

import numpy as np

from ..errors import UserError
from ..outputs.text import label_from_csv
from ..records import Survey
from .messages.limits import MAX_COORDINATE_M, MAX_LABEL_LENGTH
from .spreadsheets.encoding import from_legacy, is_legacy, looks_western, read_text, without_marks
from .spreadsheets.numbers import Numbers
from .spreadsheets.rows import Row, Sheet, find_sheet
from .spreadsheets.units import is_metres, is_other_unit, other_length_named, unit_in

DEFAULT_SIGMA_M = 0.05
MIN_SIGMA_M = 0.001
MAX_OBJECTS = 100_000
MAX_FILE_BYTES = 32_000_000

_REQUIRED = ("class", "x", "y", "z")
_COVARIANCE = ("cov_xx", "cov_xy", "cov_xz", "cov_yy", "cov_yz", "cov_zz")
_COLUMNS = {name.replace("_", ""): name for name in (*_REQUIRED, "sigma", *_COVARIANCE)}
_ALIASES = {"label": "class", "easting": "x", "northing": "y", "elevation": "z"}
_TOTALS = re.compile(r"(grand |sub-?)?(totals?|sum|summe|gesamt|average|mean):?", re.IGNORECASE)
_NO_CLASS = re.compile(r"(#? ?(units?|einheit(en)?|unités?|text|string|name))?:?|#")
"""What a row of units may have under `class`."""
_OWN_HEADER = re.compile(r"id\Wclass\Wx\Wy\Wz\Wcov_xx")
"""That of landmarks.csv, whose classes nobody has typed: they are the detector's, and are taken to the letter."""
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
    typed = not _OWN_HEADER.match(text)
    sheet = find_sheet(without_marks(text) if typed else text, _likeness)
    columns = _columns(sheet.header)
    rows = list(islice(_objects(sheet, columns), MAX_OBJECTS + 1))
    if not rows:
        raise UserError(f"there is no object below the header in line {sheet.header.line}")
    if len(rows) > MAX_OBJECTS:
        raise UserError(f"line {rows[-1].line}: there are more objects than the limit of {MAX_OBJECTS:,}")
    records = [_record(row, columns) for row in rows]
    numeric = (from_legacy(cell) for record in records for name, cell in record.items() if name != "class")
    numbers = Numbers(numeric, sheet.separator)
    lines: dict[tuple[str, tuple[float, ...]], int] = {}
    sigmas = []
    for row, record in zip(rows, records, strict=True):
        try:
            entry = _label(record["class"], typed), tuple(_number(record, axis, numbers) for axis in "xyz")
            sigmas.append(max(_sigma(record, numbers), MIN_SIGMA_M))
            if lines.setdefault(entry, row.line) != row.line:
                raise UserError(f"it repeats the object of line {lines[entry]}; remove one of them")
        except UserError as error:
            raise UserError(f"line {row.line}: {error}") from error
    labels, positions = zip(*lines, strict=True)
    notes = _notes(rows, columns["class"]) + _units_passed_over(text, sheet.header, rows)
    return Survey(labels, np.array(positions, dtype=np.float64), np.array(sigmas)), notes


def _heading(cell: str) -> tuple[str, str]:
    """A header's cell as a bare name and a unit."""
    text = from_legacy(cell[:100]).lower()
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
            if name != "class":
                _require_metres(header, name, unit_in(unit))
    if missing := [name for name in _REQUIRED if name not in columns]:
        advice = "it must name class,x,y,z"
        if given & {"lat", "latitude", "lon", "longitude"}:
            advice += "; project latitude and longitude to metres first, as with UTM"
        found = _shown(",".join(header.cells))
        raise UserError(f"line {header.line}: the header {found} has no column {', '.join(missing)}; {advice}")
    return columns


def _require_metres(row: Row, name: str, unit: str) -> None:
    """Other units are not converted: there are two kinds of foot, which differ by metres in projected coordinates."""
    squared = name in _COVARIANCE
    if unit and not is_metres(unit, squared):
        wanted = "square metres" if squared else "metres"
        raise UserError(f"line {row.line}: {name} is in {_shown(unit)}; give it in {wanted}")


def _objects(sheet: Sheet, columns: dict[str, int]) -> Iterator[Row]:
    """The rows, without a row of units under the header and its repeats. Checks that row, and any column of units."""
    unit_columns = [k for k, cell in enumerate(sheet.header.cells) if _heading(cell)[0] in ("unit", "units")]
    unit_cells = None
    for number, row in enumerate(sheet.rows):
        if number == 0 and (units := _units(row, columns)):
            for name, unit in units.items():
                _require_metres(row, name, unit)
            unit_cells = row.cells
        for unit in filter(is_other_unit, (unit_in(row.cells[k]) for k in unit_columns)):
            _require_metres(row, "the row", unit)
        if row.cells != unit_cells:
            yield row


def _units(row: Row, columns: dict[str, int]) -> dict[str, str] | None:
    """The unit of each column, if this is a row of units: one with a known unit, no number and no class."""
    units = {name: unit_in(from_legacy(row.cells[column])) for name, column in columns.items()}
    # Where spaces separate, a row of units has no cell under `class`, and its first unit slips there.
    slipped = is_metres(units["class"], squared=True) or is_other_unit(units["class"])
    if not slipped and not _NO_CLASS.fullmatch(units.pop("class")):
        return None
    if any(re.match(r"\W*\d", unit) for unit in units.values()):
        return None
    known = any(is_metres(unit, squared=True) or is_other_unit(unit) for name, unit in units.items() if name != "class")
    return units if known else None


def _record(row: Row, columns: dict[str, int]) -> dict[str, str]:
    numeric = {name: without_marks(row.cells[column]).strip() for name, column in columns.items()}
    return numeric | {"class": row.cells[columns["class"]]}


def _label(cell: str, typed: bool) -> str:
    label = label_from_csv(from_legacy(cell))
    label = unicodedata.normalize("NFC", label) if typed else label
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
        advice = "; a row of units must be the first below the header, and have no class and no number"
        unit = unit_in(record[name])
        is_unit = is_metres(unit) or is_other_unit(unit)
        raise UserError(f"{name} {_shown(record[name])} {error}{advice if is_unit else ''}") from error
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


def _units_passed_over(text: str, header: Row, rows: list[Row]) -> list[str]:
    """A title or a comment may speak of something else than the table, so a unit there only earns a warning."""
    read = {header.line, *(row.line for row in rows)}
    for number, line in enumerate(io.StringIO(text, newline=None), 1):
        passed_over = number < header.line or (number not in read and line.lstrip().startswith("#"))
        if passed_over and (unit := other_length_named(line)):
            return [f"line {number}: it names the unit {_shown(unit)}, but the numbers are read as metres"]
    return []


def _shown(cell: str) -> str:
    text = from_legacy(cell)
    return repr(text if len(text) <= 60 else f"{text[:60]}...")
