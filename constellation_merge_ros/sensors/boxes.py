"""The model of a single camera that gives 2D boxes.

A box is a ray. It counts as a point at the depth that its track believes, with no information along the ray.
"""

from collections.abc import Callable

import numpy as np

from ..arrays.geometry import EYE, assemble, cross, dots, lengths, outer, rotated
from ..arrays.small import sums_by, traces
from ..arrays.solver import diagonal_noise, gtsam
from ..arrays.table import Table
from ..config import Config
from ..records import Flags, Floats, Ints, Scan
from .base import Detections, Raw, SensorModel, bearings

_NO_DEPTH = 30.0
"""The sigma along a ray, as a multiple of the depth."""
_OUTLINE_SIGMA, _CUT_SIGMA = 0.03, 0.5
"""The error of a box's centre as a share of its size, where the box is whole and where the border cuts it."""
_SIZE_SIGMA = 0.2
"""Of the log size of a box from one frame to the next."""
_DEPTH_SIGMA = 0.25
"""A track enters the map once its depth is known to this share."""
_SPHERE, _ROUNDNESS = np.array([1.0, 0.0, 0.0, 1.0]), np.diag([0.01, 1.0, 1.0, 0.01])
"""The terms of a sphere, and for how many boxes the guess counts that an object is one."""
_CAUCHY = 2.0
_UNIT_CAMERA = gtsam.Cal3_S2(1.0, 1.0, 0.0, 0.0, 0.0)


