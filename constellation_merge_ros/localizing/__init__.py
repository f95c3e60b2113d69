"""Whether the robot is where it thinks, and the search for it when it is not."""

from dataclasses import replace

import numpy as np

from ..arrays.geometry import inverse, lengths, motion_jacobian
from ..backend.estimator import Estimator
from ..backend.uncertainty import PoseUncertainty
from ..closing.hypotheses import Hypotheses
from ..frontend.frontend import Frontend
from ..merging.joint import joint_compatibility
from ..merging.markers import ENOUGH
from ..merging.noise import gate
from ..merging.stretch import FEW, Assessment, Stretch, window_of
from ..model.run import OpenRun
from ..records import Floats, Ints, Scan
from ..views import Localization
from .continuity import Moment
from .doubt import Doubt
from .splitting import split_run
from .suppositions import Prior, Supposition

_SEARCH_SPACING = 0.25
"""A search elsewhere that has no lead is repeated after this share of the sensor's range."""
_LEAST_SIGMAS = (0.1, 0.05)
_REASONS = {
    "sure": "Nothing that it sees speaks against the pose.",
    "adrift": "It has drifted far, and has not yet recognised the mapped objects around it.",
    "missing": "The mapped objects that should be in view are not there.",
    "abrupt": "The objects in view changed all at once, as if it had been moved.",
    "elsewhere": "What it sees matches another place in the map, which may be a copy of this one.",
    "misread": "No sensor agrees with the odometry; see the findings.",
    "hint": "The pose that it was given is not yet borne out by objects.",
    "diverged": "The odometry and the detections disagree so grossly that the map cannot be solved.",
    "new": "It has not yet been found in the map.",
    "moved": "It was moved without its odometry noticing, and has not yet been found again.",
    "asked": "It was asked to forget its pose, and has not yet been found again.",
    "wrong hint": "The objects are not where the given pose has them, and it has not yet been found elsewhere.",
}


