"""A cheap bound on the drift between one keyframe and every other.

It adds up the odometry's noise along the shortest path through the map, where a merged landmark is a short cut.
It ignores every other path and most observations, so it errs on the large side.
"""

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import dijkstra

from ..arrays.geometry import lengths
from ..records import Floats, Ints
from .noise import twist_covariance
from .slam_graph import SlamGraph

_TRAVEL, _SHIFT, _TURN, _ARM, _SPREAD = 0, 1, 2, slice(3, 6), 6
"""The columns of the sums along a path: travel, the two variances, and the rotation variance's moments."""


class DriftBound:
    """The shortest paths from a root keyframe. The root can follow the robot, until a merge outdates the paths."""

    def __init__(self, slam: SlamGraph, root: int, track_variances: Floats) -> None:
        count = len(slam.travel)
        self.root, self._origin = root, slam.poses[root, :3, 3].copy()
        (one, other), travel, variances = _edges(slam, track_variances)
        codes, unique = np.unique(_codes(one, other, count), return_index=True)
        weights = variances[:, 0] + variances[:, 1] * (2.0 * slam.max_range) ** 2 + 1e-12
        starts = np.append(0, np.cumsum(np.bincount(codes // count, minlength=count)))
        graph = csr_matrix((weights[unique], codes % count, starts), shape=(count, count))
        self.distances, parents = dijkstra(graph, directed=False, indices=root, return_predecessors=True)
        keyframes = np.arange(count)
        self._parents = above = np.where(parents >= 0, parents, keyframes)
        # The root, and any keyframe that no path reaches, use an edge of zeros that is appended to the others.
        places = np.where(parents >= 0, codes.searchsorted(_codes(keyframes, above, count)), -1)
        used = np.append(unique, len(travel))[places]
        self._steps = np.append(variances, np.zeros((1, 2)), axis=0).take(used, axis=0)
        self._sums = self._terms(slam, np.maximum(keyframes, above), np.append(travel, 0.0)[used], self._steps)
        while (above != (beyond := above[above])).any():  # Each round doubles the length of the paths that are summed.
            self._sums += self._sums.take(above, axis=0)
            above = beyond
        self._sums[~np.isfinite(self.distances), :_TURN] = np.inf

    def _terms(self, slam: SlamGraph, keyframes: Ints, travel: Floats, variances: Floats) -> Floats:
        terms = np.empty((len(keyframes), 7))
        x, y, z = (slam.poses[:, axis, 3][keyframes] - self._origin[axis] for axis in range(3))
        shift, turn = variances.T
        terms.T[:] = travel, shift, turn, turn * x, turn * y, turn * z, turn * (x * x + y * y + z * z)
        return terms

    def follow(self, slam: SlamGraph) -> None:
        """Move the root, which was the newest keyframe, along its run to the one that is newest now."""
        added = np.arange(self.root + 1, len(slam.travel))
        if not len(added):
            return
        terms = self._terms(slam, added, slam.travel[added] - slam.travel[added - 1], slam.step_variances[added])
        remaining = np.cumsum(terms[::-1], axis=0)[::-1]
        self._sums = np.concatenate([self._sums + remaining[0], remaining[1:], np.zeros((1, 7))])
        self._parents = np.concatenate([self._parents[:-1], added, added[-1:]])
        self._steps = np.concatenate([self._steps[:-1], slam.step_variances[added], np.zeros((1, 2))])
        self.distances = np.concatenate([self.distances + len(added), np.arange(len(added))[::-1]])
        self.root = int(added[-1])

    def travel(self, keyframes: Ints) -> Floats:
        """Return the length of the path to each keyframe, m. It is infinite where there is none."""
        return self._sums[keyframes, _TRAVEL]

    def turn_variances(self, keyframes: Ints) -> Floats:
        """Return a bound on the variance of each keyframe's drift in rotation, rad^2."""
        return self._sums[keyframes, _TURN]

    def variances(self, keyframes: Ints, points: Floats) -> Floats:
        """Return a bound, along any axis, on the variance of the drift of points that these keyframes saw, m^2."""
        sums = self._sums.take(keyframes, axis=0).T
        arms = np.subtract(points.T, self._origin[:, None], order="C")
        swept = ((sums[_TURN] * arms - 2.0 * sums[_ARM]) * arms).sum(axis=0) + sums[_SPREAD]
        return sums[_SHIFT] + np.maximum(swept, 0.0)

    def covariance(self, slam: SlamGraph, one: int, other: int, centre: Floats) -> Floats:
        """Return the (6, 6) covariance of the drift between two keyframes: a twist about `centre`, rotation first."""
        first = self.way(one, set())
        second = self.way(other, set(first))
        keyframes = np.array(first[: first.index(second[-1])] + second[:-1], int)
        return self.covariances_along(slam, keyframes, centre).sum(axis=0)

    def covariances_along(self, slam: SlamGraph, keyframes: Ints, centres: Floats) -> Floats:
        """Return the (n, 6, 6) covariance of each keyframe's step towards the root, as a twist about its centre."""
        places = slam.poses[np.maximum(keyframes, self._parents[keyframes]), :3, 3]
        return twist_covariance(self._steps[keyframes], places - centres, slam.planar)

    def way(self, keyframe: int, until: set[int]) -> list[int]:
        """Return the keyframes from this one towards the root, up to the first that is in `until`."""
        way, parents = [keyframe], self._parents.data
        while keyframe not in until and (parent := parents[keyframe]) != keyframe:
            way.append(keyframe := parent)
        return way


def _codes(one: Ints, other: Ints, count: int) -> Ints:
    """Return one number for each pair of keyframes, the same in either order."""
    return np.minimum(one, other) * count + np.maximum(one, other)


def _edges(slam: SlamGraph, track_variances: Floats) -> tuple[Ints, Floats, Floats]:
    """Return the (2, n) keyframes, the travel and the variances of each step of odometry, short cut and link."""
    steps = np.flatnonzero(np.isfinite(slam.step_variances[:, 0]))
    travel = np.minimum(slam.travel[steps] - slam.travel[steps - 1], 10.0 * slam.max_range)
    tracks = np.flatnonzero((slam.landmark_of >= 0) & (slam.landmark_of != np.arange(len(slam.landmark_of))))
    gaps = slam.travel[slam.first[tracks]] - slam.travel[slam.last[slam.landmark_of[tracks]]]
    tracks = tracks[gaps > 0.5 * slam.max_range]  # Tracks of a single pass make no short cut.
    tracks = tracks[np.argsort(slam.nearest[tracks], kind="stable")]
    oldest = slam.landmark_of[tracks]
    shift = track_variances[tracks] + track_variances[oldest] + 2.0 * slam.view_variances[oldest]
    cut_variances = np.column_stack([shift, _held_turns(slam, tracks, shift)])
    return (
        np.concatenate([[steps - 1, steps], slam.nearest[np.stack([tracks, oldest])], slam.links.T], axis=1),
        np.concatenate([travel, np.zeros(len(tracks) + len(slam.links))]),
        np.concatenate([slam.step_variances.take(steps, axis=0), cut_variances, slam.link_variances]),
    )


def _held_turns(slam: SlamGraph, tracks: Ints, shift: Floats) -> Floats:
    """Return the rotation's variance across each merged track's short cut. It takes two points to fix a rotation."""
    turned = np.cumsum(np.minimum(slam.step_variances[:, 1], 1.0))
    oldest = slam.landmark_of[tracks]
    now, points = turned[slam.nearest[tracks]], slam.positions.take(oldest, axis=0)
    held = np.abs(now - turned[slam.nearest[oldest]])
    for offset in (1, 2, 3):
        one, other = slice(offset, None), slice(None, -offset)
        base = np.maximum(lengths(points[one] - points[other]), 1e-6)
        pair = (shift[one] + shift[other]) / base**2 + 2.0 * (now[one] - now[other])
        held[other] = np.minimum(held[other], pair)
        held[one] = np.minimum(held[one], pair)
    return held
