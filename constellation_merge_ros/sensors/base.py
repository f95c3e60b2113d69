"""What every model of a sensor answers. The tracker, the smoother, the merge test and the calibration all ask it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays.geometry import EYE, lengths, outer, rotated, skew, transposed
from ..arrays.solver import gtsam
from ..arrays.table import Table
from ..config import Config
from ..model.calibration import SENSOR_SIGMAS
from ..records import Flags, Floats, Ints, Scan
from . import mounts


@dataclass(frozen=True)
class Raw:
    """n detections as a sensor gave them. The last four fields have one entry for all, or one for each."""

    points: Floats
    sizes: Floats
    whole: Flags
    """The image's border does not cut the box."""
    stated: Floats
    """(n, 3, 3) the detector's own covariances, or zeros."""
    focal_length: Floats
    base_from_sensor: Floats
    velocity: Floats
    """(2, 3) the sensor's rate of turn and its velocity, on the base's axes."""
    calibration: Floats
    """The sensor's entry in `Calibration.sensors`."""


@dataclass(frozen=True)
class Detections:
    """n detections as Gaussians in some frame."""

    model: "SensorModel"
    raw: Raw
    origin: Floats
    directions: Floats
    ranges: Floats
    """1 where the sensor measures none."""
    covariances: Floats
    """(n, 3, 3) of the points at those ranges."""

    def at(self, rows: Ints, depths: Floats) -> tuple[Floats, Floats]:
        """Return the points and covariances of some, if they are of objects at these depths."""
        origin = self.origin if self.origin.ndim == 1 else self.origin[rows]
        points = origin + self.directions[rows] * (self.ranges[rows] * self.model.scales(depths))[:, None]
        return points, self.model.noise_at(self, rows, depths)


