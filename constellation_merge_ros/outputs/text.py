"""Class names come from a detector, and stay text wherever they are shown."""

UNLABELLED = "unlabelled"
_FORMULA_STARTS = ("=", "+", "-", "@")


def safe_label(label: str) -> str:
    """A class name as one line of printable text, for markers and pictures."""
    return _printable(label) or UNLABELLED


def csv_label(label: str) -> str:
    """A class name that no spreadsheet takes for a formula. The unlabelled class stays empty."""
    text = _printable(label)
    return f"'{text}" if text.startswith(_FORMULA_STARTS) else text


def _printable(label: str) -> str:
    return "".join(character if character.isprintable() else " " for character in label).strip()
