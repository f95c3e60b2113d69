"""What two scans of one sensor say of how it is turned, with no map and no tracks."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from ..arrays.geometry import (
    EYE,
    cross,
    lengths,
    motion_between,
    motion_jacobian,
    outer,
    skew,
    transposed,
    turn_vectors,
)
from ..arrays.small import block_diagonal
from ..config import Config
from ..records import Floats, Ints, Scan
from ..sensors.odometry import drift_variances

_POINTS, _WITNESSES = 16, 3
_ROCKING = 0.02
"""Between two scans the robot may rock by this angle without its odometry telling."""
_GATE = 3.0


@dataclass(frozen=True)
class View:
    """The nearest detections of a scan, on the base's axes and about the sensor."""

    stamp_ns: int
    odom_from_sensor: Floats
    arms: Floats
    ranges: Floats
    """Rising."""
    sigmas: Floats
    """(n, 2) along the line of sight and across it."""

    @classmethod
    def of(cls, scan: Scan, turn: Floats, config: Config) -> "View":
        """`turn` is the rotation by which the sensor is known to be turned against TF."""
        pose, ranges, noise = scan.odom_from_base.copy(), lengths(scan.points), config.detections
        pose[:3, 3] += pose[:3, :3] @ scan.base_from_sensor[:3, 3]
        ranges = ranges[nearest := ranges.argsort()[:_POINTS]]
        along, across, deep = (noise.of_sensor(scan.sensor, f"{one}_sigma") for one in ("range", "bearing", "depth"))
        sigmas = np.array([np.hypot(along, deep * ranges**2), across * ranges]).T
        arms = scan.points[nearest] @ (turn @ scan.base_from_sensor[:3, :3]).T
        return cls(scan.stamp_ns, pose, arms, ranges, np.hypot(sigmas, noise.position_sigma))

    @property
    def median_range(self) -> float:
        """Of its objects."""
        return float(self.ranges[len(self.ranges) // 2] + self.ranges[(len(self.ranges) - 1) // 2]) / 2.0

    def seen_from(self, other: "View") -> Floats:
        """Return where the odometry expects its objects in another view."""
        axes, origin = other.odom_from_sensor[:3, :3], other.odom_from_sensor[:3, 3]
        return (self.arms @ self.odom_from_sensor[:3, :3].T + self.odom_from_sensor[:3, 3] - origin) @ axes

    def covariances(self, rows: Ints) -> Floats:
        """Return the (n, 3, 3) covariances of some arms."""
        along, across = (self.sigmas[rows] ** 2).T[:, :, None, None]
        return across * EYE + (along - across) * outer(_units(self.arms[rows]))


def sudden_turn(before: View, after: View, least: float) -> Floats | None:
    """Return the turn of the sensor, of at least an angle, that alone lays most of two close views on each other."""
    if (possible := min(len(before.arms), len(after.arms))) < _WITNESSES:
        return None
    expected, slack = before.seen_from(after), _GATE * np.sqrt(2.0) * after.sigmas
    as_given = cdist(after.arms, expected).min(axis=1) < np.maximum(slack.max(axis=1), least * after.ranges)
    if 2 * as_given.sum() > possible:
        return None
    # A turn keeps the ranges. Any two matches that do so give one, and the others vote on it.
    own, others = (np.abs(after.ranges[:, None] - lengths(expected)) < slack[:, :1]).nonzero()
    one, two = np.triu_indices(min(len(own), 2 * _POINTS), 1)
    distinct = (own[one] != own[two]) & (others[one] != others[two])
    if not distinct.any():
        return None
    one, two = one[distinct], two[distinct]
    turns = _frames(expected[others[one]], expected[others[two]]) @ transposed(
        _frames(after.arms[own[one]], after.arms[own[two]])
    )
    fits = lengths(after.arms[own] @ transposed(turns) - expected[others]) < slack.max(axis=1)[own]
    best = fits[fits.sum(axis=1).argmax()]
    if min(len(set(own[best])), len(set(others[best]))) < max(_WITNESSES, 2 * possible / 3, as_given.sum() + 2):
        return None
    left, _, right = np.linalg.svd(expected[others[best]].T @ after.arms[own[best]])
    turn = turn_vectors(left * [1.0, 1.0, np.linalg.det(left @ right)] @ right)
    return turn if lengths(turn) >= least else None


def course_evidence(before: View, after: View, config: Config) -> Floats | None:
    """Return the likelihood of the sensor's turn, from the way that objects stream past it between two views.

    It is (3, 4): the information matrix beside the information vector.
    """
    motion, expected = motion_between(before.odom_from_sensor, after.odom_from_sensor), before.seen_from(after)
    apart = cdist(after.arms, expected)
    own, others = np.arange(len(apart)), apart.argmin(axis=1)
    mutual = (apart.argmin(axis=0)[others] == own) & (apart.min(axis=1) < 0.6 * motion[0] + _GATE * after.sigmas[:, 0])
    own, others = own[mutual], others[mutual]
    if len(own) < 2:
        return None
    back, arms = after.odom_from_sensor[:3, :3].T @ before.odom_from_sensor[:3, :3], after.arms[own]
    errors = (arms - expected[others]).ravel()
    # The arms' noise must not enter the Jacobian, so it is built from the odometry's step and the mean of both.
    middle = (arms + expected[others]) / 2.0
    shift = (before.odom_from_sensor[:3, 3] - after.odom_from_sensor[:3, 3]) @ after.odom_from_sensor[:3, :3]
    by_turn = (skew(middle) - back @ skew((middle - shift) @ back)).reshape(-1, 3)
    moved, turned = drift_variances(config.odometry, *motion)
    by_step = motion_jacobian(-middle).reshape(-1, 6) * np.sqrt([turned + _ROCKING**2] * 3 + [moved] * 3)
    noise = block_diagonal(after.covariances(own) + back @ before.covariances(others) @ back.T) + by_step @ by_step.T
    both = np.column_stack([by_turn, errors])
    products = both.T @ np.linalg.solve(noise, both)
    misfit = products[3, 3] - products[3, :3] @ np.linalg.solve(products[:3, :3] + 4.0 * EYE, products[:3, 3])
    return products[:3] / max(misfit / (len(errors) - 2), 1.0)


def _units(vectors: Floats) -> Floats:
    return vectors / np.maximum(lengths(vectors), 1e-9)[:, None]


def _frames(one: Floats, two: Floats) -> Floats:
    """Return the axes that two directions span."""
    ahead, up = _units(_units(one) + _units(two)), _units(cross(one, two))
    return np.dstack([ahead, cross(up, ahead), up])
