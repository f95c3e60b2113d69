"""The small graph that joins the local maps: one key pose for each, linked by odometry and by shared landmarks.

Every link takes the present estimate as its measurement, since that estimate is the mean of all that is known so far.
The graph adds only how stiff the map is. That is enough to spread a new loop closure, and to tell a pose's covariance.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays.geometry import interpolate, inverse, lengths, motion_jacobian, rigid, transform, transposed
from ..arrays.solver import gtsam, pose_key, poses_in, solver_failures
from ..merging.noise import step_sigmas, twist_covariance
from ..model.state import MapState
from ..records import Floats, Ints
from .factors import pose_prior

_FLEX = 0.015
"""A local map is not quite rigid: its landmarks give by this share of the sensor's range."""
_WEAK = np.diag([1.0] * 3 + [1e-6] * 3)
"""The information that keeps a link solvable where its landmarks leave an axis free."""


@dataclass(frozen=True)
class Links:
    """n pairs of keyframes, each held together by landmarks that both of their local maps have seen."""

    newer: Ints
    older: Ints
    covariances: Floats
    """(n, 6, 6) of the newer pose, given the older, as a twist in its own frame with the rotation first."""


def span_variances(state: MapState, keyframes: Ints) -> Floats:
    """Return the (n, 2) variances of the odometry into each of these sorted keyframes, from the one before it."""
    count, places = keyframes[-1] + 1, state.keyframes["pose"][:, :3, 3]
    shifts, turns = state.keyframes["step_variances"][:count].T
    ends = np.repeat(keyframes, np.diff(keyframes, prepend=-1))
    swept = np.where(np.isfinite(turns), turns, 0.0) * lengths(places[:count] - places[ends]) ** 2
    return np.add.reduceat(np.column_stack([shifts + swept, turns]), np.append(0, keyframes[:-1] + 1))


def shared_landmarks(state: MapState, nodes: Ints, max_range: float) -> Links:
    """Return the links that merges make between these sorted keyframes, each of which stands for those after it."""
    landmark_of, nearest = state.tracks["landmark"], state.tracks["nearest"]
    tracks = np.flatnonzero((landmark_of >= 0) & (landmark_of != np.arange(len(landmark_of))))
    newer, older = (nodes.searchsorted(nearest[side], "right") - 1 for side in (tracks, landmark_of[tracks]))
    apart = np.abs(newer - older) > 1  # Odometry already links neighbours.
    tracks, newer, older = tracks[apart], nodes[newer[apart]], nodes[older[apart]]
    codes, members = np.unique(newer * len(state.keyframes) + older, return_inverse=True)
    information = np.tile(_WEAK, (len(codes), 1, 1))
    np.add.at(information, members, _information(state, newer, landmark_of[tracks], max_range))
    # The landmarks were seen some way from each node, and the odometry has drifted on that way.
    summed = np.cumsum(np.where(np.isfinite(variances := state.keyframes["step_variances"]), variances, 0.0), axis=0)
    ways = summed[nearest[tracks]] - summed[newer] + summed[nearest[landmark_of[tracks]]] - summed[older]
    arms = transform(inverse(state.keyframes["pose"][newer]), state.tracks["position"][landmark_of[tracks]])
    drift = np.zeros_like(information)
    np.add.at(drift, members, twist_covariance(ways, arms / 2.0, state.planar))
    drift /= np.bincount(members, minlength=len(codes))[:, None, None]
    return Links(*np.divmod(codes, len(state.keyframes)), np.linalg.inv(information) + drift)


def _information(state: MapState, keyframes: Ints, landmarks: Ints, max_range: float) -> Floats:
    """Return the (n, 6, 6) information that each landmark, if it is held still, gives of its keyframe's pose."""
    points = transform(inverse(state.keyframes["pose"][keyframes]), state.tracks["position"][landmarks])
    variances = 2.0 * state.tracks["view_variance"][landmarks] + (_FLEX * max_range) ** 2
    return transposed(jacobians := motion_jacobian(points)) @ jacobians / variances[:, None, None]


