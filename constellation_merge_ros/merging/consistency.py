"""Geometric compatibility (GC), the paper's Sec. IV-A: how well two constellations fit under their best alignment.

The search spends most of its time here, on matrices so small that NumPy's checks cost more than LAPACK's work.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from ..arrays.geometry import EYE, about_z, assemble, exponential, motion_jacobian, rotated
from ..records import Floats

_FREE = 1e-9
"""A direction of the alignment with less than this share of the largest information is left free."""


@dataclass(frozen=True)
class Fit:
    """The best alignment of constellation A onto constellation B."""

    b_from_a: Floats
    cost: float
    """GC, the paper's Eq. (8). It is chi-square distributed for a true match."""
    degrees: int
    """The degrees of freedom: 3m - 6, or one more where the points leave a rotation free, as two always do."""


def procrustes(a: Floats, b: Floats, weights: Floats, upright: bool = False) -> Floats:
    """Return the motion b_from_a with the least squared error: the paper's Eq. (9), with a weight for each pair.

    It is never a reflection. An upright motion turns about z alone.
    """
    weights = weights / weights.sum()
    centre_a, centre_b = weights @ a, weights @ b
    cross = ((b - centre_b).T * weights) @ (a - centre_a)
    if upright:
        yaw = np.arctan2(cross[1, 0] - cross[0, 1], cross[0, 0] + cross[1, 1])
        rotation = about_z(yaw)
    else:
        # Of the rotations that a collinear set leaves open, the small diagonal picks the nearest to none.
        left, _, right, _ = lapack.dgesdd(cross + 1e-9 * (1e-9 + np.abs(cross).max()) * EYE)
        rotation = left @ right
        if _is_reflection(rotation):
            rotation -= 2.0 * left[:, 2:] * right[2]
    return assemble(rotation, centre_b - rotation @ centre_a)


def _is_reflection(matrix: Floats) -> bool:
    (a, b, c), (d, e, f), (g, h, i) = matrix.tolist()
    return bool(a * (e * i - f * h) + b * (f * g - d * i) + c * (d * h - e * g) < 0.0)


def geometric_fit(a: Floats, covariances_a: Floats, b: Floats, covariances_b: Floats, upright: bool = False) -> Fit:
    """Align m pairs of independent points and return their GC, in time linear in m: the paper's Eq. (10).

    Procrustes gives the first alignment. One least-squares step in its tangent space, with the covariances locked,
    refines it on that cost.

    A flat constellation fits its mirror image once it is turned over. `upright` rules that out, for frames that
    share their z axis.
    """
    b_from_a = procrustes(a, b, 1.0 / (covariances_a + covariances_b).trace(axis1=1, axis2=2), upright)
    rotation = b_from_a[:3, :3]
    moved = a @ rotation.T + b_from_a[:3, 3]
    centre = moved.sum(axis=0) / len(a)
    weights = np.linalg.inv(rotated(rotation, covariances_a) + covariances_b)
    # With the residuals as a seventh column of the Jacobian, one product gives the normal equations and the cost.
    system = np.concatenate([motion_jacobian(moved - centre), (b - moved)[..., None]], axis=2)
    normal = system.reshape(-1, 7).T @ (weights @ system).reshape(-1, 7)
    strengths, directions, _ = lapack.dsyev(normal[:6, :6])
    free = int(strengths.searchsorted(_FREE * strengths[-1], "right"))
    twist = directions[:, free:] @ (normal[6, :6] @ directions[:, free:] / strengths[free:])
    cost = max(float(normal[6, 6] - normal[6, :6] @ twist), 0.0)
    return Fit(about(centre, twist) @ b_from_a, cost, 3 * len(a) - 6 + free)


def about(centre: Floats, twist: Floats) -> Floats:
    """Return the motion of a twist whose rotation is about this centre."""
    motion = exponential(twist)
    motion[:3, 3] += centre - motion[:3, :3] @ centre
    return motion
