"""Keeps what forgotten visits have said of the map, in the measurements that stay.

Without those visits the optimum would move. Each measurement is shifted by what that move would change in it, so
the optimum stays, and so does every residual. No weight is raised: the map is better than it claims, never worse.
"""

import numpy as np

from ..arrays.geometry import inverse, transform, turn_vectors
from ..backend.factors import SmootherError
from ..backend.smoother import Smoother
from ..model.state import MapState
from ..records import Floats


def fold(state: MapState, max_range: float) -> None:
    """For a pruned state whose estimates are still those of the whole. Raises SmootherError or LinAlgError."""

    def solve(careful: bool) -> tuple[Floats, Floats]:
        smoother = Smoother(state, max_range, careful=careful)
        poses, positions = state.keyframes["pose"].copy(), state.tracks["position"].copy()
        smoother.update()
        smoother.read(poses, positions)
        return poses, positions

    try:
        estimate = solve(careful=False)
    except SmootherError:
        estimate = solve(careful=True)
    _shift_measurements(state, *estimate)


def _shift_measurements(state: MapState, poses: Floats, positions: Floats) -> None:
    """From these estimates to the state's own."""
    observations, own_poses = state.observations, state.keyframes["pose"]
    landmarks = state.tracks["landmark"][observations["track"]]
    rows = np.flatnonzero(landmarks >= 0)
    keyframes, landmarks = observations["keyframe"][rows], landmarks[rows]
    wanted = transform(inverse(own_poses)[keyframes], state.tracks["position"][landmarks])
    observations["point"][rows] += wanted - transform(inverse(poses)[keyframes], positions[landmarks])
    steps, folded = state.keyframes["step"][1:], state.folded(np.arange(1, len(poses)))
    changed = folded @ inverse(poses[1:]) @ poses[:-1] @ inverse(own_poses[:-1]) @ own_poses[1:]
    state.keyframes["folded"][1:] = np.hstack([turn_vectors(changed[:, :3, :3]), changed[:, :3, 3]])
    steps[:] = steps @ inverse(folded) @ state.folded(np.arange(1, len(poses)))
