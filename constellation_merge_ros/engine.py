"""The method: track, smooth, and close loops by merging duplicated constellations."""

from pathlib import Path

import numpy as np

from .closing import LoopCloser
from .config import Config
from .geometry import inverse
from .history import History
from .mapping.atlas import Atlas
from .mapping.ledger import Ledger
from .mapping.mapper import Mapper
from .mapping.record import Record
from .mapping.smoother import Frozen
from .mapping.viewing import describe_landmarks
from .records import Break, Floats, Ints, Odometry, Scan
from .stopwatch import Stopwatch
from .views import Hypothesis, MapView, Progress


_BATCH = 8
"""The smoother takes in new keyframes at each merge step, or once there are this many."""


class Engine:
    """Object-level SLAM on plain records. The node and `replay` are shells around it."""

    def __init__(self, config: Config, keep_history: bool = False) -> None:
        self.config = config
        self._history = History() if keep_history else None
        self._stopwatch = Stopwatch()
        self._stamp_ns = self._stepped_ns = self._breaks = self._revision = 0
        self._stepped = (0, 0, 0)
        self._adopt(Record(planar=config.planar), Frozen())

    def _adopt(self, record: Record, frozen: Frozen) -> None:
        self._record, self._mapper = record, Mapper(record, self.config)
        self._atlas = Atlas(record, self.config.detections.max_range, frozen)
        self._ledger = Ledger(self._atlas)
        self._closer = LoopCloser(self._atlas, self._ledger, self.config, self._stopwatch)

    def add(self, measurement: Odometry | Scan) -> None:
        """Take the next measurement, in order of stamps."""
        keyframes = len(self._record.keyframes)
        with self._stopwatch("tracking"):
            if isinstance(measurement, Odometry):
                self._add_odometry(measurement)
            elif self._mapper.latest is not None:
                serials = self._mapper.add_scan(measurement)
                if self._history:
                    self._history.add_scan(measurement, serials, self._mapper.entered)
        self._stamp_ns = measurement.stamp_ns
        if len(self._record.keyframes) > keyframes:
            self._revision += 1
        if self._atlas.smoother.keyframes_behind() >= _BATCH:
            with self._stopwatch("smoothing"):
                self._atlas.smooth()
        if abs(self._stamp_ns - self._stepped_ns) >= self.config.merging.period * 1e9:
            self.update()

    def _add_odometry(self, sample: Odometry) -> None:
        self._breaks += sample.after is not Break.NONE
        if self._mapper.latest is None or sample.after is not Break.NONE:
            self._closer.merger.map_changed()
        self._mapper.add_odometry(sample)
        if self._history:
            pose = self._mapper.in_plane(sample.odom_from_base)
            self._history.add_pose(sample.stamp_ns, len(self._record.keyframes) - 1, pose)

    def update(self) -> None:
        """Run a merge step now, if anything has changed since the last."""
        self._stepped_ns = self._stamp_ns
        state = len(self._record.keyframes), len(self._record.observations), len(self._mapper.ended)
        if state == self._stepped and not self._closer.backlog:
            return
        self._revision += 1
        with self._stopwatch("smoothing"):
            self._atlas.smooth()
        with self._stopwatch("merging"):
            if len(self._record.tracks):
                self._closer.step(self._mapper.ended, self._mapper.moved)
        self._mapper.ended, self._mapper.moved = [], []
        self._stepped = (*state[:2], 0)

    def finish(self) -> None:
        """End the recording: close the tracks, merge what is left and optimise."""
        if not len(self._record.keyframes):
            return
        self._mapper.close_tracks()
        self.update()
        with self._stopwatch("merging"):
            self._closer.drain()
        with self._stopwatch("smoothing"):
            self._atlas.settle()
        self._revision += 1

    def accept(self, hypothesis_id: int) -> Hypothesis:
        return self._ledger.accept(hypothesis_id)

    def reject(self, hypothesis_id: int) -> Hypothesis:
        return self._ledger.reject(hypothesis_id)

    def undo(self, hypothesis_id: int) -> Hypothesis:
        return self._ledger.undo(hypothesis_id, "undone by an operator")

    def reconfigure(self, config: Config) -> None:
        """Take new values of the parameters that may change while running."""
        self.config = self._closer.merger.config = config

    def progress(self) -> Progress:
        """The small part of the state."""
        record = self._record
        keyframes, landmark_of = record.keyframes, record.tracks["landmark"]
        merges = sum(map(len, record.members.values())) - len(record.members)
        return Progress(
            stamp_ns=self._stamp_ns,
            map_from_odom=keyframes["pose"][-1] @ inverse(keyframes["odom_from_base"][-1])
            if len(keyframes)
            else np.eye(4),
            odometry_breaks=self._breaks,
            revision=self._revision,
            keyframes=len(keyframes),
            landmarks=int((landmark_of >= 0).sum()) - merges,
            merges=merges,
            constellation_merges=sum(merge.closure for merge in record.merges.values()),
            localized=not len(keyframes) or bool(record.run_pieces[-1] == 0),
            searches_cut_short=self._closer.merger.searches_cut_short,
            recoveries=self._atlas.recoveries,
            seconds=dict(self._stopwatch.seconds),
        )

    def view(self) -> MapView:
        """The whole map."""
        record = self._record
        poses, positions = self._atlas.estimate()
        landmarks = describe_landmarks(
            record, positions, self._atlas.scene(), self._closer.merger.marginals, len(record.tracks)
        )
        stamps, runs = record.keyframes["stamp_ns"].copy(), record.keyframes["run"].copy()
        return MapView(self.progress(), landmarks, stamps, poses, runs, tuple(self._ledger.recent.values()))

    def decisions(self) -> list[Hypothesis]:
        """Every merge in force."""
        return [merge.hypothesis for merge in self._record.merges.values()]

    def trajectory(self) -> tuple[Ints, Floats]:
        """The stamp and map_from_base of each odometry sample. Needs `keep_history`."""
        return self._history.trajectory(self._record)

    def associations(self) -> Ints:
        """(n, 4): stamp_ns, index, track and landmark of each detection in the map. Needs `keep_history`."""
        return self._history.associations(self._record)
