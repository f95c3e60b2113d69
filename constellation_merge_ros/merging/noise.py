"""How odometry drift moves a point, and the chi-square gates."""

from functools import cache

import numpy as np
from scipy.special import chdtri

from ..geometry import EYE, outer
from ..records import Floats

_FLAT = np.diag([1.0, 1.0, 0.0])


@cache
def gate(degrees: int, confidence: float) -> float:
    """The chi-square value below which this share of true matches falls."""
    return float(chdtri(degrees, 1.0 - confidence)) if degrees > 0 else 0.0


def step_covariance(variances: Floats, levers: Floats, planar: bool) -> Floats:
    """The uncertainty that steps of odometry add to points.

    `variances` is (..., 2), of translation and rotation. `levers` is (..., 3), from the robot to the point.
    """
    axes = _FLAT if planar else EYE
    if planar:
        levers = levers @ _FLAT
    translation, rotation = variances[..., 0, None, None], variances[..., 1, None, None]
    spread = outer(levers)
    reach = np.einsum("...ii->...", spread)[..., None, None]
    return (translation + rotation * reach) * axes - rotation * spread
