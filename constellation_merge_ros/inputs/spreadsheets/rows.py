"""From text to the rows below a header, whatever the separator."""

import csv
import io
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

from ...errors import UserError

_SEPARATORS = ",;\t| "
_HEADER_WITHIN_LINES = 100
_MAX_LINES_IN_ROW = 20


class Row(NamedTuple):
    """The cells of one record, without the space around them."""

    line: int
    cells: list[str]


class Sheet(NamedTuple):
    """A header and what follows it."""

    separator: str
    header: Row
    rows: Iterator[Row]
    """Each is as wide as the header. Empty rows, comments and repeats of the header are left out."""


def find_sheet(text: str, likeness: Callable[[list[str]], int]) -> Sheet:
    """The header is the first of the lines that are most like one, under any separator. Raises UserError."""
    lines = io.StringIO(text, newline=None)
    candidates = [
        (Row(number, _header_cells(line, separator)), separator, lines.tell())
        for number, line in enumerate(islice(lines, _HEADER_WITHIN_LINES), 1)
        for separator in _SEPARATORS
        if line.strip()
    ]
    if not candidates:
        raise UserError("it is empty" if not text.strip() else f"its first {_HEADER_WITHIN_LINES} lines are empty")
    # A title such as "class and x y z of the trees" must not beat the header, so spaces separate only as a last resort.
    header, separator, end = max(candidates, key=lambda entry: (likeness(entry[0].cells), entry[1] != " "))
    lines.seek(end)
    return Sheet(separator, header, _rows(lines, header, separator))


def _header_cells(line: str, separator: str) -> list[str]:
    try:
        cells = [cell.strip() for cell in next(_reader(iter([line.lstrip("#")]), separator), [])]
    except csv.Error:
        return []
    return _without_empty_end(cells)


def _reader(lines: Iterator[str], separator: str) -> Iterator[list[str]]:
    trimmed = (line.strip(" \n") + "\n" for line in lines)
    return csv.reader(trimmed, delimiter=separator, skipinitialspace=True)


def _without_empty_end(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _rows(lines: Iterator[str], header: Row, separator: str) -> Iterator[Row]:
    width, number = len(header.cells), header.line
    for line in lines:
        first = number = number + 1
        if not line.strip() or line.lstrip().startswith("# "):
            continue
        record = [line]
        while _ends_inside_quotes(record, separator, first):
            record.append(next(lines, ""))
            number += 1
            if not record[-1] or len(record) > _MAX_LINES_IN_ROW:
                raise UserError(f'line {first}: a quote (") is opened and not closed')
        cells = _without_empty_end([cell.strip() for cell in next(_reader(iter(record), separator))])
        if len(cells) > width:
            advice = "; quote a cell that holds a comma, or separate with semicolons" if separator == "," else ""
            raise UserError(f"line {first}: it has {len(cells)} cells, and the header has {width}{advice}")
        if cells and cells != header.cells and not (len(cells) == 1 and cells[0].startswith("#")):
            yield Row(first, cells + [""] * (width - len(cells)))


def _ends_inside_quotes(record: list[str], separator: str, line: int) -> bool:
    """If so, the reader takes a further line into the same row."""
    try:
        return len(list(_reader(iter([*record, "more"]), separator))) == 1
    except csv.Error as error:
        raise UserError(f"line {line}: {error}") from error
