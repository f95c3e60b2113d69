"""What a replay reports at its end: every pose and every detection. A live engine keeps none of this."""

from collections.abc import Iterable

import numpy as np

from ..arrays.geometry import interpolate, inverse
from ..arrays.table import Table
from ..mapping.state import POSE, MapState
from ..records import Floats, Ints, Scan


class History:
    """Poses by their keyframe and detections by their track, so that both follow later corrections."""

    def __init__(self) -> None:
        self._poses = Table(stamp_ns=np.int64, keyframe=np.int64, odom_from_base=POSE)
        self._detections = Table(stamp_ns=np.int64, index=np.int64, serial=np.int64)
        self._tracks: dict[int, int] = {}
        self._sealed: list[tuple[Ints, Floats, Ints]] = []
        self._sealed_tracks = 0

    def add_pose(self, stamp_ns: int, keyframe: int, odom_from_base: Floats) -> None:
        """Note a pose that follows a keyframe."""
        self._poses.append(stamp_ns=stamp_ns, keyframe=keyframe, odom_from_base=odom_from_base)

    def carried(self, stamp_ns: int, keyframe: int) -> None:
        """The poses since a stamp belong to the run that begins with this keyframe."""
        earlier = np.flatnonzero(self._poses["stamp_ns"] <= stamp_ns).max(initial=-1)
        self._poses["keyframe"][earlier + 1 :] = keyframe

    def add_scan(self, scan: Scan, serials: Ints) -> None:
        """Note each detection's track."""
        stamp_ns = scan.stamp_ns if scan.header_stamp_ns is None else scan.header_stamp_ns
        self._detections.append(len(serials), stamp_ns=stamp_ns, index=scan.indices, serial=serials)

    def add_tracks(self, tracks: Iterable[tuple[int, int]]) -> None:
        """Note the track number of each of these serial numbers."""
        self._tracks.update(tracks)

    def seal(self, state: MapState, frozen_tracks: int) -> None:
        """Fix all that was noted so far, because the state is about to forget it."""
        self._sealed.append((*self._trajectory(state), self._associations(state, frozen_tracks)))
        self._sealed_tracks += len(state.tracks) - frozen_tracks
        self._poses.keep(np.zeros(len(self._poses), bool))
        self._detections.keep(np.zeros(len(self._detections), bool))
        self._tracks.clear()

    def trajectory(self, state: MapState) -> tuple[Ints, Floats]:
        """The stamp and map_from_base of each pose."""
        parts = [*self._sealed, self._trajectory(state)]
        return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])

    def associations(self, state: MapState, below: int) -> Ints:
        """(n, 4): the stamp, index, track and landmark of each detection whose landmark is below a bound."""
        return np.concatenate([*(part[2] for part in self._sealed), self._associations(state, below)])

    def _trajectory(self, state: MapState) -> tuple[Ints, Floats]:
        stamps, before = self._poses["stamp_ns"].copy(), self._poses["keyframe"]
        if not len(stamps):
            return stamps, np.zeros((0, 4, 4))
        keyframes, odometry = state.keyframes, self._poses["odom_from_base"]
        after = np.minimum(before + 1, len(keyframes) - 1)
        after = np.where(keyframes["run"][after] == keyframes["run"][before], after, before)
        ends = [inverse(keyframes["odom_from_base"][end]) @ odometry for end in (before, after)]
        away = [np.linalg.norm(end - np.eye(4), axis=(1, 2)) for end in ends]
        share = away[0] / np.maximum(away[0] + away[1], 1e-12)
        return stamps, interpolate(keyframes["pose"][before] @ ends[0], keyframes["pose"][after] @ ends[1], share)

    def _associations(self, state: MapState, below: int) -> Ints:
        tracks = np.array([self._tracks.get(serial, -1) for serial in self._detections["serial"].tolist()], int)
        landmarks = np.append(state.shown_landmarks(), -1)[tracks]
        rows = [self._detections["stamp_ns"], self._detections["index"], tracks + self._sealed_tracks, landmarks]
        return np.column_stack(rows)[(landmarks >= 0) & (landmarks < below)]
