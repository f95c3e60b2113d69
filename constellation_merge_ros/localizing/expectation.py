"""Evidence from the map: each landmark of an earlier visit that should be in view is either detected or missed."""

import math
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from ..arrays.geometry import EYE, cross, dots, inverse, lengths, motion_between, rotated, transform
from ..arrays.small import mahalanobis
from ..merging.noise import SLACK, gate
from ..merging.stretch import Stretch
from ..model.run import OpenRun
from ..objects.scene import Scene
from ..records import Flags, Floats, Ints, Scan
from ..sensors.base import Detections
from ..sensors.odometry import drift_variances

_PERIOD_S, _LOOKS, _FLICKER = 0.15, 4, 0.4
"""How often a landmark is looked for, after how many looks in vain a detection no longer counts, and the chance that
one look misses an object that is there."""
_VERDICTS = 20
_LEVEL = np.diag([1.0, 1.0, 0.01])
_NEAR = 0.2
"""Objects are expected only within this share of the sensor's range from an earlier path."""
_HELD = 0.01
"""Where merges hold the robot, its error is this share of the sensor's range, and this angle."""
_FOUND_PRIOR, _MOST_FOUND, _MEMORY = (3.0, 2.0), 0.85, 50.0
"""Of the landmarks in view of a robot that is where it thinks: a guess at how many are found and missed, the greatest
share found, and over how many that share is learnt."""
_FIELD, _LEAST_CHANCE = 1.5, 0.02
"""The width of a usual field of view, rad, and the least chance that some detection fits a landmark by coincidence."""


@dataclass
class _Verdict:
    """On one landmark."""

    stamp_ns: int
    misses: int = 0
    due: bool = False
    """It has been in the field of view from near an earlier path, so that it should have been detected."""
    found_ns: int = 0
    chance: float = 1.0
    """When it was last detected, and the chance that this was a coincidence."""


