"""Fonts for text in any script. Matplotlib's own has Latin, Greek and Cyrillic, but no Chinese, for one."""

import re
import unicodedata
from contextlib import suppress

import matplotlib
from matplotlib import font_manager
from matplotlib.font_manager import FontProperties
from matplotlib.ft2font import FT2Font

_MIXES_FONTS = matplotlib.__version_info__ >= (3, 6)
_BACKWARDS = () if matplotlib.__version_info__ >= (3, 11) else ("R", "AL")
"""The bidirectional classes of Hebrew and Arabic, which older versions draw from left to right."""
_PLACEHOLDERS = "Last Resort"
"""A font that claims every character, and draws a box for each."""
_UNREADABLE = (OSError, RuntimeError, ValueError, KeyError)


def missing_characters(text: str, families: list[str] | None = None) -> set[str]:
    """Those that none of the families has. Without families, those that the default font lacks."""
    missing = set(text) - {"\n"}
    for properties in [FontProperties(family=[family]) for family in families] if families else [FontProperties()]:
        missing -= _found(font_manager.get_font(font_manager.findfont(properties)), missing)
    return missing


def families_for(text: str) -> list[str] | None:
    """The font families that together draw all of the text, or None if the installed ones cannot."""
    default = list(FontProperties().get_family())
    if not (missing := missing_characters(text)):
        return default
    _add_new_fonts()
    # A font that stands alone also needs the "lp" by which Matplotlib measures a line's height.
    wanted = f"{text}lp"
    families, missing = (default, missing) if _MIXES_FONTS else ([], set(wanted) - {"\n"})
    for family in _candidates(missing):
        left = missing & missing_characters(wanted, [family])
        if not left:
            return [*families, family]
        if _MIXES_FONTS and left != missing:
            families, missing = [*families, family], left
    return None


def elided(text: str) -> str:
    """What the default font has of the text, with an ellipsis for each run of other characters."""
    missing = missing_characters(text)
    return re.sub("…+", "…", "".join("…" if character in missing else character for character in text))


def _add_new_fonts() -> None:
    """Matplotlib lists the system's fonts once, at its first use, and so misses any that were installed later."""
    known = {font.fname for font in font_manager.fontManager.ttflist}
    for path in sorted(set(font_manager.findSystemFonts()) - known):
        with suppress(*_UNREADABLE):
            font_manager.fontManager.addfont(path)


def _candidates(characters: set[str]) -> list[str]:
    """The families that have any of the characters: first those with the most, and among equals the sans-serif ones."""
    counts = {}
    for font in font_manager.fontManager.ttflist:
        if font.name not in counts and not font.name.startswith(_PLACEHOLDERS):
            with suppress(*_UNREADABLE):
                counts[font.name] = len(_found(FT2Font(font.fname), characters))
    return sorted(filter(counts.get, counts), key=lambda name: (-counts[name], "Sans" not in name, name))


def _found(font: FT2Font, characters: set[str]) -> set[str]:
    drawable = (character for character in characters if unicodedata.bidirectional(character) not in _BACKWARDS)
    return {character for character in drawable if font.get_char_index(ord(character))}
