"""Rigid motions as 4x4 matrices. Functions take one or, unless they say otherwise, a stack."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..records import Floats

EYE, _ONES = np.eye(3), np.ones(3)
_GENERATORS = np.cross(EYE[None], EYE[:, None]).reshape(3, 9)
_GENERATOR_Z, _UP = _GENERATORS[2].reshape(3, 3), np.diag([0.0, 0.0, 1.0])


def pose_from(position: ArrayLike, quaternion_xyzw: ArrayLike) -> Floats:
    """The pose with this position and orientation. The quaternion need not have unit length."""
    from scipy.spatial.transform import Rotation  # SciPy is slow to import, and all else here needs NumPy alone.

    return assemble(Rotation.from_quat(quaternion_xyzw).as_matrix(), position)


def assemble(rotation: Floats, position: ArrayLike) -> Floats:
    """The pose with this rotation matrix and position."""
    pose = np.zeros((*rotation.shape[:-2], 4, 4))
    pose[..., :3, :3], pose[..., :3, 3], pose[..., 3, 3] = rotation, position, 1.0
    return pose


def quaternion_of(pose: Floats) -> Floats:
    """Return the orientation as x, y, z, w, with w >= 0. One pose and a stack give the same bits."""
    if pose.ndim == 2:  # This runs for every message, and takes a tenth of SciPy's time.
        x, y, z, w = scaled = scaled_quaternion(pose[:3, :3])
        return np.array(scaled) / math.sqrt(x * x + y * y + z * z + w * w)
    rows = np.array(_quaternion_products(*pose[..., :3, :3].reshape(-1, 9).T))
    best = np.where(rows[3, 3] > 1.0, 3, np.einsum("iin->in", rows).argmax(axis=0))
    x, y, z, w = scaled_rows = rows[best, :, np.arange(len(best))].T
    units = np.where(w >= 0.0, scaled_rows, -scaled_rows) / np.sqrt(x * x + y * y + z * z + w * w)
    return np.ascontiguousarray(units.T).reshape(*pose.shape[:-2], 4)


def scaled_quaternion(rotation: Floats) -> tuple[float, float, float, float]:
    """Return a multiple of one rotation's quaternion, with w >= 0."""
    rows = _quaternion_products(*rotation.ravel().tolist())
    x, y, z, w = rows[3] if rows[3][3] > 1.0 else rows[max(range(4), key=lambda k: rows[k][k])]
    return (x, y, z, w) if w >= 0.0 else (-x, -y, -z, -w)


def _quaternion_products(*entries: Any) -> tuple[tuple[Any, ...], ...]:
    """Return 4 q q' from a rotation's nine entries. Each row is a multiple of q, well conditioned if it is large."""
    a, b, c, d, e, f, g, h, i = entries
    return (
        (1.0 + a - e - i, b + d, c + g, h - f),
        (b + d, 1.0 - a + e - i, f + h, c - g),
        (c + g, f + h, 1.0 - a - e + i, d - b),
        (h - f, c - g, d - b, 1.0 + a + e + i),
    )


def transposed(matrices: Floats) -> Floats:
    """Each matrix of a stack, transposed."""
    return matrices.swapaxes(-1, -2)


def inverse(pose: Floats) -> Floats:
    """Return b_from_a, given a_from_b."""
    if pose.ndim == 2:
        a, b, c, x, d, e, f, y, g, h, i, z = pose[:3].ravel().tolist()
        x, y, z = a * x + d * y + g * z, b * x + e * y + h * z, c * x + f * y + i * z
        return np.array((a, d, g, -x, b, e, h, -y, c, f, i, -z, 0.0, 0.0, 0.0, 1.0)).reshape(4, 4)
    rotation = transposed(pose[..., :3, :3])
    return assemble(rotation, -(rotation @ pose[..., :3, 3:])[..., 0])


def rigid(pose: Floats) -> Floats:
    """Return the pose without its rotation's rounding errors, which products with `inverse` would multiply."""
    rotation = pose[..., :3, :3]
    return assemble(rotation @ (3.0 * EYE - transposed(rotation) @ rotation) / 2.0, pose[..., :3, 3])


def transform(pose: Floats, points: Floats) -> Floats:
    """Return the points moved by one pose, or each by its own."""
    if pose.ndim == 2:
        return points @ pose[:3, :3].T + pose[:3, 3]
    return (pose[..., :3, :3] @ points[..., None])[..., 0] + pose[..., :3, 3]


