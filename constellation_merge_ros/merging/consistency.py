"""Geometric compatibility (GC): how well two constellations fit under their best alignment."""

from dataclasses import dataclass

import numpy as np

from ..geometry import assemble, exponential, motion_jacobian, rotated, transposed
from ..records import Floats

_FREE = 1e-9
"""A direction of the alignment with less than this share of the largest information is left free."""


@dataclass(frozen=True)
class Fit:
    """The best alignment of constellation A onto constellation B."""

    b_from_a: Floats
    cost: float
    """GC: chi-square distributed for a true match."""
    degrees: int
    """3m - 6, or one more where the points leave a rotation free, as a pair always does."""


def procrustes(a: Floats, b: Floats, weights: Floats, upright: bool = False) -> Floats:
    """The proper motion b_from_a with the least weighted squared error: the paper's Procrustes step.

    It is never a reflection. An upright motion turns about z alone.
    """
    weights = weights / weights.sum()
    centre_a, centre_b = weights @ a, weights @ b
    cross = ((b - centre_b).T * weights) @ (a - centre_a)
    if upright:
        yaw = np.arctan2(cross[1, 0] - cross[0, 1], cross[0, 0] + cross[1, 1])
        rotation = exponential(np.array([0.0, 0.0, yaw, 0.0, 0.0, 0.0]))[:3, :3]
    else:
        # Of the rotations that a collinear set leaves open, the small diagonal picks the nearest to none.
        left, _, right = np.linalg.svd(cross + 1e-9 * (1e-9 + np.abs(cross).max()) * np.eye(3))
        left[:, 2] *= np.sign(np.linalg.det(left @ right))
        rotation = left @ right
    return assemble(rotation, centre_b - rotation @ centre_a)


def geometric_fit(a: Floats, covariances_a: Floats, b: Floats, covariances_b: Floats, upright: bool = False) -> Fit:
    """GC of m pairs of independent points, in time linear in m.

    Procrustes gives the first alignment. One least-squares step in its tangent space, with the covariances locked,
    refines it on the paper's linear-complexity cost.

    A flat constellation fits its mirror image once it is turned over. `upright` rules that out, for frames that
    share their z axis.
    """
    spread = np.einsum("mii->m", covariances_a) + np.einsum("mii->m", covariances_b)
    b_from_a = procrustes(a, b, 1.0 / spread, upright)
    rotation = b_from_a[:3, :3]
    moved = a @ rotation.T + b_from_a[:3, 3]
    centre = moved.mean(axis=0)
    weights = np.linalg.inv(rotated(rotation, covariances_a) + covariances_b)
    jacobian = motion_jacobian(moved - centre)
    residuals = (b - moved)[..., None]
    weighted = transposed(jacobian) @ weights
    strengths, directions = np.linalg.eigh((weighted @ jacobian).sum(axis=0))
    held = strengths > _FREE * strengths[-1]
    pull = directions.T[held] @ (weighted @ residuals).sum(axis=0)[:, 0]
    twist = directions[:, held] @ (pull / strengths[held])
    left = residuals - (jacobian @ twist)[..., None]
    cost = float((left * (weights @ left)).sum())
    return Fit(about(centre, twist) @ b_from_a, cost, 3 * len(a) - int(held.sum()))


def about(centre: Floats, twist: Floats) -> Floats:
    """The motion of a twist whose rotation is about this centre."""
    motion = exponential(twist)
    motion[:3, 3] += centre - motion[:3, :3] @ centre
    return motion
