"""The model of a sensor that gives 3D positions: a depth camera, a lidar, or a reader of markers."""

import numpy as np
from scipy.spatial.transform import Rotation

from ..arrays.geometry import EYE, dots, outer
from ..arrays.small import sums_by, traces
from ..arrays.solver import gtsam
from ..merging.noise import HUBER
from ..records import Flags, Floats, Ints, Scan
from .base import Detections, Raw, SensorModel, bearings

_NEW_VIEW = 0.3
"""The turn of the view, rad, after which the viewpoint's error counts as new."""


class Points(SensorModel):
    """Each detection is a range and a bearing."""

    sigmas = ("range_sigma", "bearing_sigma", "depth_sigma")
    measures_range = True
    least_views = 1
    gate = 16.0
    kernel = gtsam.noiseModel.mEstimator.Huber.Create(HUBER)

    def describes(self, scan: Scan) -> bool:
        return scan.focal_length is None

    def noise(self, raw: Raw, directions: Floats, ranges: Floats) -> Floats:
        along = (raw.calibration[..., 0] ** 2 + (raw.calibration[..., 3] * ranges**2) ** 2)[:, None, None]
        across = (raw.calibration[..., 1] * ranges)[:, None, None] ** 2
        return (across + 1e-6) * EYE + (along - across) * outer(directions)

    def noise_at(self, seen: Detections, rows: Ints, depths: Floats) -> Floats:
        """Noise that went by the measured range would give most weight to the detections that fall short."""
        if not seen.raw.calibration[..., 3].any():
            return seen.covariances[rows]
        sigmas = (seen.raw.calibration[..., 3] * (seen.raw.stated[:, 0, 0] == 0.0))[rows]
        change = sigmas**2 * (depths**4 - seen.ranges[rows] ** 4)
        return seen.covariances[rows] + change[:, None, None] * outer(seen.directions[rows])

    def noise_shares(self, ranges: Floats, leans: Floats, focal_length: Floats, sizes: Floats) -> Floats:
        shares = np.zeros((len(ranges), 3, 5))
        shares[:, 0, 0], shares[:, 1:, 1], shares[:, 0, 3] = 1.0, ranges[:, None] ** 2, ranges**4
        return shares

    def scales(self, depths: Floats) -> Floats:
        return np.ones(len(depths))

    def resolution(self, seen: Detections) -> Floats:
        return seen.covariances

    def shapes(
        self, sizes: Floats, orientations: Floats, axes: Floats, arms: Floats, whose: Ints
    ) -> tuple[Floats, Floats]:
        """Detectors often take an object's front for its back, so its axis is averaged first, and its sense by vote."""
        known, fronts = np.isfinite(orientations[:, 0]), np.zeros(len(whose), complex)
        if known.any():
            fronts[known] = (axes[known] @ Rotation.from_quat(orientations[known]).as_matrix())[:, :2, 0] @ [1.0, 1.0j]
        lines = np.sqrt(sums_by(whose, fronts**2))
        headings = np.angle(np.where((lines * sums_by(whose, fronts).conj()).real < 0.0, -lines, lines))
        agreed = np.abs(lines) ** 2 > 0.5 * np.bincount(whose, known)
        return sums_by(whose, sizes) / np.bincount(whose)[:, None], np.where(agreed, headings, np.nan)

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

    def weights(self, errors: Floats) -> Floats:
        return HUBER / np.maximum(errors, HUBER)
