"""The map as its users know it: the landmarks with the operators' edits, which lie over them and never inside."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays.geometry import about_z, assemble, inverse, lengths
from ..errors import EditError
from ..model import tables
from ..model.edits import Edit, combined, without_copies
from ..model.state import MapState
from ..records import Floats
from .applying import bind, edited, heading_of
from .changes import Change
from .listing import Listing
from .pins import hold
from .successors import found_at_its_place, moved_to

_SPARED = 0.25
"""A deletion spares the landmarks within this share of the sensor's range."""
MAX_EDITS = 10_000


class Catalogue:
    """One state of the map, in the frame that it is published in. After a change, make a new one."""

    def __init__(self, state: MapState, poses: Floats, listing: Listing, edits: Sequence[Edit], reach: float) -> None:
        """`poses` are the keyframes', and `edits` are all that are known, with their poses in the map frame."""
        self._state, self.poses, self._reach, self._edits = state, poses, reach, without_copies(edits)
        self._unedited, bindings = bind(listing, self._edits)
        self._bindings = {binding.row: binding for binding in bindings}
        self._edited, self._shown = edited(self._unedited, bindings, reach)
        self.listing = self._edited.taken(np.flatnonzero(self._shown))

    def change(self, change: Change, stamp_ns: int, component: int) -> int:
        """Note a change in the state's edits. Returns the landmark's uid. Raises EditError, and then changes nothing.

        `component` is the one whose frame is the map's.
        """
        if not len(self._state.keyframes):
            raise EditError("the map is empty; landmarks can be added once the robot has odometry")
        row = None if change.id is None else self._row_of(change.id, deleted=change.deleted is False)
        keyframe = -1 if row is None else int(self._unedited.keyframes[row])
        if keyframe >= 0 and self._state.components()[keyframe] != component:
            raise EditError(f"landmark {change.id} is not yet joined to the map, so its place is unknown")
        names = self._edited.landmarks.names
        if owners := [other for other in np.flatnonzero(self._shown) if other != row and change.name in names[other]]:
            raise EditError(f"{change.name!r} is the name of landmark {self._edited.landmarks.ids[owners[0]]} already")
        if row not in self._bindings and len(self._state.edits) >= MAX_EDITS:
            raise EditError(f"the map holds {MAX_EDITS} edited landmarks, which is the limit")
        stamp_ns = max(stamp_ns, self._latest() + 1)
        edit = self._added(change, stamp_ns) if row is None else self._edit_of(row, stamp_ns)
        for other in self._bindings[row].edits if row in self._bindings and change.name is not None else ():
            self._keep(other, stamp_ns, {"name": {"name": ""}}, component)
        self._keep(edit, stamp_ns, self._aspects(change, edit, row), component)
        return edit.uids[0]

    def _latest(self) -> int:
        return max((stamp for edit in self._edits for stamp in edit.stamps.values()), default=0)

    def _row_of(self, number: int, deleted: bool) -> int:
        table = self._edited.landmarks
        owners = [number, *(owner for owner, merged in table.merged_ids.items() if number in merged)]
        rows = np.flatnonzero(np.isin(table.ids, owners))
        rows = rows[self._shown[rows] | np.isin(rows, list(self._bindings))]
        if not len(rows):
            raise EditError(f"there is no landmark {number}")
        row = int(rows[self._shown[rows].argmax()])
        if not (self._shown[row] or deleted):
            raise EditError(f"landmark {number} has been deleted; restore it first")
        if self._unedited.uids[row] < 0:
            raise EditError(f"landmark {number} has long gone, and the map has forgotten it")
        return row

    def _added(self, change: Change, stamp_ns: int) -> Edit:
        state, position = self._state, np.array(change.position, float)
        state.tracks_made += 1
        size, pose = (
            (0.0,) * 3 if change.size is None else tuple(map(float, change.size)),
            assemble(np.eye(3), position),
        )
        uids = (tables.uid_of(stamp_ns, position),)
        return Edit(state.tracks_made - 1, uids, change.label or "", size, -1, pose, {"made": stamp_ns})

    def _edit_of(self, row: int, stamp_ns: int) -> Edit:
        """Return a landmark's edit, or a blank one."""
        if row in self._bindings:
            return combined(self._bindings[row].edits)
        table, uid = self._unedited.landmarks, int(self._unedited.uids[row])
        size, stamps = tuple(table.sizes[row].tolist()), {"made": stamp_ns}
        return Edit(int(table.ids[row]), (uid,), table.labels[row], size, -1, self._pose_of(row), stamps)

    def _pose_of(self, row: int) -> Floats:
        table = self._edited.landmarks
        return assemble(about_z(np.nan_to_num(table.headings[row])), table.positions[row])

    def _aspects(self, change: Change, edit: Edit, row: int | None) -> dict[str, dict[str, Any]]:
        """Return the new fields of each aspect that a change sets."""
        values = {"name": change.name, "label": change.label, "pinned": change.pinned, "deleted": change.deleted}
        aspects: dict[str, dict[str, Any]] = {name: {name: one} for name, one in values.items() if one is not None}
        pose = edit.pose if row is None else self._pose_of(row)
        if change.position is not None or change.heading is not None or change.deleted:
            heading = heading_of(pose) if change.heading is None else change.heading
            pose = assemble(about_z(np.array(heading)), pose[:3, 3] if change.position is None else change.position)
            given = edit.placed or change.position is not None, edit.turned or change.heading is not None
            aspects["place"] = {"pose": pose, "placed": given[0], "turned": given[1]}
        if change.deleted:
            near = lengths(self._edited.landmarks.positions - pose[:3, 3]) < _SPARED * self._reach
            spared = [other for other in np.flatnonzero(near & self._shown).tolist() if other != row]
            aspects["deleted"]["spared"] = tuple(self._edited.uids[spared].tolist())
        return aspects

    def _keep(self, edit: Edit, stamp_ns: int, aspects: dict[str, dict[str, Any]], component: int) -> None:
        """Set some aspects in the state's copy of an edit. Its pose hangs on the nearest keyframe."""
        edits = self._state.edits
        own = next((one for one in edits if one.uids[0] == edit.uids[0]), None)
        values = {name: value for fields in aspects.values() for name, value in fields.items()}
        if own is None or "pose" in values:
            pose = values.get("pose", edit.pose)
            distances = lengths(self.poses[: len(self._state.keyframes), :3, 3] - pose[:3, 3])
            keyframe = int(np.where(self._state.components() == component, distances, np.inf).argmin())
            values |= {"keyframe": keyframe, "pose": inverse(self.poses[keyframe]) @ pose}
        own = own or Edit(edit.id, edit.uids, edit.detected_as, edit.size, 0, edit.pose, {"made": edit.stamps["made"]})
        new = replace(own, uids=edit.uids, stamps=own.stamps | dict.fromkeys(aspects, stamp_ns), **values)
        edits[:] = [*(one for one in edits if one.uids[0] != edit.uids[0]), new]

    def follow_objects(self, component: int) -> bool:
        """Hand each edit on to the landmark that its object has become, if any. Says whether one was handed on."""
        listing, stamp_ns, handed = self._unedited, self._latest() + 1, False
        free = self._shown & ~listing.gone & (listing.landmarks.detections > 0)
        free &= (listing.keyframes < 0) | (self._state.components()[listing.keyframes] == component)
        free[list(self._bindings)] = False
        numbered = np.array([label in listing.unique for label in listing.landmarks.labels], bool)
        for row in sorted({*self._bindings, *np.flatnonzero(numbered & listing.gone & (listing.uids >= 0)).tolist()}):
            edit, aspects = self._edit_of(row, stamp_ns), {}
            if not self._shown[row]:
                continue
            successor = found_at_its_place(listing, edit, row, free, self._reach)
            missed = self._edited.gone[row] and listing.landmarks.detections[row] > 0
            if successor is None and missed and (edit.name or numbered[row]):
                successor = moved_to(listing, row, free, self._reach)
                if successor is not None:
                    aspects["place"] = self._place_after_a_move(edit, successor)
            if successor is not None:
                free[successor], handed = False, True
                uids = (*edit.uids, int(listing.uids[successor]))
                self._keep(replace(edit, uids=uids), stamp_ns, aspects, component)
        return handed

    def _place_after_a_move(self, edit: Edit, row: int) -> dict[str, Any]:
        """The operator's heading stays where the detector gives none."""
        pose, turned = self._pose_of(row), edit.turned and np.isnan(self._unedited.landmarks.headings[row])
        pose[:3, :3] = edit.pose[:3, :3] if turned else pose[:3, :3]
        return {"pose": pose, "placed": False, "turned": bool(turned)}

    def hold_pins(self) -> bool:
        """Anchor the pinned landmarks, and with them the named ones. Says whether an anchor has changed."""
        edits = {row: combined(binding.edits) for row, binding in self._bindings.items() if self._shown[row]}
        rows = np.array([self._unedited.rows.get(uid, -1) for uid in self._state.tracks["uid"].tolist()], int)
        pinned = np.isin(rows, [row for row, edit in edits.items() if edit.pinned])
        named = np.isin(rows, [row for row, edit in edits.items() if edit.name])
        return hold(self._state, pinned, named, self._reach)


def in_map_frame(edits: Sequence[Edit], poses: Floats) -> list[Edit]:
    """Return a state's edits with their poses in the map frame, given its keyframes' poses."""
    return [replace(edit, keyframe=-1, pose=poses[edit.keyframe] @ edit.pose) for edit in edits]
