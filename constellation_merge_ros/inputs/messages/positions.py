"""Positions, sizes and covariances out of 3D detections, whichever way their producer fills them."""

import math

import numpy as np

from ...arrays.geometry import transposed
from ...records import Floats
from .detection_array import DetectionArray

_DECIDED_VOTES = 200
_FARTHEST_M = 1e8
_LARGEST_OBJECT_M = 100.0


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

    def read(self, array: DetectionArray) -> tuple[Floats, Floats]:
        """(n, 3) positions and (n, 3) sizes. Zero where missing."""
        centres, sizes = array.boxes[:, :3], array.boxes[:, 7:]
        if self._choice == "auto" and max(self._votes.values()) < _DECIDED_VOTES:
            for row in zip(array.positions.tolist(), centres.tolist(), array.may_be_pixels().tolist(), strict=True):
                self._vote(*row)
        sized = (sizes > 0.0) & (sizes <= _LARGEST_OBJECT_M)
        if self.name == "bbox":
            return centres.copy(), np.where(sized, sizes, 0.0)
        return array.positions.copy(), np.where(sized & ~array.is_flat()[:, None], sizes, 0.0)

    def _vote(self, position: list[float], centre: list[float], may_be_pixels: bool) -> None:
        """Where both fields agree the box wins, as it is there even when `results` is empty."""
        has_pose, has_box = (0.0 < math.hypot(*point) < _FARTHEST_M for point in (position, centre))
        if has_box and not may_be_pixels and (not has_pose or math.dist(position, centre) < 1e-3):
            self._votes["bbox"] += 1
        elif has_pose:
            self._votes["pose"] += 1


def real_covariances(of_poses: Floats) -> Floats | None:
    """(n, 3, 3) position covariances, or None if any is missing, a placeholder or not positive definite."""
    if not len(of_poses) or not (of_poses[:, 0, 0] > 0.0).all():
        return None
    blocks = of_poses[:, :3, :3]
    if not (np.abs(blocks) < _LARGEST_OBJECT_M).all() or (blocks == np.eye(3)).all(axis=(1, 2)).any():
        return None
    symmetric = (blocks + transposed(blocks)) / 2.0
    variances = np.linalg.eigvalsh(symmetric)
    sound = variances[:, 0].min() > 1e-8 and variances[:, 2].min() > 1e-5
    return symmetric if sound and np.allclose(blocks, symmetric, rtol=1e-3, atol=1e-7) else None
