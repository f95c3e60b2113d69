"""The method of Frey, Steiner and How: smooth with iSAM2, and close loops by merging duplicated constellations."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .arrays.stopwatch import Stopwatch
from .backend.estimator import Estimator
from .backend.smoother import Frozen
from .calibration.learner import Learner
from .calibration.values import tuned
from .closing.anchoring import Surveyor
from .closing.hypotheses import Hypotheses
from .closing.rechecking import Rechecker
from .closing.schedule import Schedule
from .closing.stretches import Stretches
from .config import Config
from .frontend.frontend import Frontend
from .localizing import Localizer
from .localizing.continuity import Moment
from .merging.markers import match_markers
from .merging.stretch import Assessment, Stretch
from .model.run import OpenRun
from .model.state import MapState
from .objects.existence import weigh_existence
from .objects.presence import note_absences
from .objects.scene import Scene
from .records import Break, Ints, Odometry, Scan

_ROUNDS = 3
"""Merges tighten the map and so allow more; an earlier stretch is associated this often within one step."""


class Slam:
    """One map with all the parts that work on it. With `fixed`, all that the map holds now stays as it is."""

    def __init__(self, state: MapState, given: Config, stopwatch: Stopwatch, fixed: bool = False) -> None:
        state.tracks["open"][:] = False
        if fixed:
            state.recent.clear()  # To accept one would change the map.
        self.state, self.run, self._stopwatch = state, OpenRun(), stopwatch
        self.frozen = Frozen(len(state.keyframes), len(state.tracks)) if fixed else Frozen()
        self.scene = scene = Scene(state, given, tuned(given, state.tuning))
        self.frontend, self.estimator = Frontend(scene, self.run), Estimator(scene, self.frozen)
        self.schedule = Schedule(scene, self.run, self.frozen.keyframes)
        self.stretches = Stretches(scene, self.frozen.tracks)
        self.hypotheses = Hypotheses(self.estimator, self.schedule)
        self.learner = Learner(scene, self.run, self.frontend, self.estimator, self.hypotheses)
        self.surveyor = Surveyor(self.estimator, given.landmarks_file) if given.landmarks_file else None
        self._rechecker = Rechecker(self.estimator, self.run, self.hypotheses, self.frontend.recorder)
        self.localizer = Localizer(self.estimator, self.run, self.frontend, self.hypotheses, bool(self.surveyor))
        self._has_merged = False
        if state.unsolved and not fixed:
            self.estimator.polish()

    def step(self, stamp_ns: int) -> bool:
        """Run one step of the method, if anything is new. Says whether it has run."""
        if not self.schedule.begin_step(stamp_ns):
            return False
        self._has_merged, newest = False, len(self.state.keyframes) - 1
        with self._stopwatch("smoothing"):
            self.estimator.smooth()  # iSAM2 over the active local maps.
            if not self.estimator.diverged:
                self.learner.update()
        if self.estimator.diverged or self.run.latest is None or not self.state.tracks["confirmed"].any():
            return True
        with self._stopwatch("merging"), self.estimator.attempt():
            stretch = self._rechecker.recheck(lambda: self._look_at(newest))  # Local marginals, Sec. IV-B.
            if self.scene.config.merging.mode != "off":
                self._close_loops(newest, stretch, rounds=1)
                self._find_robot(newest, stretch)
                self.schedule.patrol()
                if self.run.backlog:
                    self._look_back()
            self._anchor(newest)
            self.note_absences()
            self.localizer.expect(self._look_at(newest) if self._has_merged else stretch)
        return True

    def _close_loops(self, keyframe: int, stretch: Stretch, rounds: int) -> None:
        """Merge the landmarks of the stretch that ends at a keyframe with their duplicates."""
        merger, merged = self.stretches.merger, False
        if not len(stretch.landmarks):
            return
        # A covariance too ill-conditioned to factorise is no evidence; the stretch then waits for its next look.
        with self.estimator.attempt():
            while self.state.unique and self._merge(match_markers(stretch), keyframe, stretch):
                stretch, merged = self._look_at(keyframe), True
            while rounds and self._merge(merger.associate(stretch), keyframe, stretch):  # Where the drift is small.
                stretch, merged, rounds = self._look_at(keyframe, merged or rounds > 1), True, rounds - 1

            graph = merger.correspondences(stretch)  # The correspondence graph, Sec. III-C.
            matches = merger.search(graph)  # The binary search tree, Sec. V, with GC, Eq. (10), as its test.
            assessments = merger.decide(graph, matches)  # Coincidence, rivals, absences, and JC, Eq. (4).
            if self._merge(assessments, keyframe, stretch):
                merger.search_again()
                self._merge(merger.associate(stretch := self._look_at(keyframe)), keyframe, stretch)
                self.schedule.add_before(keyframe)
            elif merged and keyframe < len(self.state.keyframes) - 1:
                self.schedule.add_before(keyframe)

    def _find_robot(self, keyframe: int, stretch: Stretch) -> None:
        """Join the run to the map where a prior helps, or elsewhere if the robot turns out to have been moved."""
        with self.estimator.attempt():
            if self._settle(self.localizer.search(stretch), keyframe):
                self.stretches.merger.search_again()
                self._close_loops(keyframe, self._look_at(keyframe), rounds=1)
                self.schedule.add_before(keyframe)

    def _look_at(self, keyframe: int, refresh: bool = True) -> Stretch:
        if refresh:
            with self._stopwatch("smoothing"):
                self.estimator.refresh()
        return self.stretches.at(keyframe)

    def _merge(self, assessments: list[Assessment], keyframe: int, stretch: Stretch) -> bool:
        """Settle assessments whose landmarks are numbered as in the stretch."""
        return self._settle([replace(one, pairs=stretch.slam.keys[one.pairs]) for one in assessments], keyframe)

    def _settle(self, assessments: list[Assessment], keyframe: int) -> bool:
        """Merge or propose the convincing ones, and publish the rest as waiting. Says whether the map has changed."""
        with self._stopwatch("smoothing"):
            merged = self.hypotheses.settle(assessments, keyframe, self.scene.config.merging.mode == "merge")
        self._has_merged |= merged
        return merged

    def merge_newest(self, assess: Callable[[Stretch], list[Assessment]]) -> None:
        """Merge or propose what another source of evidence finds in the newest stretch."""
        if self.scene.config.merging.mode != "off" and not self.estimator.diverged and len(self.state.tracks):
            with self._stopwatch("merging"), self.estimator.attempt():
                stretch = self._look_at(newest := len(self.state.keyframes) - 1)
                self._merge(assess(stretch) if len(stretch.landmarks) else [], newest, stretch)

    def _look_back(self) -> None:
        keyframe = self.schedule.take()
        self._close_loops(keyframe, stretch := self._look_at(keyframe), _ROUNDS)
        weigh_existence(self.scene, stretch.slam.keys[stretch.tracks], self.frozen.tracks)
        self._anchor(keyframe)

    def _anchor(self, keyframe: int) -> None:
        if self.surveyor and self.surveyor.is_usable():
            with self.estimator.attempt():
                self.surveyor.anchor(self._look_at(keyframe))

    def review(self, first_keyframe: int = 0) -> None:
        """Look at every stretch from a keyframe on."""
        self.schedule.add_all(first_keyframe)
        self.review_at([])

    def review_at(self, keyframes: list[int]) -> None:
        """Look at the stretches that end at these keyframes, and at all others that wait."""
        self.run.backlog += self.state.keyframes["id"][keyframes].tolist()
        with self._stopwatch("merging"), self.estimator.attempt():
            while self.run.backlog and not self.estimator.diverged:
                self._look_back()

    def note_absences(self, ended: bool = False) -> None:
        """Look for mapped objects that have gone. A fixed map keeps them, and so does a robot that is in doubt."""
        if not self.frozen.tracks and self.state.members and not self.localizer.in_doubt:
            note_absences(self.state, self.scene.max_range, self.scene.visibility.in_plain_view, ended)

    def add_odometry(self, sample: Odometry) -> None:
        """Follow the robot."""
        if first := self.run.latest is None:
            self.learner.calibrator.forget()
        self.frontend.add_odometry(sample)
        if first:
            self.localizer.guess_saved_pose()
        elif sample.after is not Break.NONE:
            self.localizer.begin_run()

    def add_scan(self, scan: Scan) -> Ints:
        """Track a scan's detections. Returns the serial number of each one's track, or -1."""
        misread, before = self.frontend.conventions.wrong, Moment.of(self.state, scan.stamp_ns)
        trusted, serials = scan.sensor not in misread, self.frontend.add_scan(scan)
        self.estimator.smoother.renew(steps=self.frontend.loosened)
        self.frontend.loosened.clear()
        self.localizer.observe(scan, before, serials)
        if trusted and scan.sensor in misread:
            self.learner.drop_sensor(scan.sensor)
        return serials

    def is_due(self, stamp_ns: int) -> bool:
        """Say whether it is time for a step."""
        searching = not self.localizer.is_in_place()
        return self.schedule.is_due(stamp_ns, self._has_merged or self.stretches.merger.has_lead or searching)

    def reconfigure(self, given: Config) -> None:
        """Take new values of the parameters that may change while running."""
        if given.merging.mode == "off":
            self.run.backlog.clear()
        elif self.scene.given.merging.mode != given.merging.mode:
            self.schedule.add_all()
        self.scene.given = given
        self.scene.renew(tuned(given, self.state.tuning))

    def resume(self, saved: OpenRun) -> None:
        """Go on with the run that was open when the map was saved."""
        vars(self.run).update(vars(saved), backlog=saved.backlog * (self.scene.config.merging.mode != "off"))
        self.state.tracks["open"][:] = np.isin(self.state.tracks["id"], saved.tracks["track"])
        self.state.calibrate(self.scene.config)
