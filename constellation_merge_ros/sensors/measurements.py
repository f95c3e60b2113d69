"""A scan's detections as Gaussians in the odometry frame, and the filter step that takes one in.

A ray is a point at the depth that its track believes, with no information along the ray.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays.geometry import EYE, dots, lengths, outer, rotated, transposed
from ..arrays.small import mahalanobis, traces
from ..config import Config
from ..merging.noise import gate
from ..records import Flags, Floats, Ints, Scan
from .mounts import Motion

_NO_DEPTH = 30.0
"""The sigma along a ray, as a multiple of the depth."""
_BOX_SIGMA = 0.03
"""The outline of a large object is less sure than that of a small one: this share of the box's size."""
_CUT_SIGMA = 0.5
"""How far the centre of a box that the border cuts may lie from its object's, as a share of the box's size."""


@dataclass(frozen=True)
class Measurements:
    """The n detections of a scan."""

    origin: Floats
    directions: Floats
    ranges: Floats | None
    """None for rays."""
    covariances: Floats
    """(n, 3, 3) of the sensor alone; for rays, at a depth of one metre."""
    whole: Flags
    """(n,) the image border does not cut the box."""
    twins: Ints
    """(n,) the detection that stands for each: itself, unless its object was boxed twice."""
    motion: Motion

    def at(self, rows: Ints, depths: Floats) -> tuple[Floats, Floats]:
        """The points and covariances of these detections, with rays taken at these depths."""
        if self.ranges is not None:
            return self.origin + self.directions[rows] * self.ranges[rows, None], self.covariances[rows]
        depths = depths[:, None]
        return self.origin + self.directions[rows] * depths, self.covariances[rows] * depths[..., None] ** 2


def measure(scan: Scan, motion: Motion, odom_from_base: Floats, config: Config) -> Measurements:
    """Give a scan its noise model."""
    sigma, strict = partial(config.detections.of_sensor, scan.sensor), config.merging.strict_classes or scan.numbered
    odom_from_sensor = odom_from_base @ scan.base_from_sensor
    rotation, origin = odom_from_sensor[:3, :3], odom_from_sensor[:3, 3]
    ranges = np.maximum(lengths(scan.points), 1e-6)
    directions = scan.points @ rotation.T / ranges[:, None]
    along = outer(directions)
    whole = np.ones(len(ranges), bool) if scan.cut is None else ~scan.cut
    if scan.focal_length is not None:
        sigmas = np.hypot(
            sigma("pixel_sigma") / scan.focal_length, scan.sizes.max(axis=1) * np.where(whole, _BOX_SIGMA, _CUT_SIGMA)
        )
        covariances = sigmas[:, None, None] ** 2 * (EYE - along) + _NO_DEPTH**2 * along
        twins = _twins(scan, directions, sigmas[:, None, None] ** 2 * EYE, strict)
        covariances = covariances + motion.blur(directions, True) if motion.delay else covariances
        return Measurements(origin, directions, None, covariances, whole, twins, motion)
    if scan.covariances is not None:
        covariances = rotated(rotation, scan.covariances)
    else:
        covariances = (sigma("bearing_sigma") * ranges[:, None, None]) ** 2 * (EYE - along) + sigma(
            "range_sigma"
        ) ** 2 * along
    covariances = covariances + 1e-6 * EYE
    twins = _twins(scan, directions * ranges[:, None], covariances, strict)
    covariances = covariances + motion.blur(directions * ranges[:, None], False) if motion.delay else covariances
    return Measurements(origin, directions, ranges, covariances, whole, twins, motion)


def _twins(scan: Scan, points: Floats, covariances: Floats, strict: bool) -> Ints:
    """A detector suppresses overlapping boxes class by class, so one object may come in two classes at once."""
    twins = np.arange(len(points))
    if strict or len(set(scan.labels)) < 2:
        return twins
    spreads, apart = traces(covariances), points[:, None] - points
    close = dots(apart, apart) < gate(3, 0.99) * (spreads[:, None] + spreads)
    later, first = (close & (twins[:, None] > twins)).nonzero()
    if len(later):
        sizes = scan.sizes[np.array([later, first])]
        costs = mahalanobis(apart[later, first], covariances[later] + covariances[first])
        alike = (costs < gate(3, 0.99)) & (sizes.min(axis=0) >= 0.75 * sizes.max(axis=0)).all(axis=1)
        for one, other in zip(later[alike].tolist(), first[alike].tolist(), strict=True):
            if scan.labels[one] != scan.labels[other] and twins[one] == one:
                twins[one] = twins[other]
    return twins


def first_belief(seen: Measurements, rows: Ints, max_range: float) -> tuple[Floats, Floats]:
    """The mean and covariance of new tracks. A ray starts with a broad prior on its inverse depth."""
    depth = max_range / 2.0
    points, covariances = seen.at(rows, np.full(len(rows), depth))
    if seen.ranges is None:
        covariances = covariances + (0.8**2 - _NO_DEPTH**2) * depth**2 * outer(seen.directions[rows])
    return points, covariances


def corrected(means: Floats, covariances: Floats, residuals: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """The Kalman filter's step: the change of each mean, and the new covariance."""
    gains = transposed(np.linalg.solve(covariances + noise, covariances))
    return (gains @ residuals[..., None])[..., 0], rotated(EYE - gains, covariances) + rotated(gains, noise)


def in_inverse_depth(arms: Floats, changes: Floats, covariances: Floats, max_range: float) -> tuple[Floats, Floats]:
    """Apply a filter step in direction and inverse depth, in which a ray's measurement is nearly linear.

    `arms` lead from the camera to the means. Returns the new arms and covariances.
    """
    depths = lengths(arms)[:, None]
    directions = arms / depths
    outward = (changes * directions).sum(axis=1, keepdims=True)
    new_depths = 1.0 / np.clip((1.0 - outward / depths) / depths, 0.3 / max_range, 100.0 / max_range)
    new_directions = directions + (changes - outward * directions) / depths
    new_directions /= lengths(new_directions)[:, None]
    ratio = (new_depths / depths)[..., None]
    jacobian = ratio * (EYE - outer(new_directions)) @ (EYE - outer(directions))
    jacobian += ratio**2 * new_directions[:, :, None] * directions[:, None, :]
    return new_directions * new_depths, rotated(jacobian, covariances)
