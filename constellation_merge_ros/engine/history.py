"""What a replay reports at its end: every pose and every detection. A live engine keeps none of this."""

from collections.abc import Iterable, Sequence

import numpy as np

from ..arrays.geometry import interpolate, inverse
from ..arrays.table import Table
from ..forgetting import Forgotten
from ..model.state import MapState
from ..model.tables import POSE
from ..records import Floats, Ints, Scan

_BATCH = 4096
"""This many poses are computed at once, which bounds the memory that it takes."""


class History:
    """Keeps poses by their keyframe and detections by their track, so that both follow later corrections."""

    def __init__(self) -> None:
        self._poses = Table(stamp_ns=np.int64, keyframe=np.int64, odom_from_base=POSE, lodged=bool)
        """A pose is `lodged` if its keyframes were forgotten. It is then kept relative to one nearby that stays."""
        self._detections = Table(stamp_ns=np.int64, index=np.int64, serial=np.int64)
        self._tracks = Table(serial=np.int64, id=np.int64, heir=np.int64, landmark=np.int64)
        """`heir` is the id of the track that stands for it. Where that is -1, it ended in `landmark`, or in none."""
        self._sealed: list[tuple[Ints, Floats, Ints]] = []
        self._sealed_tracks = 0

    def add_pose(self, stamp_ns: int, keyframe: int, odom_from_base: Floats) -> None:
        """Note a pose that follows the keyframe of this id."""
        self._poses.append(stamp_ns=stamp_ns, keyframe=keyframe, odom_from_base=odom_from_base)

    def carried(self, stamp_ns: int, keyframe: int) -> None:
        """Assign the poses after a stamp to the run that begins with this keyframe, because the robot was moved."""
        earlier = np.flatnonzero(self._poses["stamp_ns"] <= stamp_ns).max(initial=-1)
        later = self._poses["keyframe"][earlier + 1 :]
        later[:] = np.maximum(later, keyframe)

    def add_scan(self, scan: Scan, serials: Ints) -> None:
        """Note each detection's track."""
        stamp_ns = scan.stamp_ns if scan.header_stamp_ns is None else scan.header_stamp_ns
        self._detections.append(len(serials), stamp_ns=stamp_ns, index=scan.indices, serial=serials)

    def add_tracks(self, tracks: Iterable[Sequence[int]]) -> None:
        """Note the id of each of these serial numbers."""
        for serial, number in tracks:
            self._tracks.append(serial=serial, id=number, heir=number)

    def forget(self, forgotten: Forgotten, ids: Ints) -> None:
        """Move what refers to forgotten keyframes and tracks over to ones that stay. `ids` are as they were before."""
        state, kept, poses, keyframes = (
            forgotten.before,
            forgotten.choice.keyframes,
            self._poses,
            forgotten.before.keyframes,
        )
        own = keyframes.rows(poses["keyframe"])
        rows = np.flatnonzero(~kept[own] | ~(poses["lodged"] | np.append(kept[1:], True)[own]))
        hosts = forgotten.choice.hosts[own[rows]]
        odom_from_map = keyframes["odom_from_base"][hosts] @ inverse(keyframes["pose"][hosts])
        poses["odom_from_base"][rows] = odom_from_map @ self._in_map(state, keyframes["pose"], rows)
        poses["keyframe"][rows], poses["lodged"][rows] = keyframes["id"][hosts], True
        heirs = self._tracks["heir"]
        self._tracks["landmark"][heirs >= 0] = ids[state.tracks.rows(heirs[heirs >= 0])]
        heirs[heirs >= 0] = np.append(state.tracks["id"], -1)[forgotten.heirs[state.tracks.rows(heirs[heirs >= 0])]]

    def seal(self, state: MapState, poses: Floats, ids: Ints, frozen_tracks: int) -> None:
        """Fix all that was noted so far, because the state is about to start afresh."""
        self._sealed.append((*self._trajectory(state, poses), self._associations(state, ids)))
        self._sealed_tracks += len(state.tracks) - frozen_tracks
        for table in (self._poses, self._detections, self._tracks):
            table.keep(np.zeros(len(table), bool))

    def trajectory(self, state: MapState, poses: Floats) -> tuple[Ints, Floats]:
        """Return the stamp and map_from_base of each pose, given those of the keyframes."""
        if not self._sealed:
            return self._trajectory(state, poses)
        parts = [*self._sealed, self._trajectory(state, poses)]
        return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])

    def associations(self, state: MapState, ids: Ints) -> Ints:
        """Return (n, 4) each detection's stamp, index, track and landmark, given each track's landmark's id or -1."""
        return np.concatenate([*(part[2] for part in self._sealed), self._associations(state, ids)])

    def _trajectory(self, state: MapState, poses: Floats) -> tuple[Ints, Floats]:
        return self._poses["stamp_ns"].copy(), self._in_map(state, poses, np.arange(len(self._poses)))

    def _in_map(self, state: MapState, keyframe_poses: Floats, rows: Ints) -> Floats:
        poses = np.zeros((len(rows), 4, 4))
        for start in range(0, len(rows), _BATCH):
            poses[start : start + _BATCH] = self._interpolated(state, keyframe_poses, rows[start : start + _BATCH])
        return poses

    def _interpolated(self, state: MapState, poses: Floats, rows: Ints) -> Floats:
        keyframes, odometry = state.keyframes, self._poses["odom_from_base"][rows]
        before = keyframes.rows(self._poses["keyframe"][rows])
        after = np.minimum(before + 1, len(keyframes) - 1)
        between = (keyframes["run"][after] == keyframes["run"][before]) & ~self._poses["lodged"][rows]
        after = np.where(between, after, before)
        ends = [inverse(keyframes["odom_from_base"][end]) @ odometry for end in (before, after)]
        away = [np.linalg.norm(end - np.eye(4), axis=(1, 2)) for end in ends]
        share = away[0] / np.maximum(away[0] + away[1], 1e-12)
        return interpolate(poses[before] @ ends[0], poses[after] @ ends[1], share)

    def _associations(self, state: MapState, ids: Ints) -> Ints:
        serials, heirs = self._detections["serial"], self._tracks["heir"]
        landmarks = np.where(heirs >= 0, np.append(ids, -1)[state.tracks.rows(heirs)], self._tracks["landmark"])
        places = np.full(max(serials.max(initial=0), self._tracks["serial"].max(initial=0)) + 2, -1)
        places[self._tracks["serial"][landmarks >= 0]] = np.flatnonzero(landmarks >= 0)
        used = places[serials] >= 0
        own = places[serials[used]]
        stamps, indices = self._detections["stamp_ns"][used], self._detections["index"][used]
        return np.column_stack([stamps, indices, self._tracks["id"][own] + self._sealed_tracks, landmarks[own]])
