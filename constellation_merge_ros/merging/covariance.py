"""The joint covariance of a few landmarks and poses, from the part of the graph around them.

Recovering it from the smoother costs time in proportion to the length of the loop. Here the keyframes around each
sighting are solved together, with every landmark that they saw, and the long paths between those places enter as
the drift bound. What is left out could only have made the covariance smaller.
"""

import numpy as np

from ..arrays.geometry import motion_jacobian
from ..records import Floats, Ints
from .drift import DriftBound
from .linearization import LinearGraph
from .slam_graph import SlamGraph

_MAX_KEYFRAMES = 80


def joint_covariance(slam: SlamGraph, drift: DriftBound, landmarks: Ints, turned: Ints, anchors: Ints) -> Floats:
    """Return the joint covariance of n landmarks, the rotations of m keyframes, and the drift bound's root pose.

    It is (3n + 3m + 6) square, on the map's axes. The keyframes nearest to the `anchors` are solved, and the start of
    their longest stretch is held still. Each landmark must have been seen from one of the anchors.
    """
    keyframes = _around(slam, drift, np.unique([*anchors, *turned, drift.root]))
    stretches = np.cumsum((np.diff(keyframes, prepend=-2) > 1) | ~np.isfinite(slam.step_variances[keyframes, 0]))
    graph = LinearGraph(slam, keyframes, keyframes[stretches.searchsorted(np.bincount(stretches).argmax())])
    _link_stretches(slam, drift, graph, keyframes, stretches)
    parts = graph.point_blocks(landmarks), graph.pose_blocks(turned)[:, 0], graph.pose_blocks(np.array([drift.root]))
    blocks, places = np.unique(np.concatenate(parts, axis=None), return_inverse=True)
    places = (3 * places[:, None] + np.arange(3)).ravel()
    return graph.covariance(blocks).take(places, axis=0).take(places, axis=1)


def _around(slam: SlamGraph, drift: DriftBound, anchors: Ints) -> Ints:
    offsets = np.arange(-_MAX_KEYFRAMES // 2, _MAX_KEYFRAMES // 2)
    near = (offsets[np.argsort(np.abs(offsets), kind="stable"), None] + anchors).ravel().clip(0, len(slam.travel) - 1)
    near = near[np.isfinite(drift.distances[near])]
    return np.sort(near[np.sort(np.unique(near, return_index=True)[1])[: max(_MAX_KEYFRAMES, len(anchors))]])


def _link_stretches(slam: SlamGraph, drift: DriftBound, graph: LinearGraph, keyframes: Ints, stretches: Ints) -> None:
    """Link each unbroken stretch of the keyframes to the next one on its path to the root."""
    ways = []
    for stretch in set(stretches.tolist()) - {stretches[np.searchsorted(keyframes, drift.root)]}:
        inside = keyframes[stretches == stretch]
        start = int(inside[drift.distances[inside].argmin()])
        ways.append(drift.way(start, set(keyframes[stretches != stretch].tolist())))
    if not ways:
        return
    starts, ends, counts = np.array([(way[0], way[-1], len(way) - 1) for way in ways]).T
    before, after = (np.array([one for way in ways for one in way[part]], int) for part in (slice(-1), slice(1, None)))
    whose, steps, leaps = np.repeat(np.arange(len(ways)), counts), np.maximum(before, after), after - before
    centres, driven = slam.poses[ends[whose], :3, 3], np.abs(leaps) == 1
    effects = graph.bias_effects(steps) * (leaps * driven)[:, None, None]
    effects[:, 3:] = motion_jacobian(centres - slam.poses[steps, :3, 3]) @ effects
    members = (np.arange(len(ways))[:, None] == whose).astype(float)
    # A short cut may run through landmarks that are solved here too. It weighs less, so they do not count twice.
    doubts = np.where(members @ ~driven, 4.0, 1.0)[:, None]
    noise = (doubts * members) @ drift.covariances_along(slam, before, centres).reshape(-1, 36)
    graph.link(starts, ends, noise.reshape(-1, 6, 6), (members @ effects.reshape(-1, 36)).reshape(-1, 6, 6))
