"""The method: track, smooth, and close loops by merging duplicated constellations."""

from copy import deepcopy
from dataclasses import replace
from typing import cast

import numpy as np

from .backend.estimator import Estimator
from .backend.factors import SmootherError
from .backend.smoother import Frozen
from .backend.uncertainty import PoseUncertainty
from .calibration.rescaling import rescale
from .calibration.steady_errors import Calibrator
from .calibration.tuner import Tuner
from .closing.anchoring import Surveyor, shares_frame
from .closing.hypotheses import Hypotheses
from .closing.neighbourhood import Neighbourhood, Scene
from .closing.rechecking import Rechecker
from .closing.schedule import Schedule
from .config import Config
from .engine.stopwatch import Stopwatch
from .forgetting.choice import Choice, choose
from .forgetting.folding import fold
from .forgetting.pruning import prune
from .frontend.mapper import Mapper
from .inputs.survey import read_survey
from .merging.markers import match_markers
from .merging.merger import Merger
from .merging.stretch import FEW, Assessment, Stretch, window_of
from .model.state import MapState
from .objects.classes import Confusion
from .objects.presence import note_absences
from .objects.spacing import Spacing
from .records import Break, Ints, Odometry, Scan
from .sensors.visibility import Visibility
from .storage.maps import Unfinished

_ROUNDS = 3
"""Merges tighten the map and so allow more; an earlier stretch is looked at this often within one step."""
_CAUTION = 1.4
"""Until the noise is known, a merge needs this many times the evidence."""
_IDLE_PERIODS, _NEW_GROUND, _NEW_TRACKS = 3.0, 0.5, FEW // 2
"""A step waits for up to so many periods, until this share of the range has been driven or so many tracks are new."""
_SMALL_MAP = 256
"""With fewer keyframes it never waits: there is little to save, and the robot is still being learnt."""
_SETTLING = 3.0
"""The latest travel is still being merged and rechecked, so none of it is forgotten: this many stretchs' windows."""


