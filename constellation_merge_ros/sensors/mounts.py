"""Where a sensor really stood: turned against TF, and earlier than its stamp says. All is on the base's axes."""

import numpy as np

from ..arrays.geometry import EYE, cross, lengths, outer, rotations_of, skew
from ..records import Floats

_JITTER = 0.2
"""A delay varies by this share of itself."""


def mounted(mounts: Floats, velocities: Floats, arms: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the sensor's turn, its shift, and the arms from it to its detections, under the terms of its mount."""
    delays = mounts[..., 3:4]
    turns = rotations_of(mounts[..., :3] - delays * velocities[..., 0, :])
    arms = (turns @ (arms + mounts[..., 4:] * _raised(arms))[..., None])[..., 0]
    return turns, -delays * velocities[..., 1, :], arms


def blur(mounts: Floats, velocities: Floats, arms: Floats) -> Floats:
    """Return the (n, 3, 3) covariance that the jitter of a delay adds to detections."""
    return outer(_JITTER * mounts[..., 3:4] * _sweeps(velocities, arms))


def mount_effects(velocities: Floats, arms: Floats) -> Floats:
    """Return the (n, 3, terms) Jacobians of detections by the terms of their mount."""
    return np.dstack([-skew(arms), -_sweeps(velocities, arms), _raised(arms)])


def _sweeps(velocities: Floats, arms: Floats) -> Floats:
    """Return the velocity of points that move with the sensor."""
    return cross(velocities[..., 0, :], arms) + velocities[..., 1, :]


def _raised(arms: Floats) -> Floats:
    """Return how points move as their elevation grows."""
    level = arms * [1.0, 1.0, 0.0]
    reach = np.maximum(lengths(level), 1e-6)[:, None]
    return reach * EYE[2] - arms[:, 2:] * level / reach
