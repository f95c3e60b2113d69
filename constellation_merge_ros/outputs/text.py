"""Text for people. Class names come from a detector, and stay text wherever they are shown."""

import re

from ..views import Progress

UNLABELLED = "unlabelled"
_MAX_REPEATS = 10
_FORMULA_STARTS = ("=", "+", "-", "@")
_NOT_IN_A_LINE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")


def safe_label(label: str) -> str:
    """A class name as one line of printable text, for markers and pictures."""
    return _printable(label) or UNLABELLED


def csv_label(label: str) -> str:
    """A class name on one line, which no spreadsheet takes for a formula. The unlabelled class stays empty.

    Special spaces and invisible marks stay, as a survey's class must equal the detector's to the letter.
    """
    text = _NOT_IN_A_LINE.sub(" ", label).strip()
    return f"'{text}" if _is_like_formula(text) else text


def label_from_csv(cell: str) -> str:
    """Undoes `csv_label`."""
    return cell[1:] if cell.startswith("'") and _is_like_formula(cell) else cell


def mishaps(progress: Progress) -> list[str]:
    """What the objects have shown to be wrong with the odometry so far."""
    found = "it was found in the map again" if progress.localized else "it is lost until it sees mapped objects again"
    slipped = f"the wheels turned further than the robot moved ({progress.slips} so far); the objects overruled them"
    carried = f"the robot was moved without its odometry noticing ({progress.carries} so far); {found}"
    backed = (
        f"the robot backed up while its odometry drove on ({progress.reversals} so far); "
        "the objects overruled it, but the wheels' driver should give their direction"
    )
    return [slipped] * bool(progress.slips) + [carried] * bool(progress.carries) + [backed] * bool(progress.reversals)


def repeats(progress: Progress) -> list[str]:
    """What to say of each number that the map has at several places."""
    return [
        f"the marker {safe_label(label)} is seen at places that the drift cannot explain as one, so it is mapped at "
        "each; it was misread, printed twice or moved"
        for label in progress.repeated_markers[:_MAX_REPEATS]
    ]


def _is_like_formula(text: str) -> bool:
    """It may hide behind invisible marks. Apostrophes are passed over too, so that a name's own are not lost."""
    return _printable(text).lstrip("' ").startswith(_FORMULA_STARTS)


def _printable(label: str) -> str:
    return "".join(character if character.isprintable() else " " for character in label).strip()
