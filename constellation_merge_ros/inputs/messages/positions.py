"""Positions, sizes and covariances out of 3D detections, whichever way their producer fills them."""

import math
from typing import Any

import numpy as np

from ...arrays.geometry import transposed
from ...records import Floats

DEPTHAI_BOX_DEPTH = 0.01
"""What depthai puts into size.z of a box that is in pixels."""

_DECIDED_VOTES = 200
_FARTHEST_M = 1e8
_LARGEST_OBJECT_M = 100.0
_NOWHERE = (0.0, 0.0, 0.0)


class PositionField:
    """Which field holds the positions of one topic: `results[].pose`, or `bbox.center`."""

    def __init__(self, choice: str) -> None:
        self._choice = choice
        self._votes = {"pose": 0, "bbox": 0}

    @property
    def name(self) -> str:
        """The field. Until a box is seen to be in metres it is the pose, so pixels are never read as a position."""
        if self._choice != "auto":
            return self._choice
        return "bbox" if self._votes["bbox"] > 2 * self._votes["pose"] else "pose"

    def read(self, detections: list[Any], results: list[Any]) -> tuple[Floats, Floats]:
        """(n, 3) positions and (n, 3) sizes, given each detection's best hypothesis. Zero where missing."""
        if self._choice == "auto" and max(self._votes.values()) < _DECIDED_VOTES:
            for detection, result in zip(detections, results, strict=True):
                self._vote(_pose_position(detection, result), detection.bbox)
        if self.name == "bbox":
            rows = [_xyz(detection.bbox.center.position) + _xyz(detection.bbox.size) for detection in detections]
        else:
            rows = [
                _pose_position(detection, result) + (_NOWHERE if is_flat(detection.bbox) else _xyz(detection.bbox.size))
                for detection, result in zip(detections, results, strict=True)
            ]
        table = np.array(rows, dtype=float).reshape(-1, 6)
        sizes = table[:, 3:]
        return table[:, :3], np.where((sizes > 0.0) & (sizes <= _LARGEST_OBJECT_M), sizes, 0.0)

    def _vote(self, position: tuple[float, ...], box: Any) -> None:
        """Where both fields agree the box wins, as it is there even when `results` is empty."""
        centre = _xyz(box.center.position)
        has_pose, has_box = (0.0 < math.hypot(*point) < _FARTHEST_M for point in (position, centre))
        if has_box and not may_be_pixels(box) and (not has_pose or math.dist(position, centre) < 1e-3):
            self._votes["bbox"] += 1
        elif has_pose:
            self._votes["pose"] += 1


def real_covariances(results: list[Any]) -> Floats | None:
    """(n, 3, 3) position covariances, or None if any is missing, a placeholder or not positive definite."""
    if not results or not all(result is not None and result.pose.covariance[0] > 0.0 for result in results):
        return None
    blocks = np.array([result.pose.covariance for result in results], dtype=float).reshape(-1, 6, 6)[:, :3, :3]
    if not (np.abs(blocks) < _LARGEST_OBJECT_M).all() or (blocks == np.eye(3)).all(axis=(1, 2)).any():
        return None
    symmetric = (blocks + transposed(blocks)) / 2.0
    variances = np.linalg.eigvalsh(symmetric)
    sound = variances[:, 0].min() > 1e-8 and variances[:, 2].min() > 1e-5
    return symmetric if sound and np.allclose(blocks, symmetric, rtol=1e-3, atol=1e-7) else None


def _xyz(vector: Any) -> tuple[float, ...]:
    return vector.x, vector.y, vector.z


def _pose_position(detection: Any, result: Any | None) -> tuple[float, ...]:
    return _NOWHERE if result is None else _xyz(placed_result(detection, result).pose.pose.position)


def placed_result(detection: Any, best: Any) -> Any:
    """The hypothesis whose pose holds. Some producers give a pose to the first alone."""
    position = best.pose.pose.position
    return best if position.x or position.y or position.z else detection.results[0]


def is_flat(box: Any) -> bool:
    """Whether a BoundingBox3D has no depth, as when it is in pixels or is not filled in."""
    return bool(0.0 <= box.size.z <= DEPTHAI_BOX_DEPTH and box.center.position.z == 0.0)


def may_be_pixels(box: Any) -> bool:
    """Whether a BoundingBox3D could be a rectangle in an image."""
    return is_flat(box) and min(box.size.x, box.size.y) > 0.0 and min(_xyz(box.center.position)) >= 0.0
