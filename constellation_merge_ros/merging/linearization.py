"""A part of the SLAM graph, linearised at the present estimate, with the odometry's bias as a variable.

Each pose's error is a twist on the map's axes about its own position, rotation first. The variables come in
blocks of three: two for a pose, and one for a landmark. Calibration terms, which any factor may touch, are kept apart.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import bsr_matrix
from scipy.sparse.linalg import splu

from ..arrays.geometry import EYE, inverse, lengths, motion_jacobian, outer, skew, transform, transposed, turn_vectors
from ..arrays.small import whitening
from ..records import Floats, Ints
from .elimination import corner_covariance
from .noise import SLACK, SLIP, bias_jacobians, step_sigmas
from .slam_graph import Observations, SlamGraph

_HELD = 1e5
"""The inverse sigma that holds a keyframe still."""
_BY_POSES = np.hstack([-np.eye(6), np.eye(6)])
_STATED = 30.0
"""In the estimate of the detections' scatter, the noise in force counts as this many residuals."""


@dataclass(frozen=True)
class Evidence:
    """The Gaussian likelihood of changes to the calibration terms: the bias, the near face, and any further ones."""

    information: Floats
    info_vector: Floats
    """The information matrix, and the information vector."""
    pose_effects: Floats
    """(6, b) the Jacobian of the last pose by the bias."""
    scatter: float
    """The most that the noise of 3D detections can be, as a multiple of what they are solved with."""


def _odometry_weights(errors: Floats) -> Floats:
    return SLIP / np.maximum(errors, SLIP)


