"""An operator's request to change a landmark, and what makes one bad."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from numbers import Real

from ..errors import EditError

MAX_TEXT = 128
_FARTHEST = 1e8


@dataclass(frozen=True)
class Change:
    """What is None stays as it is. With no `id`, a landmark is added."""

    id: int | None = None
    name: str | None = None
    label: str | None = None
    position: Sequence[float] | None = None
    heading: float | None = None
    pinned: bool | None = None
    deleted: bool | None = None
    size: Sequence[float] | None = None

    def check(self, frames: Collection[str]) -> None:
        """No name may be one of these frames. Raises EditError."""
        if self.id is None and (self.position is None or not self.label):
            raise EditError("a new landmark needs a class and a position")
        if self.id is not None and self.size is not None:
            raise EditError("only a new landmark takes a size")
        if all(value is None for name, value in vars(self).items() if name != "id"):
            raise EditError(
                "the edit changes nothing; give a name, a class, a position, a heading, a pin or a deletion"
            )
        for what, text in (("name", self.name), ("class", self.label)):
            if text is not None and not (isinstance(text, str) and is_plain(text)):
                raise EditError(
                    f"the {what} must be printable text of up to {MAX_TEXT} characters, with no space at either end"
                )
        if self.name and (self.name.startswith("/") or self.name in frames):
            why = "starts with a slash" if self.name.startswith("/") else "is one of the robot's frames"
            raise EditError(f"{self.name!r} {why}, so it cannot be the name of a landmark's TF frame")
        if self.position is not None and not _are_numbers(self.position, -_FARTHEST):
            raise EditError(f"the position must be three finite numbers within {_FARTHEST:g} m")
        if self.size is not None and not _are_numbers(self.size, 0.0):
            raise EditError("the size must be three finite numbers, none below zero")
        if self.heading is not None and not (isinstance(self.heading, Real) and math.isfinite(self.heading)):
            raise EditError("the heading must be a finite angle in radians")


def is_plain(text: str) -> bool:
    """Say whether text may be a name or a class."""
    return text.isprintable() and text == text.strip() and len(text) <= MAX_TEXT


def _are_numbers(values: Sequence[float], lowest: float) -> bool:
    return len(values) == 3 and all(isinstance(one, Real) and lowest <= float(one) <= _FARTHEST for one in values)