class Atlas:
    """The graph at the state's present estimate. Methods raise SmootherError."""

    def __init__(self, state: MapState, max_range: float, further: Ints) -> None:
        """Its nodes are the key poses, and these further keyframes."""
        self._state, self._max_range = state, max_range
        self._nodes = nodes = np.union1d(state.key_keyframes(), further)
        self._graph, self._values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        poses, variances = state.keyframes["pose"], span_variances(state, nodes)
        for node in nodes.tolist():
            self._values.insert(pose_key(node), gtsam.Pose3(poses[node]))
        driven = np.flatnonzero(np.isfinite(variances[:, 0]))
        planar = state.keyframes["planar"][nodes[driven], None]
        sigmas = np.where(planar, step_sigmas(variances[driven], True), step_sigmas(variances[driven], False))
        self._link(Links(nodes[driven], nodes[driven - 1], np.eye(6) * sigmas[:, None] ** 2))
        self._link(shared_landmarks(state, nodes, max_range))
        self._hold_frames()

    def _link(self, links: Links, older_from_newer: Floats | None = None) -> None:
        poses = self._state.keyframes["pose"]
        newer = poses[links.newer] if older_from_newer is None else older_from_newer @ poses[links.newer]
        steps = inverse(poses[links.older]) @ newer
        roots = transposed(np.linalg.cholesky(np.linalg.inv(links.covariances)))
        for one, other, step, root in zip(links.older.tolist(), links.newer.tolist(), steps, roots, strict=True):
            noise = gtsam.noiseModel.Gaussian.SqrtInformation(root, False)
            self._graph.add(gtsam.BetweenFactorPose3(pose_key(one), pose_key(other), gtsam.Pose3(step), noise))

    def _hold_frames(self) -> None:
        """Hold each component of the map by its anchors, or else by its first keyframe."""
        state, poses, anchored = self._state, self._state.keyframes["pose"], self._state.anchored_components()
        for run, start in enumerate(state.run_starts().tolist()):
            held = state.run_components[run] == run and run not in anchored
            self._graph.add(pose_prior(start, poses[start], *((1e-3, 1e-4) if held else (1e3, 1.0))))
        tracks = np.array([track for track in state.anchors if state.tracks["landmark"][track] >= 0], int)
        owners = self._nodes[self._nodes.searchsorted(state.tracks["nearest"][tracks], "right") - 1]
        information = _information(state, owners, state.tracks["landmark"][tracks], self._max_range)
        for node in np.unique(owners).tolist():
            noise = gtsam.noiseModel.Gaussian.Information(information[owners == node].sum(axis=0) + _WEAK)
            self._graph.add(gtsam.PriorFactorPose3(pose_key(node), gtsam.Pose3(poses[node]), noise))

    def covariance(self, keyframe: int) -> Floats:
        """Return the covariance of a node's pose, as a twist in its own frame."""
        with solver_failures():
            return self._marginals.marginalCovariance(pose_key(keyframe))

    @cached_property
    def _marginals(self) -> gtsam.Marginals:
        return gtsam.Marginals(self._graph, self._values)

    def close_loop(self, newer: int, older: int, landmarks: Ints, older_from_newer: Floats) -> Floats:
        """Return every keyframe's pose once this motion has laid one node's landmarks onto the other node's map."""
        information = _information(self._state, np.full(len(landmarks), newer), landmarks, self._max_range)
        covariance = np.linalg.inv(information.sum(axis=0) + _WEAK)
        self._link(Links(np.array([newer]), np.array([older]), covariance[None]), older_from_newer)
        parameters = gtsam.LevenbergMarquardtParams()
        parameters.setlambdaInitial(1e-12)
        parameters.setRelativeErrorTol(1e-2)
        with solver_failures():
            solved = gtsam.LevenbergMarquardtOptimizer(self._graph, self._values, parameters).optimize()
        return self._blended(poses_in(solved))

    def _blended(self, key_poses: Floats) -> Floats:
        """Move each keyframe with the nodes before and after it, by its share of the odometry's noise between them."""
        poses, variances, nodes = self._state.keyframes["pose"], self._state.keyframes["step_variances"], self._nodes
        noise = variances @ [1.0, self._max_range**2]
        before = nodes.searchsorted(np.arange(len(poses)), "right") - 1
        after = np.minimum(before + 1, len(nodes) - 1)
        after = np.where(np.isfinite(noise[nodes[after]]), after, before)
        sums, motions = np.cumsum(np.where(np.isfinite(noise), noise, 0.0)), key_poses @ inverse(poses[nodes])
        shares = (sums - sums[nodes[before]]) / np.maximum(sums[nodes[after]] - sums[nodes[before]], 1e-12)
        return rigid(interpolate(motions[before] @ poses, motions[after] @ poses, np.minimum(shares, 1.0)))
