"""Numbers with a decimal point or a decimal comma, and with or without marks between the thousands."""

import re
from collections.abc import Iterable
from decimal import Decimal

from ...errors import UserError

_SPELLINGS = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "’": "'", "\xa0": " ", "\u202f": " "})
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?=[{mark}]?\d)(\d*|[1-9]\d{{0,2}}([{other} '])\d{{3}}(\2\d{{3}})*)([{mark}]\d*)?([eE][-+]?\d{{1,3}})?"
    )
    for mark, other in (".,", ",.")
}
_ROUNDED_FROM = 1e5
"""Spreadsheets write a number that is too wide for its column with an exponent, and drop its last digits."""


class Numbers:
    """Reads the cells of one table. `1.234` alone may be a decimal or thousands, so the other cells decide."""

    def __init__(self, cells: Iterable[str], separator: str) -> None:
        shown = {next(iter(readings)) for readings in map(_readings, cells) if len(readings) == 1}
        self._mark = shown.pop() if len(shown) == 1 else "" if shown else {",": ".", ";": ","}.get(separator, "")

    def read(self, cell: str) -> float:
        """Raises UserError, whose text continues a sentence about the cell."""
        readings = _readings(cell)
        if not readings:
            raise UserError("is not a number")
        decimal = max(readings.values(), key=lambda plain: "." in plain)
        if len(set(readings.values())) > 1 and readings.get(self._mark) != decimal:
            whole = decimal.replace(".", "")
            raise UserError(f"may mean {decimal} or {whole}; write {cell}0 for the first, or {whole}")
        value = float(decimal)
        if "e" in decimal.lower() and abs(value) >= _ROUNDED_FROM and int(Decimal(decimal).as_tuple().exponent) >= 0:
            raise UserError("has lost its last digits; format the column as a number with decimals, and save again")
        return value


def _readings(cell: str) -> dict[str, str]:
    """The number as Python writes it, for each decimal mark that the cell can have."""
    text = cell.translate(_SPELLINGS).removeprefix("'").removesuffix("m").strip()
    return {
        mark: re.sub(rf"[^-+\deE{mark}]", "", text).replace(",", ".")
        for mark, form in _FORMS.items()
        if form.fullmatch(text)
    }
