"""Joint compatibility (JC), the paper's Sec. III-B, and the likelihood of a match, from the joint covariance."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from ..arrays.geometry import inverse, motion_jacobian, transform
from ..records import Floats
from .consistency import about

BIASED_SHARE = 0.3
"""The prior share of loops over which odometry drifts by more than it states."""
_TURN_SIGMA = 1.0
"""The sigma of a weak prior on rotation, rad. It fixes the rotation about a line of points."""


@dataclass(frozen=True)
class Compatibility:
    """JC, split into the part that a rigid motion explains and the rest."""

    shape: float
    drift: float
    drift_degrees: int
    shape_degrees: int
    log_volume: float
    """Half the log determinant of 2 pi times the residual's covariance."""

    def cost(self, drift_margin: float = 1.0) -> float:
        """Return JC on 3m degrees of freedom, with the drift's sigma widened by a margin. At 1 it is Eq. (4)."""
        return self.shape + self.drift / drift_margin**2

    def log_likelihood(self, drift_margin: float, noise_scale: float = 1.0) -> float:
        """Return the residuals' log likelihood, for odometry that is as good as stated or worse by the margin.

        `noise_scale` multiplies the sigmas of all that is not drift.
        """
        stated = np.log1p(-BIASED_SHARE) - self.drift / 2
        biased = np.log(BIASED_SHARE) - self.drift / drift_margin**2 / 2 - self.drift_degrees * np.log(drift_margin)
        shape = -self.shape / noise_scale**2 / 2 - self.shape_degrees * np.log(noise_scale)
        return float(np.logaddexp(stated, biased) + shape) - self.log_volume


def joint_compatibility(a: Floats, b: Floats, covariance: Floats) -> Compatibility:
    """Return JC, the paper's Eq. (4), of m pairs (a, b) whose stacked residuals a - b have this (3m, 3m) covariance.

    After a long loop a - b is far from linear in the drift, and the plain statistic rejects true matches.
    So the drift is fitted as a finite motion of b and enters the residual as its twist.
    """
    centre = b.mean(axis=0)
    jacobian = motion_jacobian(b - centre).reshape(-1, 6)
    root = np.linalg.cholesky(covariance)
    whiten = solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False)
    white_jacobian = whiten @ jacobian
    basis, strengths, _ = np.linalg.svd(jacobian, full_matrices=False)
    basis = np.linalg.qr(whiten @ basis[:, strengths > 1e-9 * strengths[0]])[0]

    shape_scale = np.linalg.svd(root, compute_uv=False)[-1]
    ridge = np.diag([(shape_scale / _TURN_SIGMA) ** 2 + 1e-12] * 3 + [0.0] * 3)
    solver = np.linalg.inv(jacobian.T @ jacobian + ridge)
    twist, left = np.zeros(6), (a - b).ravel()
    for _ in range(6):
        step = solver @ (jacobian.T @ left - ridge @ twist)
        twist = twist + step
        left = (transform(inverse(about(centre, twist)), a) - b).ravel()
        if np.abs(step).max() < 1e-3:
            break
    residual = white_jacobian @ twist + whiten @ left
    rigid = basis.T @ residual
    drift = float(rigid @ rigid)
    log_volume = float(np.log(np.diag(root)).sum() + len(root) / 2 * np.log(2 * np.pi))
    return Compatibility(
        max(float(residual @ residual) - drift, 0.0), drift, len(rigid), len(root) - len(rigid), log_volume
    )
