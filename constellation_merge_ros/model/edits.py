"""What operators have said of objects. Edits refer to tracks by uid, so they outlast merges, undos and joins."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from ..records import Floats

ASPECTS = {
    "name": ("name",),
    "label": ("label",),
    "place": ("keyframe", "pose", "placed", "turned"),
    "pinned": ("pinned",),
    "deleted": ("deleted", "spared"),
}
"""What can be changed on its own, with the fields that hold it."""


@dataclass(frozen=True)
class Edit:
    """All that has been said of one object."""

    id: int
    """The id that it had at its first edit."""
    uids: tuple[int, ...]
    """The first identifies the edit. The others are of the tracks that have taken that one's place since."""
    detected_as: str
    size: tuple[float, ...]
    keyframe: int
    pose: Floats
    """In that keyframe's frame: where the operator has put the object, or else where it was at the edit."""
    stamps: dict[str, int] = field(default_factory=dict)
    """When the edit was "made", and when each of ASPECTS was last set."""
    name: str = ""
    label: str = ""
    placed: bool = False
    turned: bool = False
    """The operator has given the pose's position, and its heading."""
    pinned: bool = False
    deleted: bool = False
    spared: tuple[int, ...] = ()
    """The uids of the landmarks that stood around a deleted one, and that it must never hide."""


def combined(edits: Sequence[Edit]) -> Edit:
    """Return the oldest of some edits of one object, with each aspect as it was last set."""
    oldest = min(edits, key=lambda one: (one.stamps.get("made", 0), -len(one.uids), one.uids, one.id))
    values: dict[str, Any] = {"stamps": dict(oldest.stamps)}
    for aspect, names in ASPECTS.items() if len(edits) > 1 else ():
        latest = max(edits, key=lambda one: (one.stamps.get(aspect, -1), repr([getattr(one, name) for name in names])))
        if aspect in latest.stamps:
            values |= {name: getattr(latest, name) for name in names}
            values["stamps"][aspect] = latest.stamps[aspect]
    return replace(oldest, **values)


def without_copies(edits: Iterable[Edit]) -> list[Edit]:
    """Combine the copies of each edit, as several maps or robots may hold them."""
    copies: dict[int, list[Edit]] = {}
    for edit in edits:
        copies.setdefault(edit.uids[0], []).append(edit)
    return [combined(copies[uid]) for uid in sorted(copies)]
