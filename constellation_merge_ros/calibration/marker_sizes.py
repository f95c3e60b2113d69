"""Finds the numbered markers that are printed at another size than their detector assumes.

All ranges to such a marker are off by one factor, so it seems to move as the robot drives past it.
"""

from collections import defaultdict, deque
from collections.abc import Container

import numpy as np

from ..arrays.geometry import lengths
from ..config import Config
from ..records import Floats, Scan

_MISMATCH, _PROOF = 0.1, 4.0
"""A marker is named if it is off by this share, and beyond half of that by so many standard errors."""
_LEAST_VIEWS, _MAX_VIEWS, _PASSES = 6, 40, 8
_GAP_NS, _APART = 2 * 10**9, 0.02
"""A pass ends after this long without a sighting. Its views are this share of their range apart."""


class MarkerSizes:
    """Measures, on each pass, how much longer one sensor's ranges to a marker are than the odometry makes them."""

    def __init__(self) -> None:
        self._views: dict[str, list[Floats]] = {}
        """For each marker in view: the sensor's positions, and the arms from there, in the odometry frame."""
        self._seen_ns: dict[str, int] = {}
        self._passes = defaultdict[str, deque[tuple[float, float]]](lambda: deque(maxlen=_PASSES))
        """The log of each pass's factor, and its variance."""

    def forget_motion(self) -> None:
        """The next pose does not follow from the last."""
        self._views.clear()

    def add(self, scan: Scan, markers: Container[str], config: Config) -> bool:
        """Take a scan of 3D detections. Says whether a pass has been measured."""
        pose = scan.odom_from_base @ scan.base_from_sensor
        for label, point in zip(scan.labels, scan.points, strict=True):
            if label in markers and scan.labels.count(label) == 1:
                views, self._seen_ns[label] = self._views.setdefault(label, []), scan.stamp_ns
                if not views or lengths(pose[:3, 3] - views[-1][0]) > _APART * lengths(point):
                    views.append(np.array([pose[:3, 3], pose[:3, :3] @ point]))
        ended = [
            label
            for label, views in self._views.items()
            if len(views) >= _MAX_VIEWS or scan.stamp_ns - self._seen_ns[label] > _GAP_NS
        ]
        return self.end_passes(config, ended)

    def end_passes(self, config: Config, labels: list[str] | None = None) -> bool:
        """Measure the passes by these markers, or by all. Says whether any was long enough."""
        passes = {label: self._views.pop(label) for label in (list(self._views) if labels is None else labels)}
        found = {label: _factor(np.array(views), config) for label, views in passes.items()}
        for label, factor in found.items():
            self._passes[label] += [factor] if factor else []
        return any(found.values())

    def odd_ones(self, usual: float) -> dict[str, float]:
        """Return the factor of each marker that stands out from the `usual` one, and from the markers near that."""
        figures = {label: _pooled(np.array(passes)) for label, passes in self._passes.items() if passes}
        sound = [mean for mean, _ in figures.values() if abs(mean - np.log(usual)) < _MISMATCH]
        centre = np.median(sound) if sound else np.log(usual)
        return {
            label: float(np.exp(mean))
            for label, (mean, error) in figures.items()
            if abs(mean - centre) > max(_MISMATCH, _MISMATCH / 2.0 + _PROOF * error)
        }


def _factor(views: Floats, config: Config) -> tuple[float, float] | None:
    """Return the log factor of one pass and its variance: the arms must change by as much as the sensor moves.

    The fit is free to turn, so an error of the mount or of the course is no error of scale.
    """
    if len(views) < _LEAST_VIEWS:
        return None
    ways, arms = (views - views.mean(axis=0)).transpose(1, 0, 2)
    left, strengths, right = np.linalg.svd(arms.T @ ways)
    if (spread := float((ways**2).sum())) <= 0.0 or (factor := strengths.sum() / spread) < 0.05:
        return None
    errors = arms - factor * ways @ (left @ right).T
    scatter = (errors**2).sum() / (len(views) - 2) / spread / factor**2
    travel, reach = lengths(np.diff(ways, axis=0)).sum(), lengths(views[:, 1]).mean() / factor
    drift = (config.odometry.translation_sigma**2 + (config.odometry.rotation_sigma * reach) ** 2) * travel
    return float(np.log(factor)), float(scatter + drift * len(views) / (12.0 * spread))


def _pooled(passes: Floats) -> tuple[float, float]:
    """Return the weighted mean of some passes and its standard error, which widens where they disagree."""
    weights = 1.0 / np.maximum(passes[:, 1], 1e-6)
    mean = weights @ passes[:, 0] / weights.sum()
    misfit = weights @ (passes[:, 0] - mean) ** 2 / max(len(passes) - 1, 1)
    return float(mean), float(np.sqrt(max(misfit, 1.0) / weights.sum()))
