"""A part of the SLAM graph, linearised at the present estimate, with the odometry's bias as a variable.

Each pose's error is a twist on the map's axes about its own position, rotation first.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, cholesky, cholesky_banded, lapack
from scipy.sparse import csc_matrix
from scipy.sparse.linalg import splu

from ..arrays.geometry import EYE, inverse, lengths, motion_jacobian, outer, skew, transform, transposed, turn_vectors
from ..records import Floats, Ints
from .noise import HUBER, SLACK, bias_jacobians, step_sigmas
from .slam_graph import SlamGraph

_HELD = 1e5
"""The inverse sigma that holds a keyframe still."""
_BAND = 12
_STATED = 30.0
"""For how many residuals the noise in force counts."""


@dataclass(frozen=True)
class Evidence:
    """What a graph says of changes to some terms, with no prior: the bias's, the near face's, and any further ones."""

    information: Floats
    pull: Floats
    pose_effects: Floats
    """(6, b) how the last pose follows the bias."""
    scatter: float
    """The most that the noise of 3D detections can be, as a multiple of what they are solved with."""


class LinearGraph:
    """Some sorted keyframes, the odometry between neighbours, and every observation made at them. One is held still."""

    def __init__(self, slam: SlamGraph, keyframes: Ints, held: int, effects: Floats | None = None) -> None:
        """`effects` is (n, 3, k): how k further terms move each of the back end's observations."""
        self._slam, self._keyframes = slam, keyframes
        self._blocks: list[tuple[Ints, Ints, Floats]] = []
        self._residuals: list[Floats] = []
        self._rows = 0
        self._tied: list[int] = []
        seen_from, seen, origins, arms, sensed = slam.backend.observations_from(keyframes)
        self._landmarks = np.unique(seen)
        self.bias_columns = 6 * len(keyframes) + 3 * len(self._landmarks) + np.arange(len(slam.bias_covariance))
        shares = np.einsum("ni,nij,nj->n", arms, sensed, arms) / np.maximum(lengths(arms), 1e-6) ** 4
        self.range_variance = float(shares.sum()) / max(len(seen), 1)
        """Of a detection's range, as a share of that range."""
        self._ranged = (3 * np.flatnonzero(shares < 1.0)[:, None] + np.arange(2 if slam.planar else 3)).ravel()
        self._add_observations(seen_from, seen, origins, arms, sensed, effects)
        self._add_odometry(keyframes[1:][np.diff(keyframes) == 1])
        self._add(_HELD * np.eye(6)[None], np.zeros((1, 6)), (self.pose_columns(np.array([held])), np.eye(6)))

    def pose_columns(self, keyframes: Ints) -> Ints:
        """(n, 6) the variables of these keyframes."""
        return 6 * np.searchsorted(self._keyframes, keyframes)[:, None] + np.arange(6)

    def point_columns(self, landmarks: Ints) -> Ints:
        """(n, 3) the variables of these landmarks."""
        return 6 * len(self._keyframes) + 3 * np.searchsorted(self._landmarks, landmarks)[:, None] + np.arange(3)

    def _add(self, roots: Floats, errors: Floats, *terms: tuple[Ints, Floats]) -> None:
        """Factors |roots (errors + sum of Jacobian times variables)|^2, weighted down as the smoother does."""
        residuals = (roots @ errors[..., None])[..., 0]
        weights = np.sqrt(HUBER / np.maximum(lengths(residuals), HUBER))[:, None]
        rows = self._rows + np.arange(residuals.size).reshape(residuals.shape)
        self._blocks += [(rows, columns, weights[..., None] * roots @ jacobian) for columns, jacobian in terms]
        self._residuals.append((weights * residuals).ravel())
        self._rows += residuals.size

    def _add_observations(
        self, keyframes: Ints, landmarks: Ints, origins: Floats, arms: Floats, sensed: Floats, effects: Floats | None
    ) -> None:
        """By bearing and range, so that a bearing says nothing of the scale."""
        poses, positions = self._slam.poses[keyframes], self._slam.positions[landmarks]
        expected = transform(inverse(poses), positions) - origins
        ranges, reach = (np.maximum(lengths(vectors), 1e-6)[:, None] for vectors in (arms, expected))
        seen, aimed = arms / ranges, expected / reach
        errors = ranges * (aimed - seen) + (reach - ranges) * seen
        by_arm = (ranges / reach)[..., None] * (EYE - outer(aimed)) + seen[:, :, None] * aimed[:, None]
        by_point = by_arm @ transposed(poses[:, :3, :3])
        by_pose = -by_point @ motion_jacobian(positions - poses[:, :3, 3])
        # Detections lie on the near side of their objects by some share of the viewpoint's error. That is solved for
        # too, or it would pass for an error of the odometry's scale.
        face, by_face = self.bias_columns[None, -1:] + 1, -seen * np.sqrt(self._slam.view_variances[landmarks, None])
        terms: list[tuple[Ints, Floats]] = [(self.pose_columns(keyframes), by_pose)]
        terms.append((self.point_columns(landmarks), by_point))
        terms += [] if effects is None else [(face + 1 + np.arange(effects.shape[2]), -effects)]
        self._add(np.linalg.inv(np.linalg.cholesky(sensed)), errors, *terms, (face, by_face[..., None]))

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
        """(n, 6, 6) how a change of the bias moves each keyframe against the one before."""
        slam = self._slam
        before = slam.poses[keyframes - 1]
        # The measured step holds the very noise that is to be explained, so the estimated one stands in for it.
        local = bias_jacobians(inverse(before) @ slam.poses[keyframes], slam.step_seconds[keyframes])
        biased = (keyframes > slam.biased_from) & (slam.runs[keyframes - 1] == slam.runs[keyframes])
        return biased[:, None, None] * (before[:, None, :3, :3] @ local.reshape(-1, 2, 3, 6)).reshape(-1, 6, 6)

    def _add_motions(self, starts: Ints, ends: Ints, roots: Floats, errors: Floats, effects: Floats) -> None:
        carried = np.tile(np.eye(6), (len(starts), 1, 1))
        carried[:, 3:, :3] = -skew(self._slam.poses[ends, :3, 3] - self._slam.poses[starts, :3, 3])
        poses = (self.pose_columns(ends), np.eye(6)), (self.pose_columns(starts), -carried)
        self._add(roots, errors, *poses, (self.bias_columns[None], -effects))

    def tie(self, start: int, end: int, covariance: Floats, effects: Floats) -> None:
        """Add the motion between two keyframes, with its noise and the bias's effects as twists about the end."""
        root = np.linalg.inv(np.linalg.cholesky(covariance + np.diag(step_sigmas(np.zeros(2), False) ** 2)))
        self._tied += self.pose_columns(np.array([start]))[0].tolist()
        self._add_motions(np.array([start]), np.array([end]), root[None], np.zeros((1, 6)), effects[None])

    def _system(self, covariance: Floats) -> tuple[csc_matrix, Floats]:
        """The whitened Jacobian and residuals, under a prior on the terms' change."""
        root, each = np.linalg.inv(np.linalg.cholesky(covariance))[None], np.arange(len(covariance))[None]
        prior = self._rows + each, self.bias_columns[0] + each, root
        entries = [np.broadcast_arrays(r[:, :, None], c[:, None, :], block) for r, c, block in (*self._blocks, prior)]
        rows, places, values = (np.concatenate([entry[part].ravel() for entry in entries]) for part in range(3))
        return csc_matrix((values, (rows, places))), np.concatenate([*self._residuals, np.zeros(len(root[0]))])

    def covariance(self, columns: Ints) -> Floats:
        """Of some distinct variables: for a small graph. Raises LinAlgError.

        The poses form a chain, which is eliminated as a band. The rest is solved densely.
        """
        jacobian = self._system(block_diag(self._slam.bias_covariance, SLACK**2))[0]
        information = (jacobian.T @ jacobian).tocoo()
        chained = np.arange(information.shape[0]) < 6 * len(self._keyframes)
        chained[columns] = chained[self._tied] = False
        # Eliminated last, their own factor is the corner of the whole.
        ranks = 1 - chained
        ranks[columns] = 2 + np.arange(len(columns))
        places, count = np.argsort(np.argsort(ranks, kind="stable")), int(chained.sum())
        rows, others, values = places[information.row], places[information.col], information.data
        band, rest = np.zeros((_BAND, count), order="F"), np.zeros((len(places) - count, len(places)))
        inside, outside = (rows < count) & (rows >= others), rows >= count
        band[(rows - others)[inside], others[inside]] = values[inside]
        rest[rows[outside] - count, others[outside]] = values[outside]
        shared = rest[:, :count].T
        if count:
            shared = lapack.dtbtrs(cholesky_banded(band, lower=True, check_finite=False), shared, uplo="L")[0]
        root = cholesky(rest[:, count:] - shared.T @ shared, lower=True, check_finite=False)
        corner = lapack.dtrtri(root[-len(columns) :, -len(columns) :], lower=True)[0]
        return corner.T @ corner

    def evidence(self, sigmas: Floats) -> Evidence:
        """By a sparse solve, which a prior of these sigmas keeps sound. Raises LinAlgError."""
        jacobian, residuals = self._system(np.diag(sigmas**2))
        try:
            factor = splu(csc_matrix(jacobian.T @ jacobian), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error
        terms, bias = slice(self.bias_columns[0], None), slice(len(self.bias_columns))
        solved = factor.solve(np.eye(jacobian.shape[1], len(sigmas), -terms.start))
        covariance = (solved[terms] + solved[terms].T) / 2.0
        if not np.isfinite(solved).all() or np.linalg.eigvalsh(covariance)[0] <= 0.0:
            raise np.linalg.LinAlgError("the graph is too ill-conditioned")
        information = np.linalg.inv(covariance)
        follows = (solved[self.pose_columns(self._keyframes[-1:])[0]] @ information)[:, bias]
        # The solve absorbs a part of any noise. Made-up noise of the stated size, on the detections alone, shows which.
        errors = np.column_stack([residuals, np.zeros(len(residuals))])
        errors[self._ranged, 1] = np.random.default_rng(0).choice([-1.0, 1.0], len(self._ranged))
        steps = -factor.solve(jacobian.T @ errors)
        real, made_up = ((errors + jacobian @ steps)[self._ranged] ** 2).sum(axis=0) + _STATED
        return Evidence(
            information - np.diag(sigmas**-2), information @ steps[terms, 0], follows, np.sqrt(real / made_up)
        )
