"""Stacks of symmetric 3x3 matrices. On a long stack, a closed form takes a fraction of LAPACK's time."""

import numpy as np

from ..records import Floats, Ints
from .geometry import dots

_LONG = 40
"""On a stack shorter than this, the closed forms' many NumPy calls cost more than they save."""


def whitening(covariances: Floats) -> Floats:
    """Return the inverse of each lower Cholesky factor. Raises LinAlgError."""
    root = np.linalg.cholesky(covariances)
    if root.size < 9 * _LONG:
        return np.linalg.inv(root)
    a, _, _, b, c, _, d, e, f = root.reshape(-1, 9).T
    whiten = np.zeros((len(a), 9))
    whiten[:, 0], whiten[:, 4], whiten[:, 8] = 1.0 / a, 1.0 / c, 1.0 / f
    whiten[:, 3], whiten[:, 7] = -b / (a * c), -e / (c * f)
    whiten[:, 6] = (b * e / c - d) / (a * f)
    return whiten.reshape(root.shape)


def mahalanobis(residuals: Floats, covariances: Floats) -> Floats:
    """Return the squared Mahalanobis distance r' inv(C) r of each residual."""
    return dots(residuals, np.linalg.solve(covariances, residuals[..., None])[..., 0])


def sums_by(groups: Ints, values: np.ndarray) -> np.ndarray:
    """Return the sum of the values in each group. The groups are numbered from 0."""
    sums = np.zeros((groups.max(initial=-1) + 1, *values.shape[1:]), values.dtype)
    np.add.at(sums, groups, values)
    return sums


def traces(matrices: Floats) -> Floats:
    """Return the trace of each matrix."""
    return matrices[..., 0, 0] + matrices[..., 1, 1] + matrices[..., 2, 2]


def largest_variances(covariances: Floats) -> Floats:
    """Return the largest eigenvalue of each covariance."""
    if covariances.size < 9 * _LONG:
        return np.linalg.eigvalsh(covariances)[..., -1]
    xx, _, _, xy, yy, _, xz, yz, zz = covariances.reshape(-1, 9).T
    mean = (xx + yy + zz) / 3.0
    xx, yy, zz = xx - mean, yy - mean, zz - mean
    spread = np.sqrt((xx * xx + yy * yy + zz * zz) / 6.0 + (xy * xy + xz * xz + yz * yz) / 3.0)
    determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - 2.0 * yz * xz) - yy * xz * xz
    cosine = np.minimum(np.maximum(determinant / (2.0 * spread**3 + 1e-300), -1.0), 1.0)
    return (mean + 2.0 * spread * np.cos(np.arccos(cosine) / 3.0)).reshape(covariances.shape[:-2])
