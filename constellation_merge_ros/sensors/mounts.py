"""Puts detections where their sensor really saw them: turned against TF, and earlier than their stamp says."""

from collections import defaultdict, deque
from dataclasses import dataclass, replace

import numpy as np

from ..arrays.geometry import (
    EYE,
    assemble,
    cross,
    inverse,
    lengths,
    outer,
    rotated,
    rotations_of,
    skew,
    transform,
    turn_vectors,
)
from ..arrays.table import Table
from ..calibration.delay import Delay
from ..config import Config
from ..model.bias import MOUNT_TERMS
from ..model.state import MapState
from ..records import Floats, Ints, Odometry, Scan

_SPAN_S = 0.2
"""The robot's velocity is its mean over at least this long."""
_MEMORY_S = 6.0
_JITTER = 0.2
"""A delay varies by this share of itself."""


@dataclass(frozen=True)
class Motion:
    """Of one sensor at one scan."""

    sensor: int
    velocity: Floats
    """(2, 3) its rate of turn and its velocity, on the axes of the odometry."""
    delay: float

    def blur(self, arms: Floats, rays: bool) -> Floats:
        """(n, 3, 3) what the delay's jitter adds to the covariance of detections."""
        return (_JITTER * self.delay) ** 2 * outer(_sweeps(self.velocity * [[1], [not rays]], arms))


class Mounts:
    """Follows the robot's last moments."""

    def __init__(self, state: MapState, config: Config) -> None:
        self._state, self._config = state, config
        self.recent: deque[Odometry] = deque()
        """The latest odometry of this run."""
        self.delays: dict[str, Delay] = defaultdict(Delay)

    def follow(self, sample: Odometry) -> None:
        """Take note of the robot's pose."""
        self.recent.append(sample)
        while sample.stamp_ns - self.recent[0].stamp_ns > _MEMORY_S * 1e9:
            self.recent.popleft()

    def corrected(self, scan: Scan, odom_from_base: Floats) -> tuple[Scan, Motion]:
        """The scan as its sensor really stood, and how that moved."""
        mounts = self._state.bias.mounts
        if scan.sensor not in mounts:
            mounts[scan.sensor] = given_mount(self._config, scan.sensor)
        mount = mounts[scan.sensor]
        before_ns = scan.stamp_ns - max(mount[3], _SPAN_S) * 1e9
        earlier = next((one for one in reversed(self.recent) if one.stamp_ns <= before_ns), None)
        axes, origin, velocity = scan.base_from_sensor[:3, :3], scan.base_from_sensor[:3, 3], np.zeros((2, 3))
        if earlier is not None:
            back = inverse(odom_from_base) @ earlier.odom_from_base
            velocity = np.array([turn_vectors(back[:3, :3]), transform(back, origin) - origin])
            velocity /= (earlier.stamp_ns - scan.stamp_ns) * 1e-9
        if scan.focal_length is None:
            self.delays[scan.sensor].add(scan, self.recent)
        if mount.any():
            turn, shift = _motions(mount, velocity)
            points = scan.points + mount[4] * _raised(scan.points @ axes.T) @ axes if mount[4] else scan.points
            scan = replace(scan, base_from_sensor=assemble(turn @ axes, origin + shift), points=points)
        return scan, Motion(list(mounts).index(scan.sensor), velocity @ odom_from_base[:3, :3].T, float(mount[3]))


def given_mount(config: Config, sensor: str) -> Floats:
    """The terms of a mount, as the parameters have them."""
    return np.array([config.detections.of_sensor(sensor, term) for term in MOUNT_TERMS])


def _motions(mounts: Floats, velocities: Floats) -> tuple[Floats, Floats]:
    """The rotation about the sensor, and its shift."""
    turns = mounts[..., :3] - mounts[..., 3:4] * velocities[..., 0, :]
    return rotations_of(turns), -mounts[..., 3:4] * velocities[..., 1, :]


def _sweeps(velocities: Floats, arms: Floats) -> Floats:
    """The velocity of points that move with the sensor."""
    return cross(velocities[..., 0, :], arms) + velocities[..., 1, :]


def _raised(arms: Floats) -> Floats:
    """How points move as their elevation grows."""
    level = arms * [1.0, 1.0, 0.0]
    reach = np.maximum(lengths(level), 1e-6)[:, None]
    return reach * EYE[2] - arms[:, 2:] * level / reach


def mount_effects(observations: Table, rows: Ints, sensors: int) -> Floats:
    """(n, 3, sensors times terms) how each term of each mount moves these observations."""
    arms = observations["point"][rows] - observations["origin"][rows]
    own = np.dstack([-skew(arms), -_sweeps(observations["velocity"][rows], arms), _raised(arms)])
    whose = observations["sensor"][rows, None] == np.arange(sensors)
    return (whose[:, None, :, None] * own[:, :, None]).reshape(len(rows), 3, -1)


def remount(observations: Table, first_keyframe: int, before: Floats, after: Floats) -> None:
    """Take the observations from a keyframe on from one set of (sensors, terms) to another."""
    rows = np.flatnonzero((observations["keyframe"] >= first_keyframe) & (observations["sensor"] >= 0))
    if not len(rows) or (before == after).all():
        return
    sensors, velocities = observations["sensor"][rows], observations["velocity"][rows]
    changes, arms = (after - before)[sensors], observations["point"][rows] - observations["origin"][rows]
    turns, shifts = _motions(changes, velocities)
    arms = (turns @ (arms + changes[:, 4:] * _raised(arms))[..., None])[..., 0]
    jitter = _JITTER**2 * np.maximum(after[sensors, 3] ** 2 - before[sensors, 3] ** 2, 0.0)
    blur = jitter[:, None, None] * outer(_sweeps(velocities, arms))
    observations["origin"][rows] += shifts
    observations["point"][rows] = observations["origin"][rows] + arms
    observations["covariance"][rows] = rotated(turns, observations["covariance"][rows]) + blur
