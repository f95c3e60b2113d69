"""The joint covariance of a few landmarks, from the part of the graph around them.

Recovering it from the smoother costs time in proportion to the length of the loop. Here the keyframes around each
sighting are solved together, with every landmark that they saw, and the long ways between those places enter as
the drift bound. What is left out could only have made the covariance smaller.

Each pose's error is a twist on the map's axes about one centre. Odometry is then the difference of two twists.
"""

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.sparse import bsr_matrix

from ..arrays.geometry import EYE, motion_jacobian, rotated, transposed
from ..records import Floats, Ints
from .drift import DriftBound
from .noise import twist_covariance
from .slam_graph import SlamGraph

_MAX_KEYFRAMES = 64
_AROUND = 0.5
"""The travel taken in before and after each sighting, as a share of the sensor's range."""


def joint_covariance(slam: SlamGraph, drift: DriftBound, landmarks: Ints, tracks: Ints) -> Floats:
    """The (3n, 3n) covariance of distinct landmarks on the map's axes, with the drift bound's root held still.

    Each landmark has at least one of `tracks`, whose surroundings are solved.
    """
    keyframes, stretches = _surroundings(slam, tracks, drift.root)
    centre, count = slam.poses[drift.root, :3, 3], len(keyframes)
    poses = np.zeros((count, count, 6, 6))
    seen_from, seen, sensed = slam.backend.observations_from(keyframes)
    frames, (points, columns) = np.searchsorted(keyframes, seen_from), np.unique(seen, return_inverse=True)
    sees = np.zeros((stretches[-1] + 1, len(points)), bool)
    sees[stretches[frames], columns] = True
    one, other, noise = _motions(slam, drift, keyframes, stretches, (sees & (sees.sum(axis=0) > 1)).sum(axis=1))
    weights = np.linalg.inv(noise)
    for left, right, sign in ((one, one, 1), (other, other, 1), (one, other, -1), (other, one, -1)):
        np.add.at(poses, (left, right), sign * weights)

    weights = np.linalg.inv(rotated(slam.poses[seen_from, :3, :3], sensed))
    own_covariances = np.linalg.inv(_sums(columns, weights, len(points)))
    roots = np.linalg.cholesky(own_covariances)
    jacobians = motion_jacobian(slam.positions[seen] - centre)
    pulls = weights @ jacobians
    poses[np.arange(count), np.arange(count)] += _sums(frames, transposed(jacobians) @ pulls, count)

    # The points are eliminated. Each is seen from a few poses, so its whitened coupling to them is sparse.
    order = np.argsort(columns, kind="stable")
    starts = np.searchsorted(columns[order], np.arange(len(points) + 1))
    blocks = (transposed(roots)[columns] @ pulls)[order]
    coupling = bsr_matrix((blocks, frames[order], starts), shape=(3 * len(points), 6 * count))
    reduced = poses.transpose(0, 2, 1, 3).reshape(6 * count, -1) - (coupling.T @ coupling).toarray()
    wanted = np.searchsorted(points, landmarks)
    follows = (roots[wanted] @ coupling.toarray().reshape(len(points), 3, -1)[wanted]).reshape(-1, 6 * count)
    held = 6 * int(np.searchsorted(keyframes, drift.root)) + np.arange(6)
    reduced[held], reduced[:, held], follows[:, held] = 0.0, 0.0, 0.0
    reduced[held, held] = 1.0

    root = cholesky(reduced.T, lower=True, overwrite_a=True, check_finite=False)
    spread = solve_triangular(root, follows.T, lower=True, overwrite_b=True, check_finite=False)
    joint = spread.T @ spread
    each = np.arange(len(wanted))
    joint.reshape(len(wanted), 3, len(wanted), 3)[each, :, each] += own_covariances[wanted]
    return joint


def _sums(groups: Ints, matrices: Floats, count: int) -> Floats:
    size = matrices[0].size
    entries = (groups[:, None] * size + np.arange(size)).ravel()
    return np.bincount(entries, matrices.ravel(), count * size).astype(float).reshape(count, *matrices.shape[1:])


def _surroundings(slam: SlamGraph, tracks: Ints, root: int) -> tuple[Ints, Ints]:
    """The keyframes to solve, thinned out where they are many, and the unbroken stretch that each lies in."""
    margin = _AROUND * slam.max_range
    lows = np.searchsorted(slam.travel, slam.travel[np.append(slam.first[tracks], root)] - margin, "left")
    highs = np.searchsorted(slam.travel, slam.travel[np.append(slam.last[tracks], root)] + margin, "right")
    around = np.unique(np.concatenate([np.arange(low, high) for low, high in set(zip(lows, highs, strict=True))]))
    breaks = (np.diff(around, prepend=-2) > 1) | ~np.isfinite(slam.step_variances[around, 0])
    kept = np.isin(around, [root, *slam.nearest[tracks]])
    kept[:: -(-len(around) // _MAX_KEYFRAMES)] = True
    return around[kept], np.cumsum(breaks)[kept]


def _motions(
    slam: SlamGraph, drift: DriftBound, keyframes: Ints, stretches: Ints, shared: Ints
) -> tuple[Ints, Ints, Floats]:
    """Pairs of rows of `keyframes` and the covariance of the motion between them.

    `shared` counts each stretch's landmarks that another sees too. The way from such a stretch may run through
    those very landmarks, so it is all but ignored, lest they count twice.
    """
    centre = slam.poses[drift.root, :3, 3]
    later = np.flatnonzero(stretches[1:] == stretches[:-1]) + 1
    counts = keyframes[later] - keyframes[later - 1]
    starts = np.cumsum(counts) - counts
    steps = np.arange(counts.sum()) + np.repeat(keyframes[later - 1] + 1 - starts, counts)
    each = twist_covariance(slam.step_variances[steps], slam.poses[steps, :3, 3] - centre, slam.planar)
    one, other, noise = (later - 1).tolist(), later.tolist(), list(np.add.reduceat(each, starts)) if len(later) else []
    rows = {keyframe: row for row, keyframe in enumerate(keyframes.tolist())}
    for stretch in set(stretches.tolist()) - {stretches[rows[drift.root]]}:
        inside = keyframes[stretches == stretch]
        start = int(inside[drift.distances[inside].argmin()])
        way = drift.way(start, set(keyframes[stretches != stretch].tolist()))
        one.append(rows[start])
        other.append(rows[way[-1]])
        noise.append(drift.covariance_along(slam, np.array(way[:-1]), centre) * 10.0 ** min(shared[stretch], 3))
    floor = np.kron(np.diag([1e-10, 1e-7]), EYE)
    return np.array(one, int), np.array(other, int), np.reshape(noise, (-1, 6, 6)) + floor
