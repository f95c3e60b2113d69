"""Where a sensor really stood: turned against TF, and earlier than its stamp says. All is on the base's axes."""

import numpy as np

from ..arrays.geometry import EYE, cross, lengths, outer, rotations_of, skew
from ..records import Floats

_JITTER = 0.2
"""A delay varies by this share of itself."""


def optical_axis(base_from_sensor: Floats) -> Floats:
    """Return where a sensor looks: along its z axis, as an optical frame does, unless that points up."""
    upright = base_from_sensor[..., 2:3, 2] > 0.9
    return np.where(upright, base_from_sensor[..., :3, 0], base_from_sensor[..., :3, 2])


def mounted(mounts: Floats, velocities: Floats, axis: Floats, arms: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the sensor's turn, its shift, and the arms from it to its detections, under the terms of its mount."""
    delays, elevations, focal_errors = mounts[..., 3:4], mounts[..., 4:5], mounts[..., 5:]
    turns = rotations_of(mounts[..., :3] - delays * velocities[..., 0, :])
    arms = (turns @ (arms + elevations * _raised(arms) + focal_errors * off_axis(axis, arms))[..., None])[..., 0]
    return turns, -delays * velocities[..., 1, :], arms


def blur(mounts: Floats, velocities: Floats, arms: Floats) -> Floats:
    """Return the (n, 3, 3) covariance that the jitter of a delay adds to detections."""
    return outer(_JITTER * mounts[..., 3:4] * _sweeps(velocities, arms))


def mount_effects(velocities: Floats, axis: Floats, arms: Floats) -> Floats:
    """Return the (n, 3, terms) Jacobians of detections by the terms of their mount."""
    return np.dstack([-skew(arms), -_sweeps(velocities, arms), _raised(arms), off_axis(axis, arms)])


def off_axis(axis: Floats, arms: Floats) -> Floats:
    """Return the part of each arm that lies across the optical axis, which a wrong focal length scales."""
    return arms - (arms * axis).sum(axis=-1, keepdims=True) * axis


def _sweeps(velocities: Floats, arms: Floats) -> Floats:
    """Return the velocity of points that move with the sensor."""
    return cross(velocities[..., 0, :], arms) + velocities[..., 1, :]


def _raised(arms: Floats) -> Floats:
    """Return how points move as their elevation grows."""
    level = arms * [1.0, 1.0, 0.0]
    reach = np.maximum(lengths(level), 1e-6)[:, None]
    return reach * EYE[2] - arms[:, 2:] * level / reach
