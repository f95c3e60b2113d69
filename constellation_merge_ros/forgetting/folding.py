"""Keeps the effect of forgotten visits on the map, as offsets on the measurements that stay.

Without those visits the optimum would move. Each offset is what that move would change in its measurement, so
the optimum stays, and so does every residual. No weight is raised: the map is better than it claims, never worse.
"""

import numpy as np

from ..arrays.geometry import inverse, rigid, transform
from ..arrays.solver import SmootherError
from ..backend.smoother import Smoother
from ..model.state import MapState
from ..records import Floats


def fold(state: MapState, max_range: float) -> None:
    """Add the offsets to a pruned state whose estimates are unchanged. Raises SmootherError or LinAlgError."""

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
    _add_offsets(state, *estimate)


def _add_offsets(state: MapState, poses: Floats, positions: Floats) -> None:
    """Add the offsets that move the optimum from these estimates to the state's own."""
    observations, own_poses = state.observations, state.keyframes["pose"]
    landmarks = state.tracks["landmark"][observations["track"]]
    rows = np.flatnonzero(landmarks >= 0)
    keyframes, landmarks = observations["keyframe"][rows], landmarks[rows]
    wanted = transform(inverse(own_poses)[keyframes], state.tracks["position"][landmarks])
    observations["folded"][rows] += wanted - transform(inverse(poses)[keyframes], positions[landmarks])
    folded = state.keyframes["folded"][1:]
    folded[:] = rigid(folded @ inverse(poses[1:]) @ poses[:-1] @ inverse(own_poses[:-1]) @ own_poses[1:])
    state.derive(np.arange(len(poses)), rows)