def rotated(rotation: Floats, covariances: Floats) -> Floats:
    """Return R C R': the covariances C on the axes that R rotates into."""
    return rotation @ covariances @ rotation.swapaxes(-1, -2)


def outer(vectors: Floats) -> Floats:
    """Return the outer product v v' of each vector with itself."""
    return vectors[..., :, None] * vectors[..., None, :]


def lengths(vectors: Floats) -> Floats:
    """The Euclidean norm along the last axis."""
    if vectors.ndim == 2 and vectors.shape[1] == 3:  # The usual case, for which `dot` is the quickest.
        return np.sqrt((vectors * vectors).dot(_ONES))
    return np.sqrt(dots(vectors, vectors))


def dots(one: Floats, other: Floats) -> Floats:
    """The scalar product along the last axis."""
    products = one * other
    return products @ _ONES if products.shape[-1] == 3 else products.sum(axis=-1)


def cross(one: Floats, other: Floats) -> Floats:
    """Return the cross product. On a few vectors it takes a quarter of the time of NumPy's."""
    return (skew(one) @ other[..., None])[..., 0]


def skew(vectors: Floats) -> Floats:
    """The matrix that takes w to v x w."""
    return (vectors @ _GENERATORS).reshape(*vectors.shape[:-1], 3, 3)


def motion_jacobian(points: Floats) -> Floats:
    """Return (..., 3, 6): how points move under a small twist about the origin, rotation first."""
    jacobian = np.empty((*points.shape[:-1], 3, 6))
    jacobian[..., :3], jacobian[..., 3:] = -skew(points), EYE
    return jacobian


def exponential(twist: Floats) -> Floats:
    """Return the motion of one twist, rotation first: the exponential map of SE(3)."""
    x, y, z, *shift = twist.tolist()
    angle = max(math.sqrt(x * x + y * y + z * z), 1e-9)
    x, y, z, sine, versine = x / angle, y / angle, z / angle, math.sin(angle), 1.0 - math.cos(angle)
    axis = np.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])
    weights = np.array([[1.0, sine, versine], [1.0, versine / angle, 1.0 - sine / angle]])
    rotation, sweep = (weights @ np.array([EYE, axis, axis @ axis]).reshape(3, 9)).reshape(2, 3, 3)
    return assemble(rotation, sweep @ shift)


def angle_of(pose: Floats) -> float:
    """Return the angle of one pose's rotation, rad."""
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = pose[:3, :3].tolist()
    return math.atan2(math.hypot(zy - yz, xz - zx, yx - xy), xx + yy + zz - 1.0)


def motion_between(start: Floats, end: Floats) -> tuple[float, float]:
    """The distance and the angle from one pose to another."""
    a, b, c, x, d, e, f, y, g, h, i, z, *_ = (end - start).ravel().tolist()
    return math.hypot(x, y, z), 2.0 * math.asin(min(math.hypot(a, b, c, d, e, f, g, h, i) / math.sqrt(8.0), 1.0))


def turn_vectors(rotations: Floats) -> Floats:
    """Return the rotation vectors (axis times angle) of matrices that turn by less than half a circle."""
    sines = rotations.reshape(*rotations.shape[:-2], 9) @ _GENERATORS.T / 2.0
    sine = np.maximum(lengths(sines), 1e-12)
    return sines * (np.arctan2(sine, (np.einsum("...ii->...", rotations) - 1.0) / 2.0) / sine)[..., None]


def rotations_of(turns: Floats) -> Floats:
    """Return the rotation matrices of these rotation vectors."""
    halves, swept = np.maximum(lengths(turns), 1e-12)[..., None, None] / 2.0, skew(turns)
    swept = swept * (np.sin(halves) / halves)
    return EYE + np.cos(halves) * swept + swept @ swept / 2.0


def about_z(angles: Floats) -> Floats:
    """The rotation matrices of these headings."""
    return np.cos(angles)[..., None, None] * (EYE - _UP) + np.sin(angles)[..., None, None] * _GENERATOR_Z + _UP


def interpolate(start: Floats, end: Floats, share: ArrayLike) -> Floats:
    """The pose that lies this share of the way: a straight line, and a turn of under half a circle."""
    part = np.asarray(share)[..., None]
    turn = turn_vectors(transposed(start[..., :3, :3]) @ end[..., :3, :3])
    rotation = start[..., :3, :3] @ rotations_of(part * turn)
    return assemble(rotation, start[..., :3, 3] + part * (end[..., :3, 3] - start[..., :3, 3]))
