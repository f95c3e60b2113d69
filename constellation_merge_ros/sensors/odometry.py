"""The model of odometry: its steady errors, and the noise that it gathers."""

import cmath
import math
from collections.abc import Sequence

import numpy as np

from ..arrays.geometry import motion_between
from ..config import OdometryConfig
from ..records import Floats

_CREEP = 0.2
"""Odometry also slips in a turn on the spot, and creeps as if the robot drove at least this many m/s."""
_TURN_TRAVEL = 0.25
"""A turn changes the view too: a radian counts as this share of the sensor's range in travel."""
_STILL = np.eye(4)
_LEVEL_ROWS = _STILL[2:].ravel().tolist()


def flattened(pose: Floats) -> Floats:
    """Return the pose without its height, roll and pitch."""
    (xx, xy, _, x), (yx, yy, _, y) = pose[:2].tolist()
    yaw = math.atan2(yx - xy, xx + yy)
    cosine, sine = math.cos(yaw), math.sin(yaw)
    return np.array((cosine, -sine, 0.0, x, sine, cosine, 0.0, y, *_LEVEL_ROWS)).reshape(4, 4)


def travel_of(max_range: float, distance: float, turn: float) -> float:
    """Return how far a motion carries the view, m."""
    return distance + _TURN_TRAVEL * max_range * turn


def _slip(distance: float, turn: float, seconds: float) -> float:
    creep = _CREEP * min(seconds, 30.0)
    return max(distance + 0.1 * turn, creep, creep**2)  # Creep is steady, so a long wait adds up in a line.


def drift_variances(noise: OdometryConfig, distance: float, turn: float, seconds: float = 0.0) -> Floats:
    """Return the variances of translation and rotation that odometry gathers over this motion."""
    turning = noise.rotation_sigma**2 * distance + noise.turn_sigma**2 * turn
    return np.array([noise.translation_sigma**2 * _slip(distance, turn, seconds), turning])


def drift_bases(steps: Floats, seconds: Floats) -> Floats:
    """Return the (n, 2, 3) shares that the odometry's three squared sigmas have in `drift_variances` of these steps."""
    bases = np.zeros((len(steps), 2, 3))
    for own, step, duration in zip(bases, steps, seconds.tolist(), strict=True):
        own[1, 1:] = motion = motion_between(_STILL, step)
        own[0, 0] = _slip(*motion, duration)
    return bases


def corrected(step: Floats, seconds: float, bias: Sequence[float]) -> Floats:
    """Return a step of odometry without its steady errors. It runs for every sample, so it works on plain floats."""
    if not any(bias):
        return step
    scale, turn_scale, per_metre, per_second, course, sideslip = bias
    (xx, xy, xz, x), (yx, yy, yz, y), (zx, zy, zz, z), last = step.tolist()
    sine = max(math.hypot(zy - yz, xz - zx, yx - xy), 1e-12)
    turned = (yx - xy) * math.atan2(sine, xx + yy + zz - 1.0) / sine
    turn, slip = turn_scale * turned + per_metre * x + per_second * seconds, sideslip * turned / 2.0
    shift = (1.0 + scale) * complex(x, y) * cmath.rect(1.0, turn / 2.0 + course) + slip * complex(xy, 1.0 + yy)
    c, s = math.cos(turn), math.sin(turn)
    return np.array(
        [
            [c * xx - s * yx, c * xy - s * yy, c * xz - s * yz, shift.real],
            [s * xx + c * yx, s * xy + c * yy, s * xz + c * yz, shift.imag],
            [zx, zy, zz, (1.0 + scale) * z + slip * zy],
            last,
        ]
    )