class Localizer:
    """A robot in doubt goes on mapping, and is sought elsewhere too. Once it is lost, its run is cut from the map."""

    def __init__(
        self, estimator: Estimator, run: OpenRun, frontend: Frontend, hypotheses: Hypotheses, surveyed: bool
    ) -> None:
        self._estimator, self._run, self._frontend, self._hypotheses = estimator, run, frontend, hypotheses
        self._scene, self._state, self._surveyed = estimator.scene, estimator.state, surveyed
        self.doubt = Doubt(self._scene, run)
        self.carries = 0
        self.cuts: list[tuple[int, int]] = []
        """The stamp and the first keyframe's id of each run that was cut off; whoever reads empties it."""
        self._cause, self._may_guess, self._sought_at = "new", True, -np.inf
        self.begin_run()

    def begin_run(self) -> None:
        """Drop all evidence, because the odometry does not follow from what went before."""
        self.doubt.forget()
        self._prior: Prior | None = None
        self._supposition, self._runs = self._new_supposition(), len(self._state.run_components)

    def _new_supposition(self) -> Supposition:
        return Supposition(self._scene, self._estimator.frozen.tracks)

    def _trusted(self) -> set[int]:
        return self._state.anchored_components() if self._surveyed or self._state.anchors else {0}

    def is_joined(self) -> bool:
        """Say whether the run lies in the survey's frame or else the map's, or there is nothing to be found in."""
        if self._run.latest is None:
            return not (len(self._state.keyframes) or self._surveyed)
        return self._state.run_components[-1] in self._trusted() and not self._estimator.diverged

    @property
    def in_doubt(self) -> bool:
        """What the robot sees speaks against a pose that is joined to the map."""
        return bool(self.doubt.cause)

    def is_in_place(self) -> bool:
        """Say whether the run is joined to the map, and nothing speaks against its pose."""
        return self.is_joined() and not self.in_doubt

    def state(self) -> tuple[Localization, str]:
        """Return the state and its reason."""
        if self.is_joined():
            misread = self._frontend.conventions.wrong
            blind = bool(misread) and self._state.bias.sensors.keys() <= misread.keys()
            cause = self.doubt.cause or ("misread" if blind else "adrift" if self.doubt.expectation.adrift else "sure")
            return Localization.LOCALIZED if cause == "sure" else Localization.UNCERTAIN, _REASONS[cause]
        if self._state.hint and not self._estimator.diverged:
            return Localization.UNCERTAIN, _REASONS["hint"]
        return Localization.LOST, _REASONS["diverged" if self._estimator.diverged else self._cause]

    def uncertainty(self, odom_from_base: Floats) -> PoseUncertainty | None:
        """Return the pose's covariance where the smoother's does not hold: under a hint, in doubt, or when lost."""
        if self.is_joined():
            sigmas = (self._scene.max_range, 1.0) if self.doubt.cause else None
        elif (sigmas := self._state.hint) is None or self._estimator.diverged:
            return PoseUncertainty()
        elif self._prior:
            keyframes = self._state.keyframes
            odom_from_base = keyframes["odom_from_base"][min(keyframes.rows(self._prior.keyframe), len(keyframes) - 1)]
        return sigmas and PoseUncertainty(odom_from_base.copy(), np.diag(np.repeat(sigmas[::-1], 3) ** 2))

    def observe(self, scan: Scan, before: Moment, serials: Ints) -> None:
        """Weigh a scan that the front end has just taken."""
        if self._frontend.overruled:
            self.doubt.slipped()
        if self._runs != len(self._state.run_components):
            self.begin_run()
        if self._run.stuck_ns or not self.is_joined():
            return
        seen, pose = self._frontend.seen, self._frontend.taken(scan.odom_from_base)
        moment = self.doubt.weigh(scan, before, pose, seen, serials)
        if moment and self._scene.config.merging.mode != "off":
            with self._estimator.attempt():
                self._cut(moment, "moved")
                self.carries += 1
                self._suppose(np.eye(4), (0.1 * self._scene.max_range, 0.2), by_operator=False)

    def expect(self, stretch: Stretch) -> None:
        """Take from the newest stretch what the map says should be seen next."""
        if self._run.latest and self.is_joined():
            self.doubt.expectation.expect(stretch, self._frontend.map_from_odom(), self._run.latest.odom_from_base)

    def search(self, stretch: Stretch) -> list[Assessment]:
        """Return sure matches that find the robot under a prior, or elsewhere. The run is then already cut."""
        if self.is_joined():
            self._prior, self._cause = None, "new"
            return self._search_elsewhere(stretch)
        if self._prior is None:
            return []
        found = self._supposition.placed(self._prior, self._trusted())
        if not found and self._trusted() and self._is_refuted(self._prior):
            self._cause = "wrong hint" if self._prior.by_operator else self._cause
            self._prior = self._state.hint = None
        return found

    def _search_elsewhere(self, stretch: Stretch) -> list[Assessment]:
        state, doubt = self._state, self.doubt
        moment = doubt.moment() if doubt.calls_for_search() else None
        if not (moment and self._supposition.has_lead):
            doubt.lapse()
        if moment is None or moment.keyframes_made >= state.keyframes_made:
            return []
        first = int(state.keyframes.rows(moment.keyframes_made))
        if doubt.cause != "missing" and self._are_merged_across(first):
            doubt.rule_out(moment)
            return []
        travel = float(state.keyframes["travel"][-1])
        waits = (
            not self._supposition.has_lead and 0.0 < travel - self._sought_at < _SEARCH_SPACING * self._scene.max_range
        )
        if waits or np.count_nonzero(state.tracks["confirmed"] & (state.tracks["first"] >= first)) < ENOUGH:
            return []
        found, self._sought_at = self._supposition.moved(first), travel
        pairs = np.concatenate([np.zeros((0, 2), int), *(one.pairs for one in found)])
        if not found or self._may_be_drift(stretch, pairs) or not doubt.is_settled_by(state.tracks["id"][pairs[:, 0]]):
            return []
        self._cut(moment, "moved")
        self.carries += 1
        kept = (replace(one, pairs=one.pairs[(state.tracks["landmark"][one.pairs] >= 0).all(axis=1)]) for one in found)
        return [one for one in kept if len(one.pairs)]

    def _may_be_drift(self, stretch: Stretch, pairs: Ints) -> bool:
        """Say whether these landmarks lie no farther apart than in a loop that has yet to be closed."""
        slam, config = stretch.slam, self._scene.config.merging
        pairs = self._state.tracks["landmark"][pairs]
        here, there = self._state.tracks["position"][pairs.T]
        if lengths(here - there).mean() < 0.1 * self._scene.max_range:
            return True
        pairs = slam.keys.searchsorted(pairs[np.isin(pairs, slam.keys).all(axis=1)])
        if len(pairs) < 3:
            return False
        here, there = slam.positions[pairs.T]
        newer, older = slam.nearest[pairs[0]].tolist()
        drift = stretch.drift.covariance(slam, newer, older, there.mean(axis=0))
        jacobian = motion_jacobian(there - there.mean(axis=0)).reshape(-1, 6)
        noise = np.diag(np.repeat(stretch.variances(pairs[:, 0]) + stretch.variances(pairs[:, 1]), 3))
        misfit = joint_compatibility(here, there, noise + jacobian @ drift @ jacobian.T).drift
        return misfit < config.drift_margin**2 * gate(6, config.confidence)

    def _are_merged_across(self, keyframe: int) -> bool:
        tracks = self._state.tracks
        landmarks = tracks["landmark"][tracks["first"] >= keyframe]
        return len(set(landmarks[(landmarks >= 0) & (tracks["first"][landmarks] < keyframe - 1)].tolist())) > 1

    def _is_refuted(self, prior: Prior) -> bool:
        """A guess lasts for a stretch. A hint lasts until many objects have gone by, none of them merged."""
        state, tracks, travel = self._state, self._state.tracks, self._state.keyframes["travel"]
        start = min(int(state.keyframes.rows(prior.keyframe)), len(travel) - 1)
        if not prior.by_operator:
            return bool(travel[-1] - travel[start] > window_of(self._scene.config))
        return bool(np.count_nonzero((tracks["last"] >= start) & tracks["confirmed"] & ~tracks["open"]) >= FEW)

    def _cut(self, moment: Moment, cause: str) -> None:
        first = split_run(self._estimator, self._hypotheses, self._frontend, self._run, moment)
        self.cuts.append((moment.stamp_ns, first))
        self.begin_run()
        self._cause = cause

    def _suppose(self, motion: Floats, sigmas: tuple[float, float], by_operator: bool) -> None:
        self._prior = Prior(self._state.keyframes_made - 1, motion, sigmas, by_operator)
        self._supposition = self._new_supposition()

    def guess_saved_pose(self) -> None:
        """Suppose that the run that has just begun did so where the last one ended."""
        self.begin_run()
        poses, components, config = self._state.keyframes["pose"], self._state.components(), self._scene.config
        if self._may_guess and len(poses) > 1 and components[-2] in self._trusted() and not self.is_joined():
            sigmas = config.minimum_travel_distance / 2.0 + 0.1, config.minimum_travel_heading / 2.0
            self._suppose(poses[-2] @ inverse(poses[-1]), sigmas, by_operator=False)

    def forget_pose(self) -> None:
        """Part the robot from the map: from when it may have been moved, if it is in doubt, or else from now."""
        self._may_guess = False
        if self._run.latest is None or not len(self._state.tracks):
            return
        if self.doubt.cause and (moment := self.doubt.moment()):
            with self._estimator.attempt():
                self._cut(moment, "asked")
        if self._state.run_components[-1] in self._trusted():
            self._frontend.restart()
        self.begin_run()
        self._cause, self._state.hint = "asked", None

    def hint(self, map_from_base: Floats, position_sigma: float, rotation_sigma: float) -> None:
        """Lay the robot where an operator says it is. On a map that holds nothing yet, that sets the frame."""
        if self._run.latest is None:
            return
        self.forget_pose()
        sigmas = max(position_sigma, _LEAST_SIGMAS[0]), max(rotation_sigma, _LEAST_SIGMAS[1])
        motion = map_from_base @ inverse(self._frontend.map_from_odom() @ self._run.latest.odom_from_base)
        self._estimator.place(self._frontend.in_plane(motion), None if self.is_joined() else sigmas)
        self._suppose(np.eye(4), sigmas, by_operator=True)
        if start := int(self._state.run_starts()[-1]):
            keyframes, scans = self._state.keyframes, self._state.scans
            earlier = int(scans["id"][scans["keyframe"] < keyframes["id"][start]].max(initial=0))
            stamp_ns, number = int(keyframes["stamp_ns"][start]), int(keyframes["id"][start])
            self.doubt.hinted = Moment(stamp_ns, number, earlier, float(keyframes["travel"][start]))
