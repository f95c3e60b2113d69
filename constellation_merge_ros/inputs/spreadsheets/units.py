"""The ways in which a table names a unit."""

import re

_METRES = r"m|met(re|er)s?"
_SQUARE_METRES = rf"({_METRES}) ?(²|2|\^2|\*\*2)|(sq\.?|square) ?({_METRES})"
_OTHER_LENGTHS = r"[mcdk]m|(milli|centi|deci|kilo)met(re|er)s?|(us)?ft(us)?|feet|foot|inch(es)?|yd|yards"
_OTHERS = rf"(us |survey |international )*({_OTHER_LENGTHS}|in|yard) ?(²|2|\^2|\*\*2)?|°|deg(rees?)?|rad|gon|px"
_WITHOUT_AMOUNT = re.compile(rf"(?<![^\W_])(?<!\d )({_OTHER_LENGTHS})(?![^\W_])", re.IGNORECASE)


def unit_in(cell: str) -> str:
    """A cell such as `[M]` or `in m` as a bare unit. One that says "no unit", as a dash does, comes out empty."""
    unit = cell[:100].lower().strip("()[]{} \xa0").removeprefix("in ")
    return "" if unit in ("-", "–", "—", "n/a", "none") else unit


def is_metres(unit: str, squared: bool = False) -> bool:
    """With `squared`, square metres count as well."""
    return bool(re.fullmatch(f"{_METRES}|{_SQUARE_METRES}" if squared else _METRES, unit))


def is_other_unit(unit: str) -> bool:
    """Whether it is a well-known unit of length, area or angle, but not the metre or its square."""
    return bool(re.fullmatch(_OTHERS, unit))


def other_length_named(text: str) -> str | None:
    """A unit other than the metre that free text names without an amount: "in feet", but not "a 30 mm prism"."""
    return found[1] if (found := _WITHOUT_AMOUNT.search(text)) else None