class Expectation:
    """Weighs "I am elsewhere" against "I am where I think". Detections repeat, so each landmark counts once."""

    def __init__(self, scene: Scene, run: OpenRun) -> None:
        self._scene, self._run, self._counts = scene, run, np.array(_FOUND_PRIOR)
        self._ids: Ints = np.zeros(0, int)
        self._labels: Ints = np.zeros(0, int)
        self._points: Floats = np.zeros((0, 3))
        self._covariances: Floats = np.zeros((0, 3, 3))
        self._log_sizes: Floats = np.zeros(0)
        self._loose: Flags = np.zeros(0, bool)
        self._from: Floats = np.eye(4)
        self._path: Floats = np.zeros((0, 3))
        """Where the robot stood on earlier visits. From anywhere else, a wall may hide what it saw."""
        self._verdicts: dict[int, _Verdict] = {}
        self._strangers: dict[int, tuple[int, int]] = {}
        """For the latest tracks, when each was seen among landmarks, and for how many looks it has fitted none."""
        self._new = 0.4
        """The share of such tracks that fit none while the robot is where it thinks."""
        self._looked_ns: dict[str, int] = {}
        self.adrift = False
        """The landmarks in view are all blurred by a drift of more than their spacing."""

    def forget(self) -> None:
        """Drop the verdicts, because the robot's pose has been set anew."""
        self._verdicts, self._strangers, self._ids, self.adrift = {}, {}, self._ids[:0], False

    def expect(self, stretch: Stretch, map_from_odom: Floats, odom_from_base: Floats) -> None:
        """Note the landmarks of earlier visits around the robot, and how far it may have drifted from each."""
        slam, state, own = stretch.slam, self._scene.state, stretch.all_landmarks
        own = own[lengths(slam.positions[own] - slam.poses[-1, :3, 3]) < 1.6 * slam.max_range]
        own = own[(stretch.ended[own] < slam.travel[-1] - 2.0 * slam.max_range) & stretch.same_component(own)]
        own = own[~slam.gone[own] & (state.tracks["doubt"][slam.keys[own]] < 1.0)]
        self._ids, self._labels, self._from = state.tracks["id"][slam.keys[own]], slam.labels[own], odom_from_base
        self._points, drift = transform(inverse(map_from_odom), slam.positions[own]), _drift(stretch, own)
        places = slam.poses[(slam.travel < slam.travel[-1] - 2.0 * slam.max_range), :3, 3]
        places = places[lengths(places - slam.poses[-1, :3, 3]) < slam.max_range]
        self._path = transform(inverse(map_from_odom), places)
        self._covariances = rotated(map_from_odom[:3, :3].T, 2.0 * stretch.covariances(own))
        self._covariances += SLACK**2 * drift[:, None, None] * self._drift_axes()
        sizes = state.tracks["size"][slam.keys[stretch.best_track[own]], 1:].mean(axis=1)
        self._log_sizes = np.log(np.where(sizes > 0.0, sizes, np.nan))
        self._loose = drift > self._scene.spacing.of(np.array([-1])) ** 2 if len(own) else self._loose[:0]
        self.adrift &= bool(self._loose.any())

    def _drift_axes(self) -> Floats:
        return _LEVEL if self._scene.config.planar else EYE

    def look(self, scan: Scan, seen: Detections, serials: Ints, odom_from_base: Floats, trusted: bool) -> bool:
        """Look for the landmarks in a scan. Says whether those that it shows bear the pose out on their own."""
        if not len(self._ids) or abs(scan.stamp_ns - self._looked_ns.get(scan.sensor, 0)) < _PERIOD_S * 1e9:
            return False
        self._looked_ns[scan.sensor], local = scan.stamp_ns, transform(inverse(odom_from_base), self._points)
        due = self._scene.visibility.in_field_now(local)
        rows = np.flatnonzero(~self._loose & (lengths(local) < self._scene.max_range))
        if due.any():
            self.adrift = bool(self._loose[due].all())
        if not len(rows):
            return False
        due &= (lengths(self._path - odom_from_base[:3, 3]) < _NEAR * self._scene.max_range).any()
        found, chances, explained = self._find(scan, seen, serials, rows, odom_from_base)
        for number, hit, plain, chance in zip(self._ids[rows].tolist(), found, due[rows], chances, strict=True):
            if hit or plain:
                verdict = self._verdicts.setdefault(number, _Verdict(scan.stamp_ns))
                verdict.stamp_ns, verdict.misses = scan.stamp_ns, 0 if hit else verdict.misses + 1
                verdict.due |= bool(plain)
                if hit:
                    verdict.found_ns, verdict.chance = scan.stamp_ns, float(chance)
        if due[rows].sum() > 1:
            self._note_strangers(scan.stamp_ns, serials, explained, trusted)
        self._retire(scan.stamp_ns, trusted)
        odds = np.log(chances[found]).sum() - np.log(_FLICKER) * (due[rows] & ~found).sum()
        return bool(found.sum() > 1 and odds < np.log(0.01))

    def _note_strangers(self, stamp_ns: int, serials: Ints, explained: Flags, trusted: bool) -> None:
        """Count the looks for which each track has fitted no landmark, though it stands among them."""
        for serial, fits in zip(serials.tolist(), explained.tolist(), strict=True):
            looks = self._strangers.pop(serial, (0, 0))[1]
            self._strangers[serial] = stamp_ns, 0 if fits else looks + 1
        self._strangers.pop(-1, None)
        if trusted and len(self._strangers):
            share = sum(looks >= _LOOKS for _, looks in self._strangers.values()) / len(self._strangers)
            self._new += (share - self._new) / _MEMORY
        for serial in list(self._strangers)[:-_VERDICTS]:
            del self._strangers[serial]

    def _find(
        self, scan: Scan, seen: Detections, serials: Ints, rows: Ints, odom_from_base: Floats
    ) -> tuple[Flags, Floats, Flags]:
        """Return which landmarks a detection fits, the chance of that from anywhere, and which detections fit one."""
        scene, arms = self._scene, self._points[rows] - seen.origin
        labels, depths = np.array([scene.state.label_number(one) for one in scan.labels]), lengths(arms).clip(min=1e-3)
        shift, turn = drift_variances(scene.config.odometry, *motion_between(self._from, odom_from_base))
        blur = self._covariances[rows] + SLACK**2 * (shift + turn * depths[:, None, None] ** 2) * self._drift_axes()
        own, detections = np.indices((len(rows), len(labels))).reshape(2, -1)
        alike = scene.confusion.of_detections(labels[detections], self._labels[rows[own]]) > np.log(0.1)
        own, detections, limit = own[alike], detections[alike], gate(3, 0.99)
        points, noise = seen.at(detections, depths[own])
        spreads, rays = noise + blur[own], seen.directions[detections]
        costs = seen.model.match_costs(seen, detections, self._log_sizes[rows[own]], depths[own])[0]
        fits = costs + mahalanobis(points - self._points[rows[own]], spreads) < limit
        along = dots(rays, (spreads @ rays[..., None])[..., 0])
        if not seen.model.measures_range and len(some := np.flatnonzero(serials[detections] >= 0)):
            # The ray's track knows how far its object is.
            table = self._run.tracks
            tracks = table["serial"].searchsorted(serials[detections[some]])
            beliefs, arms = table["covariance"][tracks] + blur[own[some]], table["mean"][tracks] - points[some]
            variances = SLACK * dots(rays[some], (beliefs @ rays[some, :, None])[..., 0])
            fits[some] &= dots(arms, rays[some]) ** 2 < limit * variances
            along[some] = variances
        aside = cross(rays, EYE[2]) / np.maximum(np.hypot(rays[:, :1], rays[:, 1:2]), 1e-6)
        across = dots(aside, (spreads @ aside[..., None])[..., 0])
        above = cross(aside, rays)
        upward = dots(above, (spreads @ above[..., None])[..., 0])
        shares = np.minimum(2.0 * np.sqrt(limit * along) / scene.max_range, 1.0)
        shares *= np.minimum(2.0 * np.sqrt(limit * across) / depths[own] / _FIELD, 1.0)
        shares *= np.minimum(2.0 * np.sqrt(limit * upward) / max(np.ptp(self._points[:, 2]), 1e-6), 1.0)
        chances = 1.0 - (1.0 - _LEAST_CHANCE) * np.exp(-np.bincount(own, shares, len(rows)))
        return np.bincount(own, fits, len(rows)) > 0, chances, np.bincount(detections, fits, len(labels)) > 0

    def _retire(self, stamp_ns: int, trusted: bool) -> None:
        """Keep the latest verdicts, and learn from the others how many landmarks a robot in its place finds."""
        for number in sorted(self._verdicts, key=lambda number: -self._verdicts[number].stamp_ns)[_VERDICTS:]:
            if self._verdicts[number].stamp_ns != stamp_ns:
                verdict = self._verdicts.pop(number)
                outcome = [verdict.found_ns > 0, not verdict.found_ns and verdict.misses >= _LOOKS]
                if trusted and verdict.due:
                    self._counts = self._counts * (1.0 - 1.0 / _MEMORY) + outcome

    @property
    def on_mapped_ground(self) -> bool:
        """Landmarks of an earlier visit stand around the robot."""
        return len(self._ids) > 0

    def evidence(self, since_ns: int | None = None) -> float:
        """Return the log likelihood ratio that the robot has been elsewhere since a stamp, or since the likeliest."""
        found, by_stamp = min(self._counts[0] / self._counts.sum(), _MOST_FOUND), dict[int, float]()
        for verdict in self._verdicts.values():
            if verdict.found_ns > (since_ns or 0) and verdict.misses < _LOOKS:
                share = found if verdict.due else 1.0 - _MOST_FOUND
                odds = verdict.chance / (share + (1.0 - share) * verdict.chance)
            else:
                odds = 1.0 / (1.0 - found + found * _FLICKER**verdict.misses)
            if verdict.stamp_ns > (since_ns or 0):
                by_stamp[verdict.stamp_ns] = by_stamp.get(verdict.stamp_ns, 1.0) * odds
        for stamp_ns, looks in self._strangers.values():
            if looks >= _LOOKS and stamp_ns > (since_ns or 0):
                by_stamp[stamp_ns] = by_stamp.get(stamp_ns, 1.0) / min(1.0 - _MOST_FOUND + 2.0 * self._new, 1.0)
        sums = list(accumulate(math.log(by_stamp[stamp]) for stamp in sorted(by_stamp, reverse=True))) or [0.0]
        return max(sums) if since_ns is None else sums[-1]


def _drift(stretch: Stretch, landmarks: Ints) -> Floats:
    """Return the variance of the robot's drift from these landmarks. The bound overstates it where merges hold it."""
    slam, tracks = stretch.slam, stretch.tracks
    bounds = stretch.drift_variances(landmarks)
    again = tracks[stretch.ended[stretch.landmarks] < stretch.began[tracks] - slam.max_range]
    if len(again) < 3:
        return bounds
    keyframe = np.sort(slam.last[again])[-3]
    shift, turn = slam.step_variances[keyframe + 1 :].sum(axis=0) + [(_HELD * slam.max_range) ** 2, _HELD**2]
    held = shift + turn * lengths(slam.positions[landmarks] - slam.poses[keyframe, :3, 3]) ** 2
    # A landmark of another visit than the one that holds the robot may lie across a loop that is still open.
    theirs, holding = (stretch.ended[stretch.sightings(one)] for one in (landmarks, slam.landmark_of[again]))
    apart = np.abs(theirs[..., None] - holding.ravel()).min(axis=(1, 2), initial=np.inf)
    return np.where(apart < 2.0 * slam.max_range, np.minimum(held, bounds), bounds)