class Boxes(SensorModel):
    """Each detection is a bearing, with a width and a height in radians."""

    sigmas = ("pixel_sigma",)
    measures_range = False
    least_views = 3
    gate = 13.0
    kernel = gtsam.noiseModel.mEstimator.Cauchy.Create(_CAUCHY)
    """Gross errors are many: occlusion, or the box of a neighbour."""

    def describes(self, scan: Scan) -> bool:
        return scan.focal_length is not None

    def noise(self, raw: Raw, directions: Floats, ranges: Floats) -> Floats:
        outlines = raw.sizes.max(axis=1) * np.where(raw.whole, _OUTLINE_SIGMA, _CUT_SIGMA)
        across = (_pixel_angle(raw) ** 2 + outlines**2)[:, None, None]
        return across * EYE + (_NO_DEPTH**2 - across) * outer(directions)

    def noise_at(self, seen: Detections, rows: Ints, depths: Floats) -> Floats:
        return seen.covariances[rows] * depths[:, None, None] ** 2

    def noise_shares(self, ranges: Floats, leans: Floats, focal_length: Floats, sizes: Floats) -> Floats:
        # Away from the middle of the image, a pixel spans a smaller angle.
        pixels = np.maximum(leans[:, :1] ** 2 * (1.0 - leans[:, 1:] ** 2), 0.1) / focal_length[:, None] ** 2
        shares = np.zeros((len(ranges), 3, 5))
        shares[:, 1:, 2], shares[:, 1:, 4] = ranges[:, None] ** 2 * pixels, sizes.max(axis=1, keepdims=True) ** 2
        return shares

    def scales(self, depths: Floats) -> Floats:
        return depths

    def resolution(self, seen: Detections) -> Floats:
        return (traces(seen.covariances) - _NO_DEPTH**2)[:, None, None] / 2.0 * EYE

    def shapes(
        self, sizes: Floats, orientations: Floats, axes: Floats, arms: Floats, whose: Ints
    ) -> tuple[Floats, Floats]:
        """Fit an upright ellipsoid. The square of its width along any direction is linear in its four terms."""
        views = arms / np.maximum(lengths(arms), 1e-6)[:, None]
        across = np.concatenate([cross(axes[:, :, 1], views), cross(views, axes[:, :, 0])])
        x, y, z = (across / np.maximum(lengths(across), 1e-6)[:, None]).T
        terms, whose = np.column_stack([x * x + y * y, x * x - y * y, 2.0 * x * y, z * z]), np.tile(whose, 2)
        squares = np.maximum(sizes[:, :2].T * lengths(arms), 1e-4).ravel() ** 2
        usual = np.exp(np.bincount(whose, np.log(squares)) / np.bincount(whose))[:, None]
        fit, weights = usual * _SPHERE, np.ones(len(whose))
        for _ in range(3):
            information = sums_by(whose, weights[:, None, None] * outer(terms)) + _ROUNDNESS
            sums = sums_by(whose, (weights * squares)[:, None] * terms) + usual * _SPHERE @ _ROUNDNESS
            fit = np.linalg.solve(information, sums[..., None])[..., 0]
            # A box that a nearer object cuts only bounds the width from below, so it counts for little.
            errors = np.log(squares / np.maximum((terms * fit[whose]).sum(axis=1), 1e-8))
            weights = 1.0 / (1.0 + (errors / np.where(errors < 0.0, 0.3, 0.6)) ** 2)
        level, uneven = fit[:, 0], np.hypot(fit[:, 1], fit[:, 2])
        extents = np.sqrt(np.maximum(np.column_stack([level + uneven, level - uneven, fit[:, 3]]), 0.02 * usual))
        return extents, np.where(uneven > 0.2 * level, np.arctan2(fit[:, 2], fit[:, 1]) / 2.0, np.nan)

    def within_reach(self, seen: Detections, arms: Floats, spreads: Floats, view: Floats, limit: float) -> Flags:
        return seen.directions @ arms.T > 0.9 * lengths(arms)

    def match_costs(self, seen: Detections, rows: Ints, boxes: Floats, depths: Floats) -> tuple[Floats, Floats]:
        growth = (_log_sizes(seen.raw.sizes[rows], depths) - boxes) / _SIZE_SIGMA
        return np.fmax(growth**2, 0.0) * seen.raw.whole[rows], -6.0 * np.log(depths)

    def first_belief(self, seen: Detections, rows: Ints, max_range: float) -> tuple[Floats, Floats]:
        """A ray starts with a broad prior on its inverse depth."""
        points, covariances = seen.at(rows, np.full(len(rows), max_range / 2.0))
        return points, covariances + (0.8**2 - _NO_DEPTH**2) * (max_range / 2.0) ** 2 * outer(seen.directions[rows])

    def correct(self, arms: Floats, changes: Floats, covariances: Floats, max_range: float) -> tuple[Floats, Floats]:
        """The step is taken in direction and inverse depth, in which a ray's measurement is nearly linear."""
        depths = lengths(arms)[:, None]
        directions = arms / depths
        outward = dots(changes, directions)[:, None]
        new_depths = 1.0 / np.minimum(np.maximum((1.0 - outward / depths) / depths, 0.3 / max_range), 100.0 / max_range)
        new_directions = directions + (changes - outward * directions) / depths
        new_directions /= lengths(new_directions)[:, None]
        ratios, cosines = new_depths / depths, dots(directions, new_directions)[:, None]
        # Across the ray the Jacobian is (I - v v')(I - u u') times the ratio, and along it v u' times the square.
        rows = ((ratios + cosines) * directions - new_directions)[:, None]
        jacobian = ratios[..., None] * (EYE - outer(directions) + new_directions[..., None] * rows)
        return new_directions * new_depths, rotated(jacobian, covariances)

    def with_heights(
        self, seen: Detections, rows: Ints, means: Floats, covariances: Floats, heights: Callable[[], Floats]
    ) -> tuple[Floats, Floats]:
        """Every box repeats the same guess, so it only tops the depth's information up to that of one guess."""
        arms, (usual, sigmas) = means - seen.origin, heights().T
        depths = np.maximum(lengths(arms), 1e-3)
        along = (covariances @ arms[..., None])[..., 0] / depths[:, None] ** 2
        variances = dots(along, arms) / depths**2
        gains = np.maximum(1.0 - sigmas**2 / variances, 0.0) * seen.raw.whole[rows] / variances
        if not gains.any():
            return means, covariances
        errors = np.clip(usual - np.log(np.maximum(seen.raw.sizes[rows, 1], 1e-6) * depths), -3.0, 3.0)
        ratios = np.exp(gains * variances * errors)
        covariances = (covariances - gains[:, None, None] * outer(along)) * ratios[:, None, None] ** 2
        return seen.origin + arms * ratios[:, None], covariances

    def note_shapes(self, seen: Detections, rows: Ints, tracks: Table, own: Ints) -> Floats:
        sizes, whole, depths = seen.raw.sizes[rows], seen.raw.whole[rows], lengths(tracks["mean"][own] - seen.origin)
        boxes = np.maximum(sizes[:, :2], 1e-6)
        aspects, jitter = np.log(boxes[:, 0] / boxes[:, 1]), ((_pixel_angle(seen.raw) / boxes) ** 2).sum(axis=1)
        tracks["aspects"][own] += (whole * np.array([whole, aspects, aspects**2 - np.minimum(jitter, 1.0)])).T
        turned = lengths(seen.directions[rows] - tracks["first_direction"][own])
        tracks["parallax"][own] = np.maximum(tracks["parallax"][own], turned * whole)
        tracks["box"][own[whole]] = _log_sizes(sizes, np.maximum(depths, 1e-3))[whole]
        return sizes[:, [0, 0, 1]] * depths[:, None]

    def are_located(self, tracks: Table, rows: Ints, origin: Floats, config: Config) -> Flags:
        depths, sigmas = lengths(tracks["mean"][rows] - origin), np.sqrt(traces(tracks["covariance"][rows]))
        watched = tracks["detections"][rows] >= 2 * config.tracking.min_detections
        wide = tracks["parallax"][rows] >= config.tracking.min_parallax
        return watched & wide & (sigmas < _DEPTH_SIGMA * depths) & (depths < config.detections.max_range)

    def factors(
        self, keys: list[tuple[int, int]], origins: Floats, points: Floats, covariances: Floats, first: Flags
    ) -> list[list[gtsam.NonlinearFactor]]:
        _, across, ranges, roots = bearings(points - origins, covariances)
        directions = (points - origins) / ranges[:, None]
        # A camera that looks along a ray sees the object at its centre.
        cameras = assemble(np.stack([across[:, 0], cross(directions, across[:, 0]), directions], axis=2), origins)
        factors = []
        for row, pair in enumerate(keys):
            noise = gtsam.noiseModel.Robust.Create(self.kernel, diagonal_noise(np.full(2, 1.0 / roots[row, 0, 0])))
            camera = gtsam.Pose3(cameras[row])
            factors.append([gtsam.GenericProjectionFactorCal3_S2(np.zeros(2), noise, *pair, _UNIT_CAMERA, camera)])
            if first[row]:
                factors[-1].append(_depth_guard(pair, points[row]))
        return factors

    def weights(self, errors: Floats) -> Floats:
        return _CAUCHY**2 / (_CAUCHY**2 + errors**2)


def _pixel_angle(raw: Raw) -> Floats:
    return raw.calibration[..., 2] / raw.focal_length


def _log_sizes(sizes: Floats, depths: Floats) -> Floats:
    return np.log(np.maximum((sizes[:, 0] + sizes[:, 1]) / 2.0, 1e-6) * depths)


def _depth_guard(keys: tuple[int, int], point: Floats) -> gtsam.NonlinearFactor:
    """Make a weak guess at the whole position, which keeps the system solvable when rays fall behind their cameras."""
    distance = max(float(lengths(point)), 1e-3)
    noise = diagonal_noise(np.array([1.0, 1.0, 5.0 * distance]))
    return gtsam.BearingRangeFactor3D(*keys, gtsam.Unit3(point), distance, noise)
