"""The orientations of 3D detections. Plain arithmetic, as this runs for every message."""

import math
from collections.abc import Sequence

import numpy as np

from ...arrays.geometry import scaled_quaternion
from ...records import Floats
from .detection_array import DetectionArray

Quaternion = Sequence[float]

_UNKNOWN = (math.nan,) * 4
_SHORTEST = 1e-6
_Y_MIRRORED = np.array([-1.0, 1.0, -1.0, 1.0])


class OrientationField:
    """For one topic of vision_msgs. The identity is the field's default, so it counts only once others have come."""

    def __init__(self) -> None:
        self._estimates = False

    def read(self, array: DetectionArray, position_field: str) -> Floats | None:
        """As `unit_quaternions`."""
        if not (self._estimates or array.boxes[:, 3:6].any() or array.orientations[:, :3].any()):
            return None
        given = array.boxes[:, 3:7].tolist()
        # The box's own holds, as its size lies along those axes. The pose stands in for one in pixels or unplaced.
        if position_field != "bbox":
            flat, placed = array.is_flat().tolist(), list(map(any, array.boxes[:, :3].tolist()))
            for row, of_pose in enumerate(array.orientations.tolist()):
                if array.scored[row] and (flat[row] or not (placed[row] or is_turned(given[row]))):
                    given[row] = of_pose
        self._estimates = self._estimates or any(map(is_turned, given))
        return unit_quaternions(given) if self._estimates else None


def is_turned(quaternion: Quaternion) -> bool:
    """Whether a quaternion is a rotation, and not the identity."""
    x, y, z, w = quaternion
    return bool(x or y or z) and _SHORTEST < math.hypot(x, y, z, w) < math.inf


def unit_quaternions(given: Sequence[Quaternion | None]) -> Floats | None:
    """(n, 4) with NaN for those that are missing, zero or not finite; None where all are."""
    rows = [_UNKNOWN if quaternion is None else _unit(quaternion) for quaternion in given]
    return np.array(rows, dtype=float) if any(row is not _UNKNOWN for row in rows) else None


def _unit(quaternion: Quaternion) -> Quaternion:
    x, y, z, w = quaternion
    length = math.hypot(x, y, z, w)
    return (x / length, y / length, z / length, w / length) if _SHORTEST < length < math.inf else _UNKNOWN


def y_mirrored(orientations: Floats) -> Floats:
    """The orientations of the same boxes once y is negated. Each box's own y is negated too, to stay right-handed."""
    return orientations * _Y_MIRRORED


def turned(rotation: Floats, orientations: Floats) -> Floats:
    """(n, 4) orientations in frame a, given the rotation matrix a_from_b and those in frame b."""
    x, y, z, w = _unit(scaled_quaternion(rotation))
    return orientations @ np.array(((w, z, -y, -x), (-z, w, x, -y), (y, -x, w, -z), (x, y, z, w)))


def from_edges(forward: Sequence[float], up: Sequence[float]) -> Quaternion | None:
    """The orientation whose z is along `up` and whose x is nearest to `forward`, or None where they span no plane."""
    left = _cross(up, forward)
    axes = [(axis, math.hypot(*axis)) for axis in (_cross(left, up), left, up)]
    if not all(0.0 < length < math.inf for _, length in axes):
        return None
    return scaled_quaternion(np.array([[value / length for value in axis] for axis, length in axes]).T)


def _cross(one: Sequence[float], other: Sequence[float]) -> Sequence[float]:
    (a, b, c), (x, y, z) = one, other
    return b * z - c * y, c * x - a * z, a * y - b * x
