"""How odometry drift moves a point, and the chi-square gates."""

from functools import cache

import numpy as np
from scipy.special import chdtri

from ..arrays.geometry import EYE, dots, rotated, skew, turn_vectors
from ..records import Floats

_FLAT = np.diag([1.0, 1.0, 0.0])
_OUT_OF_PLANE = np.array([0.02, 0.02, 1.0, 1.0, 1.0, 0.02])
"""The factors on the odometry's sigmas for a planar robot, rotation first."""
SLACK = 2.0
"""A stated sigma may be off by this factor."""
NOISE_SCALES = ((1.0 / SLACK, 0.25), (1.0, 0.5), (SLACK, 0.25))
"""Stated sigmas are rough: each multiple of them that a likelihood considers, with its prior share."""
HUBER, SLIP = 2.0, 4.0
"""Beyond these errors, in sigmas, the influence of a position and of a step of odometry stops growing."""


@cache
def gate(degrees: int, confidence: float) -> float:
    """Return the chi-square value below which this share of true matches falls."""
    return float(chdtri(degrees, 1.0 - confidence)) if degrees > 0 else 0.0


def step_sigmas(variances: Floats, planar: bool) -> Floats:
    """Return the (..., 6) sigmas of odometry steps, rotation first, from variances of (translation, rotation)."""
    return np.repeat(np.sqrt(variances + [1e-8, 1e-10])[..., ::-1], 3, axis=-1) * (_OUT_OF_PLANE if planar else 1.0)


def bias_jacobians(steps: Floats, seconds: Floats) -> Floats:
    """Return (n, 6, 6): the twist that each term of the bias adds to steps of odometry, on the axes of their start.

    The terms are the scale of travel, the scale of turns, the heading's drift per metre forward and per second, the
    angle between where the robot points and where it goes, and how far it slips to the left for each radian it turns.
    """
    shifts, jacobians = steps[:, :3, 3], np.zeros((len(steps), 6, 6))
    jacobians[:, 2, 1:4] = np.column_stack([turn_vectors(steps[:, :3, :3])[:, 2], shifts[:, 0], seconds])
    aside = shifts @ skew(EYE[2]).T
    jacobians[:, 3:] = aside[..., None] * jacobians[:, 2:3] / 2.0
    jacobians[:, 3:, 0], jacobians[:, 3:, 4] = shifts, aside
    jacobians[:, 3:, 5] = jacobians[:, 2, 1:2] * (EYE[1] + steps[:, :3, 1]) / 2.0
    return jacobians


def step_covariance(variances: Floats, levers: Floats, planar: bool) -> Floats:
    """Return the (..., 3, 3) covariance that steps of odometry add to points.

    `variances` is (..., 2), of translation and rotation. `levers` is (..., 3), from the robot to the point.
    """
    axes = _FLAT if planar else EYE
    if planar:
        levers = levers @ _FLAT
    rotation = variances[..., 1]
    even = variances[..., 0] + rotation * dots(levers, levers)
    return even[..., None, None] * axes - (rotation[..., None] * levers)[..., :, None] * levers[..., None, :]


def twist_covariance(variances: Floats, arms: Floats, planar: bool) -> Floats:
    """Return the (n, 6, 6) covariances of steps as twists, rotation first. `arms` lead from the centre to them."""
    own = np.repeat(variances[:, ::-1], 3, axis=1) * (_OUT_OF_PLANE**2 if planar else 1.0)
    shift = np.tile(np.eye(6), (len(arms), 1, 1))
    shift[:, 3:, :3] = skew(arms)
    return rotated(shift, own[:, :, None] * np.eye(6))
