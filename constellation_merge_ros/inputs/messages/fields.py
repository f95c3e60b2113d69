"""Stamps, frames and poses out of message fields. Plain arithmetic, as this runs for every message."""

import math
from typing import Any

import numpy as np

from ...arrays.geometry import scaled_quaternion
from ...records import Floats
from .limits import MAX_COORDINATE_M, SECOND_NS


def stamp_of(header: Any) -> int:
    """A header's stamp in nanoseconds."""
    return int(header.stamp.sec) * SECOND_NS + int(header.stamp.nanosec)


def frame_name(frame_id: str) -> str:
    """A frame's name without ROS 1's leading slash."""
    return frame_id.strip().lstrip("/")


def xyzw(quaternion: Any) -> tuple[float, float, float, float]:
    """The values of a Quaternion."""
    return quaternion.x, quaternion.y, quaternion.z, quaternion.w


def pose_numbers(position: Any, orientation: Any) -> tuple[float, ...]:
    """The values of a position, and then those of a Quaternion."""
    return position.x, position.y, position.z, orientation.x, orientation.y, orientation.z, orientation.w


def pose_of(position: Any, orientation: Any) -> Floats | None:
    """The pose in these fields, as `checked_pose` gives it."""
    return checked_pose(pose_numbers(position, orientation))


def checked_pose(numbers: tuple[float, ...]) -> Floats | None:
    """The pose of `pose_numbers`, or None where it is not finite, is beyond the Earth or has no orientation."""
    east, north, up, x, y, z, w = numbers
    if not (0.5 < math.hypot(x, y, z, w) < 2.0 and math.hypot(east, north, up) < MAX_COORDINATE_M):
        return None
    return _matrix(x, y, z, w, east, north, up)


def pose_between(start: Floats, end: Floats, share: float) -> Floats:
    """`geometry.interpolate` for a single pose, at a tenth of its cost."""
    x, y, z, w = scaled_quaternion(start[:3, :3].T @ end[:3, :3])
    sine = math.hypot(x, y, z)
    half_angle = share * math.atan2(sine, w)
    scale = math.sin(half_angle) / sine if sine else 0.0
    pose = start @ _matrix(scale * x, scale * y, scale * z, math.cos(half_angle), 0.0, 0.0, 0.0)
    pose[:3, 3] += share * (end[:3, 3] - start[:3, 3])
    return pose


def _matrix(x: float, y: float, z: float, w: float, east: float, north: float, up: float) -> Floats:
    s = 2.0 / (x * x + y * y + z * z + w * w)
    first = 1.0 - s * (y * y + z * z), s * (x * y - z * w), s * (x * z + y * w), east
    second = s * (x * y + z * w), 1.0 - s * (x * x + z * z), s * (y * z - x * w), north
    third = s * (x * z - y * w), s * (y * z + x * w), 1.0 - s * (x * x + y * y), up
    return np.array((*first, *second, *third, 0.0, 0.0, 0.0, 1.0)).reshape(4, 4)
