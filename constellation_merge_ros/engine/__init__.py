"""The engine: the public face of the method, with loading, saving, history and the operator's requests."""

import copy
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays.geometry import inverse
from ..arrays.stopwatch import Stopwatch
from ..backend.estimator import AbandonedError
from ..backend.uncertainty import PoseUncertainty
from ..calibration.lookout import Lookout
from ..catalogue.changes import Change
from ..catalogue.listing import Listing
from ..catalogue.queries import Query, find
from ..config import Config
from ..errors import MergeError, ParameterError
from ..forgetting import Forgetter
from ..frames import Frame
from ..frames.follower import Follower
from ..model.run import OpenRun
from ..model.state import MapState
from ..objects.existence import weigh_existence
from ..records import Break, Floats, Ints, Odometry, Scan
from ..slam import Slam
from ..storage.maps import read_map, write_map
from ..views import Fit, Found, Hypothesis, Localization, MapView, Progress, Status
from . import localization
from .history import History
from .presenting import Presenter
from .reporting import Counts, Reporter
from .viewing import describe_fit, unbroken_drives

_PAUSED = "Mapping is paused, so nothing checks the pose."


class Engine:
    """Object-level SLAM on plain records. The node and `replay` are shells around it."""

    def __init__(self, config: Config, keep_history: bool = False) -> None:
        config.check_frame()
        self.config = config
        self.identified: list[tuple[Scan, Ints]] | None = None
        """While it is a list, each scan is appended with the ids of its detections' landmarks, or -1."""
        self._frame = Follower(config.detections.max_range) if config.follow_map_frame else Frame()
        self._history = History() if keep_history else None
        self._stopwatch, self._lookout = Stopwatch(), Lookout()
        self._fixed_map: MapState | None = None
        self._begin(Slam(MapState(), config, self._stopwatch))
        self._counts = Counts()
        self._unfinished: OpenRun | None = None
        self._newest: Odometry | None = None
        """The latest odometry that was given. The map may be behind it, while the lookout holds records back."""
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
        engine._begin(Slam(state, config, engine._stopwatch, config.localization_only))
        engine._counts.revision = 1
        if state.edits:
            engine._presenter.catalogue()
        return engine

    def _begin(self, slam: Slam) -> None:
        self._slam, self._forgetter = slam, Forgetter(slam.estimator, slam.run)
        self._presenter, self._reporter = Presenter(slam, self._fixed_map, self._frame), Reporter(slam, self._stopwatch)

    def _start_afresh(self, fixed_map: MapState) -> None:
        """Go on from a map, and drop the robot's own keyframes. With localization_only that map stays as it is."""
        slam, presenter = self._slam, self._presenter
        if self._history:
            kept = len(fixed_map.tracks)
            self._history.seal(slam.state, presenter.poses(), presenter.landmark_ids(slam.state), kept)
        self._fixed_map, self._unfinished = fixed_map if self.config.localization_only else None, None
        self._begin(localization.started_afresh(slam, fixed_map, self.config, self._stopwatch))
        if fixed_map.edits:
            self._presenter.catalogue()

    def tuned_config(self) -> Config:
        """The parameters in force: those given, with what has been learnt in their place."""
        return self._slam.scene.config

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the map, atomically. When only localising, that is the fixed map. Raises MapFileError."""
        if self._fixed_map:
            return write_map(Path(path), self._fixed_map, None)
        state, poses, positions = self._presenter.estimate()
        run = self._slam.run if self._slam.run.latest else self._unfinished
        return write_map(Path(path), state, run, (poses, positions))

    def add(self, measurement: Odometry | Scan) -> None:
        """Take the next measurement, in order of stamps. A scan that comes before any odometry is ignored."""
        if isinstance(measurement, Odometry):
            self._newest = measurement
        elif self.config.paused:
            return
        for record in self._lookout.add(measurement, self._slam.learner):
            self._add(record)

    def _add(self, measurement: Odometry | Scan) -> None:
        with self._stopwatch("tracking"):
            keyframes = len(self._slam.state.keyframes)
            if self._unfinished and self._unfinished.continues_with(measurement):
                self._take_up(self._unfinished)
            if isinstance(measurement, Odometry):
                self._add_odometry(measurement)
            elif self._slam.run.latest is not None:
                self._add_scan(measurement)
        slam, self._counts.stamp_ns = self._slam, measurement.stamp_ns
        self._note_tracks()
        self._counts.revision += len(slam.state.keyframes) != keyframes
        if slam.is_due(self._counts.stamp_ns):
            self.update()
        else:
            with self._stopwatch("smoothing"):
                slam.estimator.keep_up()

    def _add_odometry(self, sample: Odometry) -> None:
        self._unfinished, slam = None, self._slam
        self._counts.breaks += sample.after is not Break.NONE
        slam.add_odometry(sample if slam.run.latest else replace(sample, after=Break.RESTART))
        if self._early_hint:
            slam.localizer.hint(*self._early_hint)
            self._early_hint = None
            self._look_again()
        if self._fixed_map and localization.is_due(slam):
            slam.estimator.settle()
            self._start_afresh(self._fixed_map)
            slam = self._slam
        self._frame.follow(slam, sample)
        if self.config.paused:
            slam.state.keyframes["judged"][-1] = True  # It shows no object, and so misses none.
        if self._history:
            pose = slam.frontend.believed(sample)
            self._history.add_pose(sample.stamp_ns, slam.state.keyframes_made - 1, pose)

    def _add_scan(self, scan: Scan) -> None:
        self._counts.detections += len(scan.points)
        serials = self._slam.add_scan(scan)
        if self._history:
            self._history.add_scan(scan, serials)
        if self.identified is not None:
            self.identified.append((scan, self._presenter.identify(serials)))

    def _note_tracks(self) -> None:
        """Tell the history of the tracks that have entered the map, and of the runs that were cut off."""
        entered, cuts = self._slam.frontend.recorder.entered, self._slam.localizer.cuts
        if self._history:
            self._history.add_tracks(entered)
            for stamp_ns, keyframe in cuts:
                self._history.carried(stamp_ns, keyframe)
        self._counts.revision += len(cuts)
        entered.clear()
        cuts.clear()

    def _take_up(self, unfinished: OpenRun) -> None:
        self._slam.resume(unfinished)
        self._unfinished, tracks = None, unfinished.tracks
        if self._history:
            entered = np.column_stack([tracks["serial"], tracks["track"]])[tracks["track"] >= 0]
            self._history.add_tracks(entered.tolist())

    def update(self) -> None:
        """Run a merge step now, if anything has changed since the last."""
        if self._slam.step(self._counts.stamp_ns):
            self._frame.close_loops(self._slam)
            self._presenter.follow_objects()
            self._counts.revision += 1
        self._note_tracks()
        with self._stopwatch("smoothing"):
            forgotten = self._forgetter.update()
        self._counts.revision += bool(forgotten)
        if forgotten and self._history:
            self._history.forget(forgotten, self._presenter.landmark_ids(forgotten.before))

    def finish(self) -> None:
        """End the recording: close the tracks, merge what is left and optimise."""
        for record in self._lookout.flush(self._slam.learner):
            self._add(record)
        slam = self._slam
        if slam.run.latest is None:
            return
        slam.frontend.close_tracks()
        self._note_tracks()
        self.update()
        if slam.estimator.diverged:
            slam.estimator.rebuild()
        if self.config.merging.mode != "off":
            slam.review()
        with self._stopwatch("smoothing"):
            slam.learner.learn_noise(apply=False)
            slam.learner.learn_steady_errors()
            slam.estimator.polish()
        slam.note_absences(ended=True)
        weigh_existence(slam.scene, np.arange(slam.frozen.tracks, len(slam.state.tracks)), slam.frozen.tracks)
        self._presenter.follow_objects(now=True)
        self._counts.revision += 1

    def hint(self, map_from_base: Floats, position_sigma: float, rotation_sigma: float) -> None:
        """Say roughly where the robot is in the map. It is `uncertain` there until objects bear that out."""
        if self.config.follow_map_frame:
            return  # The hint is for the other localiser, which listens to the same topic.
        run = self._slam.run
        if not self._frame.is_own:
            map_from_base = self._slam.frontend.published_correction() @ inverse(self.map_from_odom()) @ map_from_base
        self._early_hint = None if run.latest else (map_from_base, position_sigma, rotation_sigma)
        if run.latest and self._newest:
            now = self._slam.frontend.taken(self._newest.odom_from_base)
            map_from_base = map_from_base @ inverse(now) @ run.latest.odom_from_base
        self._slam.localizer.hint(map_from_base, position_sigma, rotation_sigma)
        self._look_again()

    def relocalize(self) -> None:
        """Forget where the robot is, and search the whole map for it."""
        self._early_hint = None
        self._slam.localizer.forget_pose()
        self._look_again()

    def accept(self, hypothesis_id: int) -> Hypothesis:
        """Merge a hypothesis, whatever its evidence. Raises MergeError."""
        return self._frame.decide(hypothesis_id, Status.ACCEPTED) or self._operate(
            self._slam.hypotheses.accept, hypothesis_id
        )

    def reject(self, hypothesis_id: int) -> Hypothesis:
        """Refuse an open hypothesis for good. Raises MergeError."""
        return self._frame.decide(hypothesis_id, Status.REJECTED) or self._changed_by_hand(
            self._slam.hypotheses.reject(hypothesis_id)
        )

    def undo(self, hypothesis_id: int) -> Hypothesis:
        """Take a merge back for good. Raises MergeError."""
        if self._fixed_map and hypothesis_id in self._fixed_map.merges:
            raise MergeError(f"merge {hypothesis_id} is part of the map, which localization_only leaves unchanged")
        return self._frame.decide(hypothesis_id, Status.UNDONE) or self._operate(
            self._slam.hypotheses.undo, hypothesis_id
        )

    def _operate(self, action: Callable[[int], Hypothesis], hypothesis_id: int) -> Hypothesis:
        try:
            with self._slam.estimator.atomic():
                hypothesis = action(hypothesis_id)
                self._slam.estimator.polish()
        except AbandonedError as error:
            raise MergeError(f"the solve for hypothesis {hypothesis_id} failed, and the map is unchanged") from error
        return self._changed_by_hand(hypothesis)

    def _changed_by_hand(self, hypothesis: Hypothesis) -> Hypothesis:
        self._look_again()
        return self._presenter.hypotheses([hypothesis])[0]

    def edit(self, landmark_id: int, **changes: Any) -> Found | None:
        """Set a landmark's `name`, `label`, `position`, `heading`, `pinned` or `deleted`. Raises EditError.

        Returns the landmark as it is then, or None if it is deleted.
        """
        return self.change(Change(landmark_id, **changes))

    def add_landmark(self, label: str, position: Sequence[float], **changes: Any) -> Found | None:
        """Add an object that no detection has shown. It may have a `size`, and all that `edit` sets."""
        return self.change(Change(None, label=label, position=position, **changes))

    def change(self, change: Change) -> Found | None:
        """Carry out an edit or an addition. Raises EditError, and has then changed nothing."""
        config = self.config
        frames = config.map_frame, config.odom_frame or "odom", config.base_frame or "base_link"
        stamp_ns = max(self._counts.stamp_ns, int(self._slam.state.keyframes["stamp_ns"].max(initial=0)))
        found = self._presenter.change(change, stamp_ns, (frame.lstrip("/") for frame in frames))
        self._counts.revision += 1
        return found

    def find(self, **query: Any) -> list[Found]:
        """Return the landmarks that fit an `id`, `name` and `label`, and lie `within` a distance of a place `near`.

        The nearest come first, and at most `limit` of them. Raises UserError.
        """
        return find(*self._presenter.catalogue().listing.published(), Query(**query))

    def _look_again(self) -> None:
        self._note_tracks()
        self._slam.schedule.hurry()
        self._slam.stretches.merger.search_again()
        self._counts.revision += 1

    @property
    def revision(self) -> int:
        """Rises whenever `view` would differ."""
        return self._counts.revision

    def publish_in(self, frame: Frame) -> None:
        """Give all results in this frame from now on."""
        self._frame = self._presenter.frame = frame
        self.frame_changed()

    def frame_changed(self) -> None:
        """Take in what that frame has gained."""
        self._presenter.hold_pins()
        self._counts.revision += 1

    def own_map(self) -> tuple[MapState, Floats, Listing, float]:
        """Return the map, its keyframes' poses and its landmarks in its own frame, and the sensor's range."""
        state, (poses, listing) = self._presenter.shown, self._presenter.own_listing()
        return state, poses[: len(state.keyframes)], listing, self._slam.scene.max_range

    def reconfigure(self, config: Config) -> None:
        """Take new values of the parameters that may change while running."""
        slam, before, self.config = self._slam, self.config, config
        slam.reconfigure(config)
        switched = config.localization_only != before.localization_only
        if switched or config.paused > before.paused:
            slam.frontend.close_tracks()
            self.update()
        if switched:
            slam.estimator.polish()
            self._start_afresh(self._fixed_map or copy.deepcopy(slam.state))
            self._counts.revision += 1

    def progress(self) -> Progress:
        """Return the part of the state that is cheap enough to take after every input."""
        return self._reporter.progress(self._presenter, self.config, self.localization(), self._counts)

    def localization(self) -> tuple[Localization, str]:
        """Return the state and its reason, for a caller that needs no more of `progress`."""
        state, reason = self._frame.localization(self._slam.localizer.state())
        return (
            (Localization.UNCERTAIN, _PAUSED)
            if self.config.paused and state is not Localization.LOST
            else (state, reason)
        )

    def map_from_odom(self) -> Floats:
        """Return the correction to the odometry, for a caller that needs no more of `progress`."""
        return self._frame.map_from_odom(self._slam, self._slam.frontend.published_correction())

    def uncertainty(self) -> PoseUncertainty:
        """Return the covariance of the robot's pose in the map frame. It is worked out once for each change."""
        return self._reporter.uncertainty((self._counts.revision, self.localization()), self._frame)

    def view(self) -> MapView:
        """Return the whole map."""
        state, catalogue = self._slam.state, self._presenter.catalogue()
        (landmarks, gone), poses = catalogue.listing.published(), catalogue.poses
        hypotheses = (*self._presenter.hypotheses(state.recent.values(), poses), *self._frame.hypotheses())
        path = state.keyframes["stamp_ns"].copy(), poses, unbroken_drives(state)
        return MapView(self.progress(), landmarks, *path, hypotheses, gone, self._frame.peers())

    def fit(self) -> Fit:
        """Return how well the detections agree with the map."""
        return describe_fit(self._slam.state, self._slam.scene.max_range)

    def decisions(self) -> list[Hypothesis]:
        """Every merge that can be undone: all in force, but for those of visits that the map has forgotten."""
        return self._presenter.hypotheses(merge.hypothesis for merge in self._slam.state.merges.values())

    def trajectory(self) -> tuple[Ints, Floats]:
        """The stamp and map_from_base of each odometry sample. Needs `keep_history`."""
        return self._kept_history().trajectory(self._slam.state, self._presenter.poses())

    def associations(self) -> Ints:
        """(n, 4): stamp_ns, index, track and landmark of each detection in the map. Needs `keep_history`."""
        state, history = self._slam.state, self._kept_history()
        self._presenter.catalogue()
        return history.associations(state, self._presenter.landmark_ids(state))

    def _kept_history(self) -> History:
        if self._history is None:
            raise RuntimeError("this engine was made without keep_history=True")
        return self._history
