"""A fleet's frame: the common map as it was last solved, with what the robot has mapped since."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..arrays.geometry import inverse, lengths
from ..catalogue.listing import Listing
from ..frames import Frame
from ..frames.carrying import carried
from ..model.edits import Edit
from ..model.state import MapState
from ..records import Floats, Ints
from ..slam import Slam
from ..views import Hypothesis, Peer, Status
from .common import CommonMap
from .matches import FLEET_IDS, fleet_id


class FleetFrame(Frame):
    """While the robot is alone it has its own frame, but already the fleet's ids."""

    is_own = False

    def __init__(self, decide: Callable[[int, Status], Hypothesis]) -> None:
        self._decide = decide
        self.common: CommonMap | None = None
        self.published: tuple[Hypothesis, ...] = ()
        self._keyframes: Ints = np.zeros(0, int)
        self._poses: Floats = np.zeros((0, 4, 4))
        self._run_starts: Ints = np.zeros(0, int)
        """Of the robot's own nodes in that map: their ids, their poses, and the ids at which their runs began."""
        self._host: tuple[object, tuple[int, int] | None] = None, None
        """The node that the robot's pose hangs on, with its keyframe."""

    def take(self, common: CommonMap | None, state: MapState) -> None:
        """Publish in this common map from now on. `state` is the one that the robot's share was made of."""
        self.common, keyframes, poses = common, state.keyframes, common.poses if common else {}
        keys = list(zip(keyframes["run_uid"].tolist(), keyframes["id"].tolist(), strict=True))
        rows = np.array([row for row, key in enumerate(keys) if key in poses], int)
        self._keyframes, self._run_starts = keyframes["id"][rows], _run_starts(state, rows)
        self._poses, self._host = np.array([poses[keys[row]] for row in rows]).reshape(-1, 4, 4), (None, None)

    def _nodes(self, state: MapState) -> tuple[Ints, Ints]:
        """Return the nodes that still hold, and their keyframes. Others were forgotten since, or cut from their run."""
        rows = np.minimum(state.keyframes.rows(self._keyframes), len(state.keyframes) - 1)
        held = np.flatnonzero(
            (state.keyframes["id"][rows] == self._keyframes) & (_run_starts(state, rows) == self._run_starts)
        )
        return held, rows[held]

    def poses(self, state: MapState, own: Floats) -> Floats:
        if not len(self._keyframes):
            return own
        nodes, rows = self._nodes(state)
        return carried(state, own, rows, self._poses[nodes] @ inverse(own[rows]))

    def map_from_odom(self, slam: Slam, own: Floats) -> Floats:
        if not len(self._keyframes):
            return own
        state, poses = slam.state, slam.state.keyframes["pose"]
        if self._host[0] != (stage := (slam, state.revision)):
            nodes, rows = self._nodes(state)
            near = np.flatnonzero(state.components()[rows] == state.run_components[-1])
            if len(near) and state.keyframes["run"][rows[near[-1]]] != state.keyframes["run"][-1]:
                near = near[np.argsort(-lengths(poses[rows[near], :3, 3] - poses[-1, :3, 3]))]
            self._host = stage, (int(nodes[near[-1]]), int(rows[near[-1]])) if len(near) else None
        if (host := self._host[1]) is None:
            return own
        return self._poses[host[0]] @ inverse(poses[host[1]]) @ own

    def listing(self, own: Listing, own_poses: Floats, poses: Floats) -> Listing:
        own = _with_fleet_ids(super().listing(own, own_poses, poses))
        if self.common is None:
            return own
        common, rows = self.common.listing, np.full(len(own), -1)
        for uid, row in own.rows.items():
            if uid in common.rows and (rows[row] < 0 or uid == own.uids[row]):
                rows[row] = common.rows[uid]
        keyframes = common.keyframes.copy()
        keyframes[rows[rows >= 0]] = own.keyframes[rows >= 0]
        known = {uid: int(rows[row]) for uid, row in own.rows.items() if rows[row] >= 0} | common.rows
        new = own.taken(np.flatnonzero(rows < 0))
        new = replace(new, spans=np.column_stack([new.landmarks.first_seen_ns, new.landmarks.last_seen_ns]))
        return replace(common, rows=known, keyframes=keyframes).followed_by(new)

    def edits(self, state: MapState, poses: Floats) -> list[Edit]:
        edits = super().edits(state, poses) + (self.common.edits if self.common else [])
        return [replace(edit, id=fleet_id(edit.uids[0])) for edit in edits]

    def has_edits(self, state: MapState) -> bool:
        return bool(state.edits or (self.common and self.common.edits))

    def track_id(self, uid: int, own_id: int) -> int:
        return fleet_id(uid)

    def hypotheses(self) -> tuple[Hypothesis, ...]:
        return self.published

    def decide(self, number: int, status: Status) -> Hypothesis | None:
        return self._decide(number, status) if number >= FLEET_IDS else None

    def peers(self) -> tuple[Peer, ...]:
        return self.common.peers if self.common else ()


def _run_starts(state: MapState, rows: Ints) -> Ints:
    runs = state.keyframes["run"]
    return state.keyframes["id"][runs.searchsorted(runs[rows])]


def _with_fleet_ids(own: Listing) -> Listing:
    """Those that the map has forgotten have no uid, and keep their own ids."""
    table, merged = own.landmarks, dict[int, tuple[int, ...]]()
    ids = np.where(own.uids >= 0, [fleet_id(uid) for uid in own.uids.tolist()], table.ids).astype(np.int64)
    for uid, row in own.rows.items():
        if uid != own.uids[row]:
            merged[int(ids[row])] = (*merged.get(int(ids[row]), ()), fleet_id(uid))
    renamed = dict(zip(table.ids.tolist(), ids.tolist(), strict=True))
    forgotten = {renamed[number]: count for number, count in table.forgotten_tracks.items()}
    return replace(own, landmarks=replace(table, ids=ids, merged_ids=merged, forgotten_tracks=forgotten))