class LinearGraph:
    """Some sorted keyframes, the odometry between neighbours, and every observation made at them. One is held still."""

    def __init__(self, slam: SlamGraph, keyframes: Ints, held: int, effects: Floats | None = None) -> None:
        """`effects` is (n, 3, k): how k further terms move each of the back end's observations."""
        self._slam, self._keyframes = slam, keyframes
        self._factors: list[tuple[Ints, Floats, Floats, Floats]] = []
        """For each kind of factor: its variables, its whitened Jacobians by those and by the terms, its residuals."""
        self._linked: Ints = np.zeros(0, int)
        seen = slam.backend.observations_from(keyframes)
        self._landmarks, arms = np.unique(seen.landmarks), seen.arms
        self._terms = len(slam.bias_covariance) + 1 + (0 if effects is None else effects.shape[2])
        shares = np.einsum("ni,nij,nj->n", arms, seen.covariances, arms) / np.maximum(lengths(arms), 1e-6) ** 4
        self.range_variance = float(shares.sum()) / max(len(arms), 1)
        """The mean variance of a detection's range, as a share of that range squared."""
        self._ranged = (3 * np.flatnonzero(shares < 1.0)[:, None] + np.arange(2 if slam.planar else 3)).ravel()
        self._add_observations(seen, effects)
        self._add_odometry(keyframes[1:][np.diff(keyframes) == 1])
        self._add(
            self.pose_blocks(np.array([held])),
            _HELD * np.eye(6),
            np.eye(6)[None],
            np.zeros((1, 6, 0)),
            np.zeros((1, 6)),
        )

    def pose_blocks(self, keyframes: Ints) -> Ints:
        """Return the (n, 2) blocks of these keyframes: rotation, then translation."""
        return 2 * self._keyframes.searchsorted(keyframes)[:, None] + np.arange(2)

    def point_blocks(self, landmarks: Ints) -> Ints:
        """Return the (n, 1) blocks of these landmarks."""
        return 2 * len(self._keyframes) + self._landmarks.searchsorted(landmarks)[:, None]

    def _add(
        self,
        blocks: Ints,
        roots: Floats,
        by_blocks: Floats,
        by_terms: Floats,
        errors: Floats,
        robust: Callable[[Floats], Floats] = _odometry_weights,
    ) -> None:
        """Add the factors |roots (errors + Jacobians times changes)|^2, with the smoother's robust weights."""
        residuals = (roots @ errors[..., None])[..., 0]
        weights = np.sqrt(robust(lengths(residuals)))[:, None]
        roots, terms = weights[..., None] * roots, np.zeros((*errors.shape, self._terms))
        terms[..., : by_terms.shape[2]] = roots @ by_terms
        rows, width = errors.shape[1] // 3, blocks.shape[1]
        jacobians = (roots @ by_blocks).reshape(-1, 3, width, 3).swapaxes(1, 2).reshape(-1, 3, 3)
        self._factors.append(
            (blocks.repeat(rows, axis=0), jacobians, terms.reshape(-1, self._terms), (weights * residuals).ravel())
        )

    def _add_observations(self, observed: Observations, effects: Floats | None) -> None:
        """Add the observations as bearing and range, so that a bearing carries no information on the scale."""
        keyframes, landmarks, arms = observed.keyframes, observed.landmarks, observed.arms
        poses, positions = self._slam.poses[keyframes], self._slam.positions[landmarks]
        expected = transform(inverse(poses), positions) - observed.origins
        ranges, reach = (np.maximum(lengths(vectors), 1e-6)[:, None] for vectors in (arms, expected))
        seen, aimed = arms / ranges, expected / reach
        errors = ranges * (aimed - seen) + (reach - ranges) * seen
        by_arm = (ranges / reach)[..., None] * (EYE - outer(aimed)) + seen[:, :, None] * aimed[:, None]
        by_point = by_arm @ transposed(poses[:, :3, :3])
        by_pose = -by_point @ motion_jacobian(positions - poses[:, :3, 3])
        # Detections lie on the near side of their objects by some share of the viewpoint's error. That is solved for
        # too, or it would pass for an error of the odometry's scale.
        by_terms, face = np.zeros((len(seen), 3, self._terms)), len(self._slam.bias_covariance)
        by_terms[..., face] = -seen * np.sqrt(self._slam.view_variances[landmarks, None])
        if effects is not None:  # They act on the prediction, or a term that the map can absorb would fit the noise.
            by_terms[..., face + 1 :] = -by_arm @ effects
        blocks = np.concatenate([self.pose_blocks(keyframes), self.point_blocks(landmarks)], axis=1)
        by_blocks = np.concatenate([by_pose, by_point], axis=2)
        self._add(blocks, whitening(observed.covariances), by_blocks, by_terms, errors, observed.weights)

    def _add_odometry(self, keyframes: Ints) -> None:
        slam = self._slam
        keyframes = keyframes[np.isfinite(slam.step_variances[keyframes, 0])]
        before, after = slam.poses[keyframes - 1], slam.poses[keyframes]
        expected = before @ slam.steps[keyframes]
        turns = turn_vectors(after[:, :3, :3] @ transposed(expected[:, :3, :3]))
        errors = np.hstack([turns, after[:, :3, 3] - expected[:, :3, 3]])
        roots = np.eye(6) / step_sigmas(slam.step_variances[keyframes], slam.planar)[:, None]
        self._add_motions(keyframes - 1, keyframes, roots, errors, self.bias_effects(keyframes))

    def bias_effects(self, keyframes: Ints) -> Floats:
        """Return (n, 6, 6): how a change of the bias moves each keyframe relative to the one before."""
        slam = self._slam
        before = slam.poses[keyframes - 1]
        # The measured step holds the very noise that is to be explained, so the estimated one stands in for it.
        local = bias_jacobians(inverse(before) @ slam.poses[keyframes], slam.step_seconds[keyframes])
        biased = (keyframes > slam.biased_from) & (slam.runs[keyframes - 1] == slam.runs[keyframes])
        return biased[:, None, None] * (before[:, None, :3, :3] @ local.reshape(-1, 2, 3, 6)).reshape(-1, 6, 6)

    def _add_motions(self, starts: Ints, ends: Ints, roots: Floats, errors: Floats, effects: Floats) -> None:
        by_poses = np.empty((len(starts), 6, 12))
        by_poses[:] = _BY_POSES
        by_poses[:, 3:, :3] = skew(self._slam.poses[ends, :3, 3] - self._slam.poses[starts, :3, 3])
        blocks = np.concatenate([self.pose_blocks(starts), self.pose_blocks(ends)], axis=1)
        self._add(blocks, roots, by_poses, -effects, errors)

    def link(self, starts: Ints, ends: Ints, covariances: Floats, effects: Floats) -> None:
        """Add motions between keyframes, with their noise and the bias's effects as twists about their ends."""
        roots = np.linalg.inv(np.linalg.cholesky(covariances + np.diag(step_sigmas(np.zeros(2), False) ** 2)))
        self._linked = np.append(self._linked, self.pose_blocks(starts))
        self._add_motions(starts, ends, roots, np.zeros((len(starts), 6)), effects)

    def _system(self) -> tuple[bsr_matrix, Floats, Floats]:
        """Return the whitened Jacobians by the variables and by the terms, and the residuals."""
        blocks, *parts = zip(*self._factors, strict=True)
        jacobians, terms, residuals = map(np.concatenate, parts)
        widths = np.repeat([0, *(kind.shape[1] for kind in blocks)], [1, *map(len, blocks)])
        shape = len(residuals), 6 * len(self._keyframes) + 3 * len(self._landmarks)
        return bsr_matrix((jacobians, np.concatenate(blocks, axis=None), widths.cumsum()), shape), terms, residuals

    def covariance(self, blocks: Ints) -> Floats:
        """Return the joint covariance of some distinct blocks. It suits a small graph. Raises LinAlgError."""
        jacobian, terms, _ = self._system()
        turned, prior = jacobian.T, np.zeros((self._terms, self._terms))
        prior[:-1, :-1], prior[-1, -1] = np.linalg.inv(self._slam.bias_covariance), SLACK**-2
        chained = np.arange(jacobian.shape[1] // 3) < 2 * len(self._keyframes)
        chained[blocks] = chained[self._linked] = False
        return corner_covariance(turned @ jacobian, turned @ terms, terms.T @ terms + prior, chained, blocks)

    def evidence(self, sigmas: Floats) -> Evidence:
        """Return the terms' likelihood. A prior of these sigmas serves only to find the scatter. Raises LinAlgError."""
        jacobian, terms, residuals = self._system()
        turned = jacobian.T
        try:
            factor = splu((turned @ jacobian).tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error
        # The solve absorbs a part of any noise. Synthetic noise of the stated size on the detections shows how much.
        made_up = np.zeros(len(residuals))
        made_up[self._ranged] = np.random.default_rng(0).choice([-1.0, 1.0], len(self._ranged))
        columns = np.column_stack([terms, residuals, made_up])
        absorbed = factor.solve(turned @ columns)
        left = columns - jacobian @ absorbed
        terms, errors = left[:, :-2], left[:, -2:]
        information, info_vectors = terms.T @ terms, -terms.T @ errors
        if not np.isfinite(absorbed).all():
            raise np.linalg.LinAlgError("the graph is too ill-conditioned")
        errors = errors + terms @ np.linalg.solve(information + np.diag(sigmas**-2), info_vectors)
        real, stated = (errors[self._ranged] ** 2).sum(axis=0) + _STATED
        follows = -absorbed[6 * len(self._keyframes) - 6 : 6 * len(self._keyframes), : len(self._slam.bias_covariance)]
        return Evidence(information, info_vectors[:, 0], follows, np.sqrt(real / stated))
