"""The model of a sensor that gives 3D positions: a depth camera, a lidar, or a reader of markers."""

import numpy as np

from ..arrays.geometry import EYE, dots, outer
from ..arrays.small import traces
from ..arrays.solver import gtsam
from ..merging.noise import HUBER
from ..records import Flags, Floats, Ints, Scan
from .base import Detections, Raw, SensorModel, bearings

_NEW_VIEW = 0.3
"""The turn of the view, rad, after which the viewpoint's error counts as new."""


class Points(SensorModel):
    """Each detection is a range and a bearing."""

    sigmas = ("range_sigma", "bearing_sigma")
    measures_range = True
    gate = 16.0
    kernel = gtsam.noiseModel.mEstimator.Huber.Create(HUBER)

    def describes(self, scan: Scan) -> bool:
        return scan.focal_length is None

    def noise(self, raw: Raw, directions: Floats, ranges: Floats) -> Floats:
        along, across = raw.calibration[..., 0, None, None] ** 2, (raw.calibration[..., 1] * ranges)[:, None, None] ** 2
        return (across + 1e-6) * EYE + (along - across) * outer(directions)

    def noise_shares(self, ranges: Floats, leans: Floats, focal_length: Floats, sizes: Floats) -> Floats:
        shares = np.zeros((len(ranges), 3, 4))
        shares[:, 0, 0], shares[:, 1:, 1] = 1.0, ranges[:, None] ** 2
        return shares

    def scales(self, depths: Floats) -> Floats:
        return np.ones(len(depths))

    def resolution(self, seen: Detections) -> Floats:
        return seen.covariances

    def within_reach(self, seen: Detections, arms: Floats, spreads: Floats, view: Floats, limit: float) -> Flags:
        ranges = seen.ranges[:, None]
        squares = ranges**2 + dots(arms, arms) - 2.0 * ranges * (seen.directions @ arms.T)
        return squares < limit * ((traces(seen.covariances) + view)[:, None] + spreads)

    def view_spacing(self, seen: Detections, rows: Ints, view_variances: Floats) -> Floats:
        """Where the viewpoint's error outweighs the sensor's, a second look from the same side only repeats it."""
        repeated = 1.0 - traces(seen.covariances[rows]) / np.maximum(3.0 * view_variances, 1e-12)
        return _NEW_VIEW * repeated * seen.ranges[rows]

    def factors(
        self, keys: list[tuple[int, int]], origins: Floats, points: Floats, covariances: Floats, first: Flags
    ) -> list[list[gtsam.NonlinearFactor]]:
        units, _, ranges, roots = bearings(points, covariances)
        noises = (gtsam.noiseModel.Gaussian.SqrtInformation(root, False) for root in roots)
        return [
            [gtsam.BearingRangeFactor3D(*pair, unit, distance, gtsam.noiseModel.Robust.Create(self.kernel, noise))]
            for pair, unit, distance, noise in zip(keys, units, ranges.tolist(), noises, strict=True)
        ]
