"""The engine: the public face of the method, with loading, saving, history and the operator's requests."""

import copy
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..arrays.geometry import inverse
from ..backend.estimator import AbandonedError
from ..backend.uncertainty import PoseUncertainty
from ..calibration.description import describe_robot
from ..calibration.findings import findings, map_findings, unused_by_cause
from ..config import Config
from ..errors import MergeError, ParameterError
from ..forgetting.pruning import heirs
from ..model.bias import TERMS
from ..model.state import MapState
from ..records import Break, Floats, Ints, Odometry, Scan
from ..slam import Method
from ..storage.maps import Unfinished, read_map, write_map
from ..views import Fault, Fit, Hypothesis, Learnt, MapView, Progress
from . import localization
from .history import History
from .stopwatch import Stopwatch
from .viewing import describe_fit, describe_landmarks, published, repeated_markers, unbroken_drives


class Engine:
    """Object-level SLAM on plain records. The node and `replay` are shells around it."""

    def __init__(self, config: Config, keep_history: bool = False) -> None:
        self.config = config
        self._history = History() if keep_history else None
        self._stopwatch = Stopwatch()
        self._method = Method(MapState(), config, self._stopwatch)
        self._fixed_map: MapState | None = None
        self._stamp_ns = self._breaks = self._revision = self._detections = 0
        self._unfinished: Unfinished | None = None
        self._uncertainty = -1, PoseUncertainty()
        self._learnt: tuple[object, tuple[Fault, ...], tuple[Learnt, ...]] = None, (), ()
        self._early_hint: tuple[Floats, float, float] | None = None

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], config: Config, keep_history: bool = False, resume: bool = False
    ) -> "Engine":
        """An engine that starts from a saved map. Raises MapFileError, or ParameterError.

        Odometry that follows on from the saved run continues it, as does any with `resume`. Other odometry starts
        a new run, which is joined to the map once the evidence suffices.
        """
        state, unfinished = read_map(Path(path))
        if config.localization_only and config.landmarks_file and len(state.tracks) and not state.anchors:
            raise ParameterError(
                f"{path} was made without a survey, so landmarks_file cannot be combined with localization_only, "
                "which leaves the map in its own frame; drop landmarks_file, or first extend and save the map with it"
            )
        engine = cls._from_state(state, config, keep_history)
        engine._unfinished = None if config.localization_only else unfinished
        if resume and engine._unfinished:
            engine._take_up(engine._unfinished)
        return engine

    @classmethod
    def _from_state(cls, state: MapState, config: Config, keep_history: bool = False) -> "Engine":
        engine = cls(config, keep_history)
        engine._fixed_map = copy.deepcopy(state) if config.localization_only else None
        engine._method = Method(state, config, engine._stopwatch, config.localization_only)
        engine._revision = 1
        return engine

    def start_tuned(self, earlier: "Engine") -> None:
        """Before the first input, take over the noise and reach that an earlier pass over the same input learnt."""
        state = self._method.state
        state.tuning = earlier._method.tuner.for_second_pass(len(state.keyframes))
        self._method = Method(state, self.config, self._stopwatch, bool(self._fixed_map))

    def is_rehearsed(self) -> bool:
        """The noise has been measured on enough of the drive to tell whether a second pass is worth while."""
        return self._method.tuner.rehearsed

    def tuned_config(self) -> Config:
        """The parameters in force: those given, with what has been learnt in their place."""
        return self._method.config

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the map, atomically. When only localising, that is the map as it was loaded. Raises MapFileError."""
        if self._fixed_map:
            return write_map(Path(path), self._fixed_map, None)
        method = self._method
        return write_map(Path(path), method.state, method.saved() or self._unfinished, method.estimator.estimate())

    def add(self, measurement: Odometry | Scan) -> None:
        """Take the next measurement, in order of stamps. A scan that comes before any odometry is ignored."""
        with self._stopwatch("tracking"):
            keyframes = len(self._method.state.keyframes)
            if self._unfinished and self._unfinished.run.continues_with(measurement):
                self._take_up(self._unfinished)
            if isinstance(measurement, Odometry):
                self._add_odometry(measurement)
            elif self._method.mapper.latest is not None:
                self._add_scan(measurement)
        method, self._stamp_ns = self._method, measurement.stamp_ns
        self._note_tracks()
        self._revision += len(method.state.keyframes) != keyframes
        if method.is_due(self._stamp_ns):
            self.update()
        else:
            with self._stopwatch("smoothing"):
                method.estimator.keep_up()

    def _add_odometry(self, sample: Odometry) -> None:
        self._unfinished, method = None, self._method
        self._breaks += sample.after is not Break.NONE
        method.add_odometry(sample if method.mapper.latest else replace(sample, after=Break.RESTART))
        if self._early_hint:
            self.hint(*self._early_hint)
        if self._fixed_map and len(method.state.keyframes) - method.frozen.keyframes > localization.MAX_KEYFRAMES:
            method.estimator.settle()
            if self._history:
                self._history.seal(method.state, method.frozen.tracks)
            method = self._method = localization.started_afresh(
                method, self._fixed_map, sample, self.config, self._stopwatch
            )
        if self._history:
            pose = method.mapper.believed(sample)
            self._history.add_pose(sample.stamp_ns, len(method.state.keyframes) - 1, pose)

    def _add_scan(self, scan: Scan) -> None:
        mapper = self._method.mapper
        self._detections += len(scan.points)
        carries, serials = mapper.carries, self._method.add_scan(scan)
        if self._history:
            self._history.add_scan(scan, serials)
            if mapper.carries != carries:
                self._history.carried(mapper.carried_ns, len(mapper.state.keyframes) - 1)

    def _note_tracks(self) -> None:
        if self._history:
            self._history.add_tracks(self._method.state, self._method.mapper.recorder.entered)
        self._method.mapper.recorder.entered.clear()

    def _take_up(self, unfinished: Unfinished) -> None:
        self._method.restore(unfinished)
        self._unfinished, tracks = None, unfinished.run.tracks.table
        if self._history:
            entered = np.column_stack([tracks["serial"], tracks["track"]])[tracks["track"] >= 0]
            self._history.add_tracks(self._method.state, entered.tolist())

    def update(self) -> None:
        """Run a merge step now, if anything has changed since the last."""
        method = self._method
        self._revision += method.step(self._stamp_ns)
        if choice := method.spare():
            heir_of = heirs(method.state, choice.tracks)
            if (whole := method.forget(choice, heir_of)) and self._history:
                self._history.forget(whole, choice, heir_of)
            self._revision += 1

    def finish(self) -> None:
        """End the recording: close the tracks, merge what is left and optimise."""
        method = self._method
        if method.mapper.latest is None:
            return
        method.mapper.close_tracks()
        self._note_tracks()
        self.update()
        if method.estimator.diverged:
            method.estimator.rebuild()
        with self._stopwatch("merging"), method.estimator.attempt():
            if self.config.merging.mode != "off":
                method.review()
        with self._stopwatch("smoothing"):
            method.tune(apply=False)
            method.calibrate()
            method.estimator.polish()
        method.note_absences(ended=True)
        self._revision += 1

    def hint(self, map_from_base: Floats, position_sigma: float, rotation_sigma: float) -> None:
        """Say roughly where the robot is in the loaded map. It has no effect once the robot is localised."""
        method, mapper = self._method, self._method.mapper
        self._early_hint = None if mapper.latest else (map_from_base, position_sigma, rotation_sigma)
        if mapper.latest is not None and not mapper.localized():
            motion = map_from_base @ inverse(mapper.map_from_odom() @ mapper.latest.odom_from_base)
            method.estimator.place(mapper.in_plane(motion), (max(position_sigma, 0.1), max(rotation_sigma, 0.05)))
            self._changed_by_hand()

    def accept(self, hypothesis_id: int) -> Hypothesis:
        """Merge a hypothesis, whatever its evidence. Raises MergeError."""
        return self._operate(self._method.hypotheses.accept, hypothesis_id)

    def reject(self, hypothesis_id: int) -> Hypothesis:
        """Refuse an open hypothesis for good. Raises MergeError."""
        return self._operate(self._method.hypotheses.reject, hypothesis_id)

    def undo(self, hypothesis_id: int) -> Hypothesis:
        """Take a merge back for good. Raises MergeError."""
        if self._fixed_map and hypothesis_id in self._fixed_map.merges:
            raise MergeError(f"merge {hypothesis_id} is part of the map, which localization_only leaves unchanged")
        return self._operate(self._method.hypotheses.undo, hypothesis_id)

    def _operate(self, action: Callable[[int], Hypothesis], hypothesis_id: int) -> Hypothesis:
        try:
            with self._method.estimator.atomic():
                hypothesis = action(hypothesis_id)
                self._method.estimator.polish()
        except AbandonedError as error:
            raise MergeError(f"the solve for hypothesis {hypothesis_id} failed, and the map is unchanged") from error
        self._changed_by_hand()
        return published(self._method.state, hypothesis)

    def _changed_by_hand(self) -> None:
        self._method.changed_by_hand()
        self._revision += 1

    def reconfigure(self, config: Config) -> None:
        """Take new values of the parameters that may change while running."""
        self._method.reconfigure(config)
        self.config = config

    def progress(self) -> Progress:
        """The small part of the state."""
        method, state = self._method, self._method.state
        landmarks, merges = self._shown().count_landmarks()
        if self._learnt[0] != (stage := (method, method.lessons, len(method.mapper.conventions.wrong))):
            faults = findings(state.bias, method.mapper.conventions.wrong, self.config)
            self._learnt = stage, faults, describe_robot(state, self.config, method.config)
        return Progress(
            stamp_ns=self._stamp_ns,
            map_from_odom=method.mapper.map_from_odom(),
            odometry_breaks=self._breaks,
            revision=self._revision,
            keyframes=len(state.keyframes),
            forgotten_keyframes=int(state.keyframes["skipped"].sum()),
            landmarks=landmarks,
            merges=merges,
            constellation_merges=state.forgotten_closures + sum(merge.closure for merge in state.merges.values()),
            localized=method.localized(),
            searches_cut_short=method.merger.searches_cut_short,
            recoveries=method.estimator.recoveries,
            seconds=dict(self._stopwatch.seconds),
            slips=method.mapper.slips,
            carries=method.mapper.carries,
            stuck=bool(method.mapper.stuck_ns),
            odometry_bias=dict(zip(TERMS, state.bias.terms.tolist(), strict=True)),
            findings=self._learnt[1]
            + map_findings(method.estimator.diverged, method.estimator.unsolvable_changes, method.survey_conflicts),
            robot=self._learnt[2],
            repeated_markers=repeated_markers(state),
            detections=self._detections,
            unused=unused_by_cause(method.mapper.recorder.unused()),
        )

    def map_from_odom(self) -> Floats:
        """As in `progress`, for a caller that needs nothing else."""
        return self._method.mapper.map_from_odom()

    def uncertainty(self) -> PoseUncertainty:
        """Of the robot's pose in the map. It is worked out once for each revision."""
        if self._uncertainty[0] != self._revision or self._method.mapper.stuck_ns:
            self._uncertainty = self._revision, self._method.uncertainty()
        return self._uncertainty[1]

    def view(self) -> MapView:
        """The whole map."""
        method, state = self._method, self._method.state
        poses, positions = method.estimator.estimate()
        shown = len(self._shown().tracks)
        landmarks, gone = describe_landmarks(state, positions, method.whole().graph(), method.merger.marginals, shown)
        hypotheses = tuple(published(state, hypothesis) for hypothesis in state.recent.values())
        stamps = state.keyframes["stamp_ns"].copy()
        return MapView(self.progress(), landmarks, stamps, poses, unbroken_drives(state), hypotheses, gone)

    def fit(self) -> Fit:
        """How well the detections agree with the map."""
        return describe_fit(self._method.state, self._method.config.detections.max_range)

    def decisions(self) -> list[Hypothesis]:
        """Every merge that can be undone: all in force, but for those of visits that the map has forgotten."""
        state = self._method.state
        return [published(state, merge.hypothesis) for merge in state.merges.values()]

    def trajectory(self) -> tuple[Ints, Floats]:
        """The stamp and map_from_base of each odometry sample. Needs `keep_history`."""
        return self._kept_history().trajectory(self._method.state)

    def associations(self) -> Ints:
        """(n, 4): stamp_ns, index, track and landmark of each detection in the map. Needs `keep_history`."""
        return self._kept_history().associations(self._method.state, len(self._shown().tracks))

    def _shown(self) -> MapState:
        return self._fixed_map or self._method.state

    def _kept_history(self) -> History:
        if self._history is None:
            raise RuntimeError("this engine was made without keep_history=True")
        return self._history
