"""Stacks of symmetric 3x3 matrices. On a long stack, a closed form takes a fraction of LAPACK's time."""

import math

import numpy as np

from ..records import Flags, Floats, Ints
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
    if covariances.size < 9 * 2 * _LONG:
        return dots(residuals, np.linalg.solve(covariances, residuals[..., None])[..., 0])
    return _eliminated(residuals, covariances)[0]


def costs_and_volumes(residuals: Floats, covariances: Floats) -> tuple[Floats, Floats]:
    """Return each residual's squared Mahalanobis distance, and the log determinant of its covariance."""
    costs, determinants = _eliminated(residuals, covariances)
    return costs, np.log(np.abs(determinants))


def _eliminated(residuals: Floats, covariances: Floats) -> tuple[Floats, Floats]:
    """Return the squared distances and the determinants, from the factors L D L' of the covariances."""
    first, xy, xz = covariances[..., 0, 0], covariances[..., 1, 0], covariances[..., 2, 0]
    x, y_by_x, z_by_x = residuals[..., 0], xy / first, xz / first
    second, yz = covariances[..., 1, 1] - y_by_x * xy, covariances[..., 2, 1] - z_by_x * xy
    y, z_by_y = residuals[..., 1] - y_by_x * x, yz / second
    z, third = residuals[..., 2] - z_by_x * x - z_by_y * y, covariances[..., 2, 2] - z_by_x * xz - z_by_y * yz
    return x * x / first + y * y / second + z * z / third, first * second * third


def block_diagonal(blocks: Floats) -> Floats:
    """Return the (3n, 3n) matrix with these n blocks on its diagonal."""
    matrix, each = np.zeros((len(blocks), 3, len(blocks), 3)), np.arange(len(blocks))
    matrix[each, :, each] = blocks
    return matrix.reshape(3 * len(blocks), -1)


def among(values: Ints, others: Ints) -> Flags:
    """Flag the values that are among a few others. It is quicker than `np.isin` where both are short."""
    return (values[..., None] == others).any(axis=-1)


def sums_by(groups: Ints, values: np.ndarray) -> np.ndarray:
    """Return the sum of the values in each group. The groups are numbered from 0."""
    count, width = groups.max(initial=-1) + 1, math.prod(values.shape[1:])
    if np.iscomplexobj(values):
        return sums_by(groups, values.real) + 1j * sums_by(groups, values.imag)
    places = (groups[:, None] * width + np.arange(width)).ravel()
    return np.bincount(places, values.ravel(), count * width).reshape(count, *values.shape[1:])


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
