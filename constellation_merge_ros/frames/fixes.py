"""Lays the map into another localiser's frame, from the poses that it gave: its fixes.

The localiser never says what a jump means for the poses that it gave before, so the map's own estimate decides. A jump
well towards that estimate corrects a drift, and the fixes that had drifted are left out. Any other has moved the frame.
"""

import numpy as np
from scipy.spatial import KDTree

from ..arrays.geometry import assemble, inverse, transposed
from ..model.state import MapState
from ..records import Floats, Ints
from .carrying import carried

_LEVER = 0.25
"""A fix's turn counts as the shift that it causes at this share of the sensor's range."""
_SAME_FRAME = 0.02
"""Two pieces of path had one frame if they agree to within this share of the sensor's range."""


def gap(one: Floats, other: Floats, reach: float) -> Floats:
    """Return how far two poses lie apart, m, with their turn counted in."""
    return np.linalg.norm((one - other)[..., :3, :] * [*[_LEVER * reach / np.sqrt(2.0)] * 3, 1.0], axis=(-2, -1))


def in_their_frame(state: MapState, poses: Floats, reach: float) -> Floats:
    """Return the keyframes' poses in the frame that the localiser has now."""
    fixes = state.fixes
    if not len(fixes):
        return poses
    keyframes = state.keyframes.rows(fixes["keyframe"])
    own, theirs = poses[keyframes], fixes["pose"].copy()
    runs, travel = state.keyframes["run"][keyframes], state.keyframes["travel"][keyframes]
    starts = np.flatnonzero((np.diff(fixes["piece"], prepend=-1) != 0) | (np.diff(runs, prepend=-1) != 0))
    components, kept = state.run_components[runs], np.ones(len(fixes), bool)
    # From the latest piece backwards, so that each is compared with fixes that are up to date.
    for start, end in zip(starts[-2::-1].tolist(), starts[:0:-1].tolist(), strict=True):
        later = end + np.flatnonzero((components[end:] == components[start]) & kept[end:])
        expected = theirs[start] @ inverse(own[start]) @ own[[end - 1, end]]
        before, after = gap(fixes["pose"][[end - 1, end]], expected, reach)
        if runs[end - 1] == runs[end] and 2.0 * after < before:
            kept[start + 1 : end] = False
            theirs[start] = theirs[end] @ inverse(fixes["pose"][end]) @ theirs[start]
        elif len(later):
            theirs[start:end] = _frame_motion(own, theirs, np.arange(start, end), later, reach) @ theirs[start:end]
    own, theirs, travel, keyframes = own[kept], theirs[kept], travel[kept], keyframes[kept]
    motions = _fitted(
        own, theirs, travel.searchsorted(travel - reach), travel.searchsorted(travel + reach, "right"), reach
    )
    latest = np.append(np.diff(keyframes) > 0, True)
    return carried(state, poses, keyframes[latest], motions[latest])


def _frame_motion(own: Floats, theirs: Floats, earlier: Ints, later: Ints, reach: float) -> Floats:
    """Return how the frame has moved from some fixes to later ones, judged on the ground that both cover."""
    motions = []
    for rows, others in ((earlier, later), (later, earlier)):
        distances = KDTree(own[others, :3, 3]).query(own[rows, :3, 3])[0]
        rows = rows[distances <= distances.min() + reach / 2.0]
        motions.append(_fitted(own[rows], theirs[rows], np.array([0]), np.array([len(rows)]), reach)[0])
    same = gap(motions[0] @ own[earlier], motions[1] @ own[earlier], reach).max() < _SAME_FRAME * reach
    return np.eye(4) if same else motions[1] @ inverse(motions[0])


def _fitted(own: Floats, theirs: Floats, low: Ints, high: Ints, reach: float) -> Floats:
    """Return, for each of these ranges of fixes, the motion that best lays the map's own poses onto theirs."""

    def mean(values: Floats) -> Floats:
        sums = np.cumsum(np.concatenate([values[:1] * 0.0, values]), axis=0)
        return ((sums[high] - sums[low]).T / (high - low)).T

    a, b = own[:, :3, 3] - own[0, :3, 3], theirs[:, :3, 3] - theirs[0, :3, 3]
    axes = (_LEVER * reach) ** 2 * theirs[:, :3, :3] @ transposed(own[:, :3, :3])
    left, _, right = np.linalg.svd(mean(b[:, :, None] * a[:, None] + axes) - mean(b)[:, :, None] * mean(a)[:, None])
    left[:, :, 2] *= np.sign(np.linalg.det(left @ right))[:, None]
    rotations = left @ right
    return assemble(rotations, theirs[0, :3, 3] + mean(b) - (rotations @ (own[0, :3, 3] + mean(a))[..., None])[..., 0])
