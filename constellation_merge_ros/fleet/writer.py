"""Writes a robot's own share. A submap is sent again only when it has changed by enough to matter."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from ..arrays.geometry import inverse
from ..catalogue.listing import Listing
from ..model.edits import Edit
from ..model.state import MapState
from ..records import Floats, Ints
from .shares import SURVEYED, Notes, written
from .submaps import Submap, submap_to_json
from .summary import name_runs, nodes_of, summarised
from .wire import packed

_TOLERANCE, _SETTLED = 0.004, 0.0002
"""As shares of the sensor's range: while the robot drives, and once its map has stopped changing."""


class Writer:
    """Keeps the submaps as they were last sent."""

    def __init__(self, rank: int) -> None:
        self._rank = rank
        self._sent: dict[tuple[int, int], tuple[Submap, bytes]] = {}

    def write(
        self, state: MapState, poses: Floats, listing: Listing, reach: float, notes: Notes, settled: bool
    ) -> tuple[bytes, list[bytes]]:
        """Return the manifest and the parts. `notes` has the matches and the verdicts, and the map gives the rest."""
        name_runs(state)
        nodes, sent, tolerance = nodes_of(state, reach), {}, (_SETTLED if settled else _TOLERANCE) * reach
        for submap in summarised(state, poses, listing, nodes, reach):
            before = self._sent.get(key := (submap.run, int(submap.keyframes[0])))
            same = before is not None and before[0].is_like(submap, tolerance, reach)
            sent[key] = before if before and same else (submap, packed(["submaps", submap_to_json(submap)]))
        self._sent, runs = sent, state.keyframes["run_uid"]
        origins = {int(runs[node]): poses[node] for node in nodes[np.diff(runs[nodes], prepend=0) != 0].tolist()}
        anchors = [(int(state.tracks["uid"][track]), anchor) for track, anchor in sorted(state.anchors.items())]
        edits = [_on_a_node(state, poses, nodes, edit) for edit in state.edits] if len(nodes) else []
        notes = replace(notes, edits=edits, gone=_missed(state, poses, listing, reach), anchors=anchors)
        surveyed = any(not anchor.pin for anchor in state.anchors.values())
        facts = {"rank": SURVEYED if surveyed else self._rank, "planar": state.planar, "reach": reach}
        return written(facts, origins, [data for _, data in sent.values()], notes)


def _on_a_node(state: MapState, poses: Floats, nodes: Ints, edit: Edit) -> tuple[int, Edit]:
    node = nodes[np.abs(nodes - edit.keyframe).argmin()]
    pose = (inverse(poses[node]) @ poses[edit.keyframe] @ edit.pose).round(6)
    return int(state.keyframes["run_uid"][node]), replace(edit, keyframe=int(state.keyframes["id"][node]), pose=pose)


def _missed(state: MapState, poses: Floats, listing: Listing, reach: float) -> list[tuple[int, int]]:
    """Return the uid of each landmark that has gone, with the stamp of the last search for it."""
    rows, judged = np.flatnonzero(listing.gone & (listing.uids >= 0)), np.flatnonzero(state.keyframes["judged"])
    if not len(rows) or not len(judged):
        return []
    near = KDTree(poses[judged, :3, 3]).query_ball_point(listing.landmarks.positions[rows], reach)
    stamps_ns = state.keyframes["stamp_ns"][judged]
    return [(int(listing.uids[row]), int(stamps_ns[own].max(initial=0))) for row, own in zip(rows, near, strict=True)]
