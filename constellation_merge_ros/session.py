"""One record with all that works on it, and how a run is put aside and taken up again."""

import copy
from collections import deque
from pathlib import Path

import numpy as np

from .closing import LoopCloser
from .config import Config
from .geometry import inverse, lengths
from .mapping.atlas import Atlas
from .mapping.keyframes import motion_between
from .mapping.ledger import Ledger
from .mapping.mapper import Mapper
from .mapping.record import Record
from .mapping.smoother import Frozen
from .records import Break, Floats, Odometry
from .stopwatch import Stopwatch
from .storage.maps import Unfinished, write_map

_RESUME_S = 2.0
"""Odometry continues a saved run if it comes within this time, and from about where the robot was."""
_RESUME_SPEED = 30.0


class Session:
    """With `frozen`, all that the record holds now is a fixed map."""

    def __init__(self, record: Record, config: Config, stopwatch: Stopwatch, frozen: bool = False) -> None:
        record.tracks["open"][:] = False
        record.planar = config.planar and (record.planar or not len(record.keyframes))
        self.record, self.mapper = record, Mapper(record, config)
        self.fixed_map = copy.deepcopy(record) if frozen else None
        self._stopwatch = stopwatch
        sizes = Frozen(len(record.keyframes), len(record.tracks), len(record.observations)) if frozen else Frozen()
        self.atlas = Atlas(record, config.detections.max_range, sizes)
        self.atlas.rebuild()
        self.ledger = Ledger(self.atlas)
        self.closer = LoopCloser(self.atlas, self.ledger, config, stopwatch)
        self.stepped_ns = 0

    @property
    def shown(self) -> Record:
        """The map that is published and saved."""
        return self.fixed_map or self.record

    def map_from_odom(self) -> Floats:
        """The correction to the open run's odometry."""
        keyframes = self.record.keyframes
        return keyframes["pose"][-1] @ inverse(keyframes["odom_from_base"][-1]) if self.mapper.latest else np.eye(4)

    def localized(self) -> bool:
        """The open run is part of the first piece of the map, or there is no map to be found in."""
        return bool(self.record.run_pieces[-1] == 0) if self.mapper.latest else not len(self.record.keyframes)

    def without_own_keyframes(self, sample: Odometry) -> "Session":
        """A session on the fixed map that keeps only where the robot is."""
        map_from_base = self.map_from_odom() @ self.mapper.in_plane(sample.odom_from_base)
        record = copy.deepcopy(self.shown)
        distances = lengths(record.keyframes["pose"][:, :3, 3] - map_from_base[:3, 3])
        distances[record.pieces() != 0] = np.inf
        fresh = Session(record, self.closer.merger.config, self._stopwatch, frozen=True)
        record.hypotheses = self.record.hypotheses
        fresh.mapper.add_odometry(Odometry(sample.stamp_ns, sample.odom_from_base), map_from_base)
        if self.localized() and len(distances):
            record.ties.append((len(record.keyframes) - 1, int(distances.argmin())))
            record.find_pieces()
        return fresh

    def save(self, path: Path, waiting: Unfinished | None) -> None:
        """Write the map, with the open run or else the one that waits to be taken up. Raises MapFileError."""
        if self.fixed_map:
            write_map(path, self.fixed_map, None)
            return
        # The record's own estimates stay as they are, so that saving has no effect on the result.
        poses, positions = self.record.keyframes["pose"], self.record.tracks["position"]
        fresh = self.atlas.estimate()
        kept = poses.copy(), positions.copy()
        poses[:], positions[:] = fresh
        try:
            write_map(path, self.record, self._put_aside() or waiting)
        finally:
            poses[:], positions[:] = kept

    def _put_aside(self) -> Unfinished | None:
        """The state of the open run, if there is one."""
        mapper, tracker = self.mapper, self.mapper.tracker
        if mapper.latest is None:
            return None
        lists = {"ended": mapper.ended, "brief": self.closer.rechecker.brief, "backlog": list(self.closer.backlog)}
        return Unfinished(
            mapper.latest, tracker.odom_from_base, tracker.table, tracker.notes, mapper.held, lists, self.stepped_ns
        )

    def take_up(self, run: Unfinished) -> None:
        """Go on with a run that was put aside."""
        mapper, tracker = self.mapper, self.mapper.tracker
        mapper.latest, mapper.held, mapper.ended = run.latest, run.held, run.lists["ended"]
        tracker.odom_from_base, tracker.table, tracker.notes = run.tracked_from, run.tracks, run.notes
        tracker.serials = max(run.notes, default=-1) + 1
        self.record.tracks["open"][run.tracks["track"][run.tracks["track"] >= 0]] = True
        self.closer.rechecker.brief, self.closer.backlog = run.lists["brief"], deque(run.lists["backlog"])
        self.stepped_ns = run.stepped_ns


def follows(run: Unfinished, sample: Odometry) -> bool:
    """The sample is the next of the same odometry."""
    seconds = (sample.stamp_ns - run.latest.stamp_ns) * 1e-9
    distance, turn = motion_between(run.latest.odom_from_base, sample.odom_from_base)
    near = distance <= 0.1 + min(_RESUME_SPEED * seconds, 5.0) and turn <= 0.5
    return sample.after is Break.NONE and 0.0 <= seconds <= _RESUME_S and near
