"""Notices when the objects stop agreeing with the odometry: the wheels slip, spin or count the wrong way."""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from ..arrays.geometry import EYE, dots, interpolate, inverse, lengths, motion_between, rotated, transform
from ..arrays.small import mahalanobis, traces
from ..config import OdometryConfig
from ..merging.noise import SLACK, gate, step_covariance
from ..model.calibration import ODOMETRY_SIGMAS
from ..model.run import Gear
from ..objects.scene import Scene
from ..records import Flags, Floats, Scan
from ..sensors.base import Detections
from ..sensors.odometry import drift_variances

_WITNESSES = 3
"""It takes this many objects to overrule the odometry."""
_PERIOD_S, _ANY = 0.15, np.array([-1])
_SHORT_WAY = 0.15
"""The opposite way must show within this share of the sensor's range."""
BLIND_S = 3.0
"""Objects that have not been seen for this long no longer vouch for anything."""


class Verdict(Enum):
    """What a scan says of the odometry since an earlier one."""

    NONE = auto()
    """They agree, or too little is in view to tell."""
    SLIPPED = auto()
    """The robot made only a part of the way."""
    STUCK = auto()
    REVERSED = auto()
    """The robot went the opposite way."""


@dataclass
class _Reference:
    """The objects of an earlier scan, in the odometry frame."""

    stamp_ns: int
    odom_from_base: Floats
    points: Floats
    covariances: Floats
    mapped: Flags


class Watchdog:
    """Compares each sensor's scans with an earlier one, as if the robot had made all, part or none of its way."""

    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self._references: dict[str, _Reference] = {}
        self._judged_ns: dict[str, int] = {}
        self.agreed_ns = 0
        """When the objects last bore out the way that the robot is taken to go."""
        self.suspect_since_ns = 0
        self.suspect_from: Floats = np.eye(4)
        """When and where the odometry went wrong, as far as the last verdict can tell."""

    def reset(self) -> None:
        """The odometry does not follow from what went before."""
        self._references.clear()

    def needs_reference(self, sensor: str) -> bool:
        """It has nothing to compare this sensor's next scan with."""
        return sensor not in self._references

    def refer_to(self, scan: Scan, odom_from_base: Floats, points: Floats, covariances: Floats, mapped: Flags) -> None:
        """Compare later scans with these objects."""
        if len(points):
            self._references[scan.sensor] = _Reference(scan.stamp_ns, odom_from_base, points, covariances, mapped)

    def judge(self, scan: Scan, odom_from_base: Floats, seen: Detections, stuck: bool) -> Verdict:
        """Once the robot is `stuck`, it stays so for as long as the objects stand where they stood."""
        reference = self._references.get(scan.sensor)
        if reference is None or (
            abs(scan.stamp_ns - self._judged_ns.get(scan.sensor, 0)) < _PERIOD_S * 1e9 and not stuck
        ):
            return Verdict.NONE
        self._judged_ns[scan.sensor] = scan.stamp_ns
        if not stuck and max(len(seen.ranges), len(reference.points)) < _WITNESSES:
            del self._references[scan.sensor]
            return Verdict.NONE
        all_of_it, none_of_it = self._found(reference, odom_from_base, seen, (1.0, 0.0))
        possible = min(len(reference.points), len(seen.ranges))
        if stuck:
            return Verdict.STUCK if 2 * none_of_it > possible else Verdict.NONE
        if 3 * all_of_it <= possible:
            return self._disagreement(scan, reference, odom_from_base, seen, (all_of_it, none_of_it))
        self.agreed_ns = scan.stamp_ns
        if 2 * none_of_it <= possible:  # Until the robot has clearly moved it stays, so that slow slip adds up.
            del self._references[scan.sensor]
        return Verdict.NONE

    def _disagreement(
        self, scan: Scan, reference: _Reference, odom_from_base: Floats, seen: Detections, found: tuple[int, int]
    ) -> Verdict:
        """`found` counts the objects that agree with all of the odometry's way, and with none of it."""
        self.suspect_since_ns, self.suspect_from = reference.stamp_ns, reference.odom_from_base
        expected = self._scene.visibility.in_view(transform(inverse(odom_from_base), reference.points))
        # In a regular grid the next objects fit the opposite way, unless it is short or the first ones are missed.
        way, spacing = motion_between(reference.odom_from_base, odom_from_base)[0], self._scene.spacing.of(_ANY)[0]
        missed = expected.sum() - found[0] >= _WITNESSES - 1 and way < _SHORT_WAY * self._scene.max_range
        telling = seen.model.measures_range and (missed or way < spacing / 4.0)  # Rays fit too much by chance.
        back = self._found(reference, odom_from_base, seen, (-1.0,))[0] if telling else 0
        if back >= max(_WITNESSES, 2 * max(found) + 1, min(len(reference.points), len(seen.ranges)) // 2 + 1):
            del self._references[scan.sensor]
            self.agreed_ns = scan.stamp_ns
            return Verdict.REVERSED
        if expected.sum() - found[0] < 1 or not (expected & reference.mapped).any():
            del self._references[scan.sensor]
            return Verdict.NONE
        enough = max(_WITNESSES, 3 * found[0], len(seen.ranges) // 2)
        part = max(self._found(reference, odom_from_base, seen, (0.25, 0.5, 0.75)))
        if max(found[1], part) >= enough:
            if found[1] >= enough:
                return Verdict.STUCK
            del self._references[scan.sensor]
            return Verdict.SLIPPED
        return Verdict.NONE

    def _found(
        self, reference: _Reference, odom_from_base: Floats, seen: Detections, shares: tuple[float, ...]
    ) -> list[int]:
        """How many of the reference's objects are detected again, had the robot made each share of the way."""
        start, config, limit = reference.odom_from_base, self._scene.config, gate(3, 0.999)
        # Odometry has rare large errors, which a sigma that fits the usual ones would take for a mishap.
        stated = self._scene.given.odometry
        noise = OdometryConfig(*(max(getattr(stated, one), getattr(config.odometry, one)) for one in ODOMETRY_SIGMAS))
        ends = {0.0: start, 1.0: odom_from_base, -1.0: Gear().changed_at(start).applied(odom_from_base)}
        poses = [ends[share] if share in ends else interpolate(start, odom_from_base, share) for share in shares]
        motions = odom_from_base @ np.array([inverse(pose) for pose in poses])[:, None]
        points = transform(motions, reference.points)
        drift = SLACK**2 * np.array([drift_variances(noise, *motion_between(start, pose)) for pose in poses])
        spreads = rotated(motions[..., :3, :3], reference.covariances) + config.detections.position_sigma**2 * EYE
        spreads += step_covariance(drift[:, None], points - odom_from_base[:3, 3], config.planar)
        points, spreads = points.reshape(-1, 3) - seen.origin, spreads.reshape(-1, 3, 3)
        scales = seen.model.scales(lengths(points))[:, None]
        apart = seen.directions * (scales * seen.ranges)[..., None] - points[:, None]
        near = dots(apart, apart) < limit * (traces(spreads)[:, None] + scales**2 * traces(seen.covariances))
        objects, detections = near.nonzero()
        costs = mahalanobis(apart[near], spreads[objects] + seen.covariances[detections] * scales[objects, None] ** 2)
        whose = [one // len(reference.points) for one in set(objects[costs < limit].tolist())]
        return [whose.count(number) for number in range(len(shares))]