class Method:
    """One map's state with all the parts that work on it. With `fixed`, all that it holds now stays as it is."""

    def __init__(self, state: MapState, given: Config, stopwatch: Stopwatch, fixed: bool = False) -> None:
        state.tracks["open"][:] = False
        if fixed:
            state.recent.clear()  # To accept one would change the map.
        self.tuner = Tuner(state, given)
        config = self.tuner.config()
        self.state, self.config, self._stopwatch = state, config, stopwatch
        self.frozen = Frozen(len(state.keyframes), len(state.tracks)) if fixed else Frozen()
        confusion = Confusion(state, config.merging.strict_classes)
        self.mapper, self.merger = Mapper(state, given, confusion), Merger(self._for_merging())
        self.mapper.retune(config)
        self.estimator = Estimator(state, config.detections.max_range, self.frozen)
        self._confusion = confusion
        self._look_afresh()
        self._calibrator = Calibrator(state, config, fixed)
        self.hypotheses = Hypotheses(self.estimator)
        self._rechecker = Rechecker(self.estimator, self.scene, self.hypotheses, config)
        survey = read_survey(given.landmarks_file) if given.landmarks_file else None
        self.survey_conflicts = survey is not None and not shares_frame(state, survey, config.detections.max_range)
        """The map lies in the frame of another survey, so this one is left unused."""
        usable = not fixed and not self.survey_conflicts
        self._surveyor = Surveyor(self.estimator, survey) if survey and usable else None
        self._schedule = Schedule(state, self.frozen.keyframes, window_of(config))
        self._stepped_ns, self._stepped_sizes = 0, (0, 0)
        self._stepped_tracks = self._forget_at = 0
        self._has_merged = False
        self.lessons = 0
        """Rises whenever something may have been learnt of the robot."""

    def step(self, stamp_ns: int) -> bool:
        """One merge step, if the mapper has brought anything new. Says whether it has."""
        self._stepped_ns, sizes = stamp_ns, (len(self.state.keyframes), len(self.state.observations))
        if sizes == self._stepped_sizes and not self.mapper.recorder.ended and not self._schedule:
            return False
        self._has_merged = False
        with self._stopwatch("smoothing"):
            self.estimator.smooth()  # iSAM2
            if self.estimator.diverged:
                return True
            if self.tuner.is_due():
                self.tune()
            if self._calibrator.is_due():
                self.calibrate()
        with self._stopwatch("merging"), self.estimator.attempt():
            if self.state.tracks["confirmed"].any() and self.mapper.latest is not None:
                stretch = self._rechecked(self._stretch(sizes[0] - 1))  # local marginals
                if self.config.merging.mode != "off":
                    self._merge_in(stretch, 1)
                    self._look_back()
                self._anchor(sizes[0] - 1)
                self.note_absences()
                self.mapper.recorder.disown()
        self.mapper.recorder.ended.clear()
        self._stepped_sizes, self._stepped_tracks = sizes, len(self.state.tracks)
        return True

    def _merge_in(self, stretch: Stretch, rounds: int) -> None:
        keyframe, merged = self._keyframe_of(stretch), False
        if not len(stretch.landmarks) or self.estimator.diverged:
            return
        # A covariance too ill-conditioned to factorise is no evidence; the stretch waits for its next look.
        with self.estimator.attempt():
            while self._match_markers(stretch):
                stretch, merged = self._stretch(keyframe), True
            while rounds and self._associate(stretch):  # rival associations with the nearby map
                stretch, merged, rounds = self._stretch(keyframe, merged or rounds > 1), True, rounds - 1
            assessment = self.merger.find_constellation(stretch)  # correspondence graph, BST search with GC, then JC
            if assessment is not None and self._merge([assessment], stretch):
                self.merger.search_again()
                self._associate(self._stretch(keyframe))
                self._schedule.add_before(keyframe)
            elif merged and keyframe < len(self.state.keyframes) - 1:
                self._schedule.add_before(keyframe)

    def note_absences(self, ended: bool = False) -> None:
        """Look for mapped objects that have gone. A fixed map keeps them."""
        if not self.frozen.tracks and self.state.members:
            note_absences(self.state, self.config.detections.max_range, self.scene.visibility.in_plain_view, ended)

    def spare(self) -> Choice | None:
        """What the map can forget, now and then after a step. A fixed map forgets nothing."""
        travel, held = self.state.keyframes["travel"], self.mapper.recorder.held["keyframe"]
        if len(travel) <= self._forget_at or self.frozen.keyframes or self.mapper.latest is None:
            return None
        if self.estimator.diverged:
            return None
        self._forget_at = len(travel) * 9 // 8 + 16
        settled = int(travel.searchsorted(travel[-1] - _SETTLING * window_of(self.config)))
        with self._stopwatch("smoothing"):
            choice = choose(self.state, self.config.detections.max_range, int(held.min(initial=settled)))
            if choice:
                self.estimator.polish()
        return choice

    def forget(self, choice: Choice, heir_of: Ints) -> MapState | None:
        """Fold those visits into the rest of the map. Returns the state as it was, or None if that has failed."""
        with self._stopwatch("smoothing"):
            whole, unused = deepcopy(self.state), self.mapper.recorder.unused()
            try:
                rows = prune(self.state, choice, heir_of)
                fold(self.state, self.config.detections.max_range)
            except (SmootherError, np.linalg.LinAlgError):
                vars(self.state).update(vars(whole))
                self.estimator.recoveries += 1
                return None
            self.mapper.recorder.renumber(rows.keyframes, rows.tracks, unused)
            self.hypotheses.renumber(rows)
            self._rechecker.renumber(rows)
            self._schedule.renumber(rows.keyframes)
            self._look_afresh()
            self._rechecker.scene = self.scene
            self.merger.retune(self._for_merging())
            self.estimator.rebuild()
        self._forget_at = len(self.state.keyframes) * 3 // 2
        self._stepped_sizes = (0, 0)
        return whole

    def _anchor(self, keyframe: int) -> None:
        """Tie the stretch to the survey, if there is one."""
        with self.estimator.attempt():
            if self._surveyor and not self.estimator.diverged and self._surveyor.anchor(self._stretch(keyframe)):
                self.merger.map_changed()

    def _match_markers(self, stretch: Stretch) -> bool:
        assessment = match_markers(stretch) if self.state.unique else None
        return assessment is not None and self._merge([assessment], stretch)

    def _associate(self, stretch: Stretch) -> bool:
        assessments = self.merger.associate(stretch)
        return bool(assessments) and self._merge(assessments, stretch)

    def tune(self, apply: bool = True) -> None:
        """Learn the noise and the reach."""
        self.lessons += 1
        old, cautious = self.config, self.tuner.is_cautious()

        def learn() -> bool:
            self.tuner.learn(apply)
            self.config = self.tuner.config()
            if self.config != old:
                rescale(self.state, self.mapper.recorder.held, old, self.config)
                self._retune_parts()
            return self.config != old

        if self.estimator.recalibrate(learn) or cautious != self.tuner.is_cautious():
            self.merger.retune(self._for_merging())

    def _retune_parts(self) -> None:
        config = self._rechecker.config = self.config
        self.mapper.retune(config)
        self._calibrator.retune(config)
        self._look_afresh()
        self._rechecker.scene = self.scene
        self.estimator.max_range, self._schedule.window = config.detections.max_range, window_of(config)

    def _for_merging(self) -> Config:
        rules = self.config.merging
        wary = replace(rules, min_evidence=_CAUTION * rules.min_evidence)
        return replace(self.config, merging=wary) if self.tuner.is_cautious() else self.config

    def calibrate(self) -> None:
        """Learn the steady errors of odometry and sensors."""
        self.lessons += 1
        mounts = self.state.bias.mounts
        if self.estimator.recalibrate(
            lambda: self._calibrator.learn(self.whole(), self.mapper.recorder.held, self.mapper.mounts.delays)
        ):
            self.mapper.remounted(mounts)
            self.merger.map_changed()

    def localized(self) -> bool:
        """The robot's pose in the map can be trusted."""
        return self.mapper.localized() and not self.estimator.diverged

    def uncertainty(self) -> PoseUncertainty:
        """Of the robot's pose."""
        mapper = self.mapper
        if mapper.latest is None or not self.localized():
            return PoseUncertainty()
        known = replace(self.estimator.uncertainty(), tuned=self.config)
        return (
            replace(known, odom_from_base=mapper.in_plane(mapper.latest.odom_from_base)) if mapper.stuck_ns else known
        )

    def _stretch(self, keyframe: int, refresh: bool = True) -> Stretch:
        if refresh:
            with self._stopwatch("smoothing"):
                self.estimator.refresh()
        newest = keyframe == len(self.state.keyframes) - 1
        near = self._near.get(newest)
        if near is None or not near.serves(keyframe):
            self._near[newest] = chosen = Neighbourhood(self.state, self.scene, self.frozen.tracks, keyframe)
            if newest and not (near and len(near.keyframes) == len(chosen.keyframes) == len(self.state.keyframes)):
                self.merger.map_changed()
                self.merger.search_again()
            near = chosen
        slam = near.graph()
        return self.merger.stretch(slam, near.row_of(keyframe))

    def _keyframe_of(self, stretch: Stretch) -> int:
        return int(cast(Neighbourhood, stretch.slam.backend).keyframes[stretch.keyframe])

    def whole(self) -> Neighbourhood:
        """The whole map, as merging takes it."""
        return Neighbourhood(self.state, self.scene, self.frozen.tracks)

    def _look_afresh(self) -> None:
        reach = self.config.detections.max_range
        self.scene = Scene(reach, self._confusion, Spacing(self.state, reach), Visibility(self.state, reach))
        self._near: dict[bool, Neighbourhood] = {}

    def _rechecked(self, stretch: Stretch) -> Stretch:
        while self._rechecker.check_closures(stretch):
            self.merger.map_changed()
            stretch = self._stretch(self._keyframe_of(stretch), refresh=False)
        if not self._rechecker.check_tracks(self.mapper.recorder.ended):
            return stretch
        self.merger.map_changed()
        return self._stretch(self._keyframe_of(stretch), refresh=False)

    def _merge(self, assessments: list[Assessment], stretch: Stretch) -> bool:
        assessments, keyframe = (
            [replace(one, pairs=stretch.slam.keys[one.pairs]) for one in assessments],
            self._keyframe_of(stretch),
        )
        with self._stopwatch("smoothing"):
            merged = self.hypotheses.settle(assessments, keyframe, self.config.merging.mode == "merge")
        if merged:
            self.merger.map_changed()
            self._has_merged = True
        return merged

    def _look_back(self) -> None:
        while self.hypotheses.to_review:
            self._schedule.add(self.hypotheses.to_review.pop())
        self._schedule.patrol()
        if self._schedule:
            self._merge_in(self._stretch(keyframe := self._schedule.popleft()), _ROUNDS)
            self._anchor(keyframe)

    def review(self, first_keyframe: int = 0) -> None:
        """Look at every stretch from a keyframe on."""
        self._schedule.add_all(first_keyframe)
        while self._schedule:
            self._merge_in(self._stretch(keyframe := self._schedule.popleft()), _ROUNDS)
            self._anchor(keyframe)

    def add_odometry(self, sample: Odometry) -> None:
        """Follow the robot."""
        if self.mapper.latest is None or sample.after is not Break.NONE or self.mapper.stuck_ns:
            self.merger.map_changed()
            self.state.hint = None
        if self.mapper.latest is None:
            self._calibrator.forget()
        self.mapper.add_odometry(sample)

    def add_scan(self, scan: Scan) -> Ints:
        """Track a scan's detections. Returns the serial number of each one's track, or -1."""
        self.tuner.note(scan)
        trusted = scan.sensor not in self.mapper.conventions.wrong
        runs, serials = len(self.state.run_components), self.mapper.add_scan(scan)
        if trusted and scan.sensor in self.mapper.conventions.wrong:
            self._drop_sensor(scan.sensor)
        if self.mapper.loosened or len(self.state.run_components) != runs:
            self.estimator.smoother.renew(steps=self.mapper.loosened)
            self.mapper.loosened.clear()
            self.merger.map_changed()
        return serials

    def _drop_sensor(self, sensor: str) -> None:
        """Take all that a sensor has added to this run's map out again, and unlearn what that has taught."""
        state, bias = self.state, self.state.bias
        self.mapper.close_tracks()
        own = (state.observations["sensor"] == list(bias.mounts).index(sensor)) & (
            state.observations["keyframe"] >= bias.since
        )
        with self.estimator.attempt():
            self.hypotheses.release(np.unique(state.observations["track"][own]).tolist(), "its sensor is misread", True)
        self._calibrator.unlearn()
        self.estimator.rebuild()
        self.changed_by_hand()

    def is_due(self, stamp_ns: int) -> bool:
        """It is time for a step: a period has passed, or several while little is new."""
        periods = abs(stamp_ns - self._stepped_ns) * 1e-9 / self.config.merging.period
        return periods >= _IDLE_PERIODS or (periods >= 1.0 and self._has_news())

    def _has_news(self) -> bool:
        busy = self._schedule or self._has_merged or self.merger.has_lead or not self.mapper.localized()
        if busy or self._stepped_sizes[0] < _SMALL_MAP:
            return True
        travel = self.state.keyframes["travel"]
        moved = travel[-1] - travel[self._stepped_sizes[0] - 1]
        entered = np.count_nonzero(self.state.tracks["confirmed"][self._stepped_tracks :])
        return bool(moved >= _NEW_GROUND * self.config.detections.max_range or entered >= _NEW_TRACKS)

    def changed_by_hand(self) -> None:
        """Have the next step look at everything anew."""
        self.merger.map_changed()
        self.merger.search_again()
        self._stepped_sizes = (0, 0)

    def reconfigure(self, config: Config) -> None:
        """Take new values of the parameters that may change while running."""
        if config.merging.mode == "off":
            self._schedule.clear()
        elif self.config.merging.mode != config.merging.mode:
            self._schedule.add_all(0)
        self.tuner.given = config
        self.config = self.tuner.config()
        self.merger.config = self._for_merging()
        self.mapper.recorder.retune(self.config)
        self._rechecker.config = self.config

    def saved(self) -> Unfinished | None:
        """The open run and the work in hand, if there is such a run."""
        run = self.mapper.saved()
        return Unfinished(run, self._rechecker.saved(), list(self._schedule), self._stepped_ns) if run else None

    def restore(self, saved: Unfinished) -> None:
        """Go on with them."""
        self.mapper.restore(saved.run)
        self._rechecker.restore(saved.brief)
        self._schedule.extend(saved.backlog if self.config.merging.mode != "off" else [])
        self._stepped_ns = saved.stepped_ns
