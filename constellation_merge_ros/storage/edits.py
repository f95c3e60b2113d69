"""Edits to and from JSON, for saved maps and for a fleet's messages."""

from typing import Any

from ..catalogue.changes import is_plain
from ..model.edits import ASPECTS, Edit
from .checks import are_poses, numbers, require


def edit_to_json(edit: Edit) -> dict[str, Any]:
    """Return its fields by name."""
    return vars(edit) | {"pose": edit.pose.tolist()}


def edit_from_json(entry: dict[str, Any]) -> Edit:
    """Raises KeyError, TypeError or ValueError."""
    edit = Edit(
        id=int(entry["id"]),
        uids=tuple(map(int, entry["uids"])),
        detected_as=str(entry["detected_as"]),
        size=tuple(numbers(entry["size"], (3,)).tolist()),
        keyframe=int(entry["keyframe"]),
        pose=numbers(entry["pose"], (4, 4)),
        stamps={
            name: int(entry["stamps"][name]) for name in ("made", *ASPECTS) if name == "made" or name in entry["stamps"]
        },
        name=str(entry["name"]),
        label=str(entry["label"]),
        placed=bool(entry["placed"]),
        turned=bool(entry["turned"]),
        pinned=bool(entry["pinned"]),
        deleted=bool(entry["deleted"]),
        spared=tuple(map(int, entry["spared"])),
    )
    whole = all(0 <= number < 1 << 63 for number in (edit.id, *edit.uids, *edit.stamps.values())) and bool(edit.uids)
    require(whole and are_poses(edit.pose) and is_plain(edit.name) and is_plain(edit.label), "an edit is impossible")
    return edit
