"""The method: track, smooth, and close loops by merging duplicated constellations."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from .config import Config
from .errors import MapFileError, MergeError
from .geometry import inverse
from .history import History
from .mapping.record import Record
from .mapping.smoother import SmootherError
from .mapping.viewing import describe_landmarks
from .records import Break, Floats, Ints, Odometry, Scan
from .session import Session, follows
from .stopwatch import Stopwatch
from .storage.maps import Unfinished, read_map
from .views import Hypothesis, MapView, Progress

_BATCH = 8
"""The smoother takes in new keyframes at each merge step, or once there are this many."""
_LOCALIZING_KEYFRAMES = 400
"""When only localising, the robot's own keyframes are forgotten once there are this many."""


class Engine:
    """Object-level SLAM on plain records. The node and `replay` are shells around it."""

    def __init__(self, config: Config, keep_history: bool = False) -> None:
        self.config = config
        self._history = History() if keep_history else None
        self._stopwatch = Stopwatch()
        self._session = Session(Record(planar=config.planar), config, self._stopwatch)
        self._stamp_ns = self._breaks = self._revision = 0
        self._stepped = (0, 0)
        self._unfinished: Unfinished | None = None
        self._early_hint: tuple[Floats, float, float] | None = None

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], config: Config, keep_history: bool = False, resume: bool = False
    ) -> "Engine":
        """An engine that starts from a saved map. Raises MapFileError.

        Odometry that follows on from the saved run continues it, as does any with `resume`. Other odometry starts
        a new run, which is joined to the map once the evidence suffices.
        """
        record, unfinished = read_map(Path(path))
        try:
            engine = cls._from_record(record, config, keep_history)
        except SmootherError as error:
            raise MapFileError(f"{path} is damaged: its graph cannot be solved") from error
        engine._unfinished = None if config.localization_only else unfinished
        if resume and engine._unfinished:
            engine._take_up(engine._unfinished)
        return engine

    @classmethod
    def _from_record(cls, record: Record, config: Config, keep_history: bool = False) -> "Engine":
        engine = cls(config, keep_history)
        engine._session = Session(record, config, engine._stopwatch, config.localization_only)
        engine._revision = 1
        return engine

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the map, atomically. When only localising, that is the map as it was loaded. Raises MapFileError."""
        self._session.save(Path(path), self._unfinished)

    def add(self, measurement: Odometry | Scan) -> None:
        """Take the next measurement, in order of stamps. A scan that comes before any odometry is ignored."""
        with self._stopwatch("tracking"):
            keyframes = len(self._session.record.keyframes)
            if isinstance(measurement, Odometry):
                self._add_odometry(measurement)
            else:
                self._add_scan(measurement)
        session, self._stamp_ns = self._session, measurement.stamp_ns
        self._revision += len(session.record.keyframes) != keyframes
        if abs(self._stamp_ns - session.stepped_ns) >= self.config.merging.period * 1e9:
            self.update()
        elif session.atlas.smoother.keyframes_behind() >= _BATCH:
            with self._stopwatch("smoothing"):
                session.atlas.smooth()

    def _add_odometry(self, sample: Odometry) -> None:
        if self._unfinished and follows(self._unfinished, sample):
            self._take_up(self._unfinished)
        self._unfinished, session = None, self._session
        self._breaks += sample.after is not Break.NONE
        if session.mapper.latest is None:
            sample = Odometry(sample.stamp_ns, sample.odom_from_base, Break.RESTART)
        if sample.after is not Break.NONE:
            session.closer.merger.map_changed()
            session.atlas.hint = None
        session.mapper.add_odometry(sample)
        if self._early_hint:
            self.hint(*self._early_hint)
        if session.fixed_map and len(session.record.keyframes) - session.atlas.frozen.keyframes > _LOCALIZING_KEYFRAMES:
            self._forget_run(sample)
        if self._history:
            pose = session.mapper.in_plane(sample.odom_from_base)
            self._history.add_pose(sample.stamp_ns, len(self._session.record.keyframes) - 1, pose)

    def _add_scan(self, scan: Scan) -> None:
        if self._unfinished and follows(self._unfinished, Odometry(scan.stamp_ns, scan.odom_from_base)):
            self._take_up(self._unfinished)
        mapper = self._session.mapper
        if mapper.latest is not None:
            serials = mapper.add_scan(scan)
            if self._history:
                self._history.add_scan(scan, serials, mapper.entered)

    def _take_up(self, run: Unfinished) -> None:
        self._session.take_up(run)
        self._unfinished = None
        if self._history:
            self._history.add_tracks(zip(run.tracks["serial"].tolist(), run.tracks["track"].tolist(), strict=True))

    def _forget_run(self, sample: Odometry) -> None:
        session = self._session
        session.atlas.settle()
        if self._history:
            self._history.seal(session.record, session.atlas.frozen.tracks)
        self._session = session.without_own_keyframes(sample)

    def update(self) -> None:
        """Run a merge step now, if anything has changed since the last."""
        session = self._session
        session.stepped_ns = self._stamp_ns
        sizes = len(session.record.keyframes), len(session.record.observations)
        if sizes == self._stepped and not session.mapper.ended and not session.closer.backlog:
            return
        with self._stopwatch("smoothing"):
            session.atlas.smooth()
        with self._stopwatch("merging"):
            if len(session.record.tracks) and session.mapper.latest is not None:
                session.closer.step(session.mapper.ended)
                session.mapper.disown()
        session.mapper.ended, self._stepped = [], sizes
        self._revision += 1

    def finish(self) -> None:
        """End the recording: close the tracks, merge what is left and optimise."""
        session = self._session
        if session.mapper.latest is None:
            return
        session.mapper.close_tracks()
        self.update()
        with self._stopwatch("merging"):
            if self.config.merging.mode != "off":
                session.closer.review(session.atlas.frozen.keyframes)
                session.closer.drain()
        with self._stopwatch("smoothing"):
            session.atlas.polish()
        self._revision += 1

    def hint(self, map_from_base: Floats, position_sigma: float, rotation_sigma: float) -> None:
        """Say roughly where the robot is in the loaded map. It has no effect once the robot is localised."""
        session, latest = self._session, self._session.mapper.latest
        self._early_hint = None if latest else (map_from_base, position_sigma, rotation_sigma)
        if latest is not None and not session.localized():
            motion = map_from_base @ inverse(session.map_from_odom() @ latest.odom_from_base)
            session.atlas.place(session.mapper.in_plane(motion), max(position_sigma, 0.1), max(rotation_sigma, 0.05))
            self._changed_by_hand()

    def accept(self, hypothesis_id: int) -> Hypothesis:
        """Merge a hypothesis, whatever its evidence. Raises MergeError."""
        return self._operate(self._session.ledger.accept, hypothesis_id)

    def reject(self, hypothesis_id: int) -> Hypothesis:
        """Refuse an open hypothesis for good. Raises MergeError."""
        return self._operate(self._session.ledger.reject, hypothesis_id)

    def undo(self, hypothesis_id: int) -> Hypothesis:
        """Take a merge back for good. Raises MergeError."""
        if self._session.fixed_map and hypothesis_id in self._session.fixed_map.merges:
            raise MergeError(f"merge {hypothesis_id} is part of the map, which localization_only leaves unchanged")
        return self._operate(lambda number: self._session.ledger.undo(number, "undone by an operator"), hypothesis_id)

    def _operate(self, action: Callable[[int], Hypothesis], hypothesis_id: int) -> Hypothesis:
        hypothesis = action(hypothesis_id)
        self._session.atlas.polish()
        self._changed_by_hand()
        return hypothesis

    def _changed_by_hand(self) -> None:
        self._session.closer.merger.map_changed()
        self._session.closer.merger.search_again()
        self._stepped, self._revision = (0, 0), self._revision + 1

    def reconfigure(self, config: Config) -> None:
        """Take new values of the parameters that may change while running."""
        if config.merging.mode != "off" and self.config.merging.mode != config.merging.mode:
            self._session.closer.review(self._session.atlas.frozen.keyframes)
        self.config = self._session.closer.merger.config = config

    def progress(self) -> Progress:
        """The small part of the state."""
        session, record = self._session, self._session.record
        landmark_of = session.shown.tracks["landmark"]
        landmarks = int((landmark_of == np.arange(len(landmark_of))).sum())
        return Progress(
            stamp_ns=self._stamp_ns,
            map_from_odom=session.map_from_odom(),
            odometry_breaks=self._breaks,
            revision=self._revision,
            keyframes=len(record.keyframes),
            landmarks=landmarks,
            merges=int((landmark_of >= 0).sum()) - landmarks,
            constellation_merges=sum(merge.closure for merge in record.merges.values()),
            localized=session.localized(),
            searches_cut_short=session.closer.merger.searches_cut_short,
            recoveries=session.atlas.recoveries,
            seconds=dict(self._stopwatch.seconds),
        )

    def view(self) -> MapView:
        """The whole map."""
        session, record = self._session, self._session.record
        poses, positions = session.atlas.estimate()
        shown = len(session.shown.tracks)
        landmarks = describe_landmarks(record, positions, session.atlas.scene(), session.closer.merger.marginals, shown)
        stamps, runs = record.keyframes["stamp_ns"].copy(), record.keyframes["run"].copy()
        return MapView(self.progress(), landmarks, stamps, poses, runs, tuple(session.ledger.recent.values()))

    def decisions(self) -> list[Hypothesis]:
        """Every merge in force."""
        return [merge.hypothesis for merge in self._session.record.merges.values()]

    def trajectory(self) -> tuple[Ints, Floats]:
        """The stamp and map_from_base of each odometry sample. Needs `keep_history`."""
        return self._kept_history().trajectory(self._session.record)

    def associations(self) -> Ints:
        """(n, 4): stamp_ns, index, track and landmark of each detection in the map. Needs `keep_history`."""
        return self._kept_history().associations(self._session.record, len(self._session.shown.tracks))

    def _kept_history(self) -> History:
        if self._history is None:
            raise RuntimeError("this engine was made without keep_history=True")
        return self._history