class SensorModel(ABC):
    """One kind of sensor. A new kind is a subclass in a file of its own, listed in `models.MODELS`."""

    sigmas: tuple[str, ...]
    """The parameters that describe its noise."""
    measures_range: bool
    least_views: int
    """How many observations a track needs before it can enter the map."""
    gate: float
    """The tracker's chi-square gate."""
    kernel: gtsam.noiseModel.mEstimator.Base
    """The robust loss of its residuals."""

    @abstractmethod
    def describes(self, scan: Scan) -> bool:
        """Say whether a scan is from this kind of sensor."""

    # The measurement.

    def measure(self, raw: Raw, frame_from_base: Floats) -> Detections:
        """Apply the sensor's calibration and its noise to detections."""
        axes, origin = raw.base_from_sensor[..., :3, :3], raw.base_from_sensor[..., :3, 3]
        arms: Floats = (axes @ raw.points[..., None])[..., 0]
        if (mount := raw.calibration[..., len(SENSOR_SIGMAS) :]).any():
            turn, shift, arms = mounts.mounted(mount, raw.velocity, mounts.optical_axis(raw.base_from_sensor), arms)
            axes, origin = turn @ axes, origin + shift
        rotation, ranges = frame_from_base[..., :3, :3], np.maximum(lengths(arms), 1e-6)
        directions = (rotation @ arms[..., None])[..., 0] / ranges[:, None]
        ranges = ranges if self.measures_range else np.ones(len(ranges))
        covariances = self.noise(raw, directions, ranges)
        if (stated := raw.stated[:, 0, 0] > 0.0).any():
            covariances[stated] = rotated(rotation @ axes, raw.stated)[stated]
        if mount[..., 3].any():
            velocity = raw.velocity * [[1.0], [self.measures_range]]
            covariances += rotated(rotation, mounts.blur(mount, velocity, arms))
        origin = (rotation @ origin[..., None])[..., 0] + frame_from_base[..., :3, 3]
        return Detections(self, raw, origin, directions, ranges, covariances)

    @abstractmethod
    def noise(self, raw: Raw, directions: Floats, ranges: Floats) -> Floats:
        """Return the (n, 3, 3) covariances of detections that lie in these directions and at these ranges."""

    @abstractmethod
    def noise_at(self, seen: Detections, rows: Ints, depths: Floats) -> Floats:
        """Return the covariances of some detections, if they are of objects at these depths."""

    @abstractmethod
    def noise_shares(self, ranges: Floats, leans: Floats, focal_length: Floats, sizes: Floats) -> Floats:
        """Return the (n, 3, 5) shares that the squares of SENSOR_SIGMAS and of an outline's error have in the noise.

        The axes lie along the line of sight, sideways and upwards. `leans` is the optical axis on those axes.
        """

    @abstractmethod
    def scales(self, depths: Floats) -> Floats:
        """Return what takes detections from their `ranges` to objects at these depths."""

    @abstractmethod
    def resolution(self, seen: Detections) -> Floats:
        """Return the (n, 3, 3) covariances within which two detections of one scan cannot be told apart."""

    def gross_errors(self, arms: Floats) -> list[tuple[float, Floats]]:
        """Return the share and the covariances of each kind of gross error, for objects at the ends of these arms.

        The depth may be the background's, a ramp may pitch the sensor, and only a part of the object may be in view.
        """
        level, squares = EYE - outer(EYE[2]), (lengths(arms) ** 2)[:, None, None]
        return [
            (0.1, 0.2**2 * outer(arms)),
            (0.1, 0.15**2 * rotated(skew(arms), level)),
            (0.1, 0.1**2 * squares * level),
        ]

    @abstractmethod
    def shapes(
        self, sizes: Floats, orientations: Floats, axes: Floats, arms: Floats, whose: Ints
    ) -> tuple[Floats, Floats]:
        """Return the extent and the heading of each object that `whose` numbers, from its detections' sizes.

        `axes` are the sensor's in the map frame, and `arms` lead from it to the object.
        """

    # Tracking.

    @abstractmethod
    def within_reach(self, seen: Detections, arms: Floats, spreads: Floats, view: Floats, limit: float) -> Flags:
        """Return a cheap outer bound on the gate, for each detection and each track at the end of an arm."""

    def match_costs(self, seen: Detections, rows: Ints, boxes: Floats, depths: Floats) -> tuple[Floats, Floats]:
        """For pairs of a detection and a track, return what adds to their chi-square, and to their log volume."""
        return np.zeros(len(rows)), np.zeros(len(rows))

    def first_belief(self, seen: Detections, rows: Ints, max_range: float) -> tuple[Floats, Floats]:
        """Return the means and covariances of the tracks that these detections start."""
        return seen.at(rows, seen.ranges[rows])

    def correct(self, arms: Floats, changes: Floats, covariances: Floats, max_range: float) -> tuple[Floats, Floats]:
        """Apply a Kalman filter's step to the arms from the sensor to some tracks. Returns arms and covariances."""
        return arms + changes, covariances

    def with_heights(
        self, seen: Detections, rows: Ints, means: Floats, covariances: Floats, heights: Callable[[], Floats]
    ) -> tuple[Floats, Floats]:
        """Return the beliefs of these detections' tracks, given the (n, 2) mean and sigma of their log heights."""
        return means, covariances

    def note_shapes(self, seen: Detections, rows: Ints, tracks: Table, own: Ints) -> Floats:
        """Note what these detections show of their open tracks' shapes. Returns their extents in metres."""
        return seen.raw.sizes[rows]

    def view_spacing(self, seen: Detections, rows: Ints, view_variances: Floats) -> Floats:
        """Return the travel after which another observation of each detection's object says something new."""
        return np.zeros(len(rows))

    def are_located(self, tracks: Table, rows: Ints, origin: Floats, config: Config) -> Flags:
        """Flag the open tracks that are placed well enough to enter the map, once they have `least_views`."""
        return np.ones(len(rows), bool)

    # Smoothing.

    @abstractmethod
    def factors(
        self, keys: list[tuple[int, int]], origins: Floats, points: Floats, covariances: Floats, first: Flags
    ) -> list[list[gtsam.NonlinearFactor]]:
        """Make the factors of each observation, between a pose's key and a point's. `first` marks a track's first."""

    @abstractmethod
    def weights(self, errors: Floats) -> Floats:
        """Return the weight that the kernel gives to residuals of these lengths, in sigmas."""


def kalman_step(covariances: Floats, residuals: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """Return the change of each mean, and its new covariance."""
    gains = transposed(np.linalg.solve(covariances + noise, covariances))
    return (gains @ residuals[..., None])[..., 0], rotated(EYE - gains, covariances) + rotated(gains, noise)


def bearings(arms: Floats, covariances: Floats) -> tuple[list[gtsam.Unit3], Floats, Floats, Floats]:
    """Return each arm's bearing, its two axes across, its range, and the root of their information."""
    ranges, units = np.maximum(lengths(arms), 1e-6), [gtsam.Unit3(arm) for arm in arms]
    across = np.array([unit.basis().T for unit in units]).reshape(-1, 2, 3)
    jacobians = np.concatenate([across, arms[:, None]], axis=1) / ranges[:, None, None]
    return units, across, ranges, transposed(np.linalg.cholesky(np.linalg.inv(rotated(jacobians, covariances))))
