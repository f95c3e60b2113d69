"""The joint covariance of a few landmarks and poses, from the part of the graph around them.

Recovering it from the smoother costs time in proportion to the length of the loop. Here the keyframes around each
sighting are solved together, with every landmark that they saw, and the long ways between those places enter as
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
    """Of n landmarks, the rotations of m keyframes and the drift bound's root: (3n + 3m + 6) square, on the map's axes.

    The keyframes nearest to the `anchors` are solved, and the start of their longest stretch is held still.
    Some anchor saw each landmark.
    """
    keyframes = _around(slam, drift, np.unique([*anchors, *turned, drift.root]))
    stretches = np.cumsum((np.diff(keyframes, prepend=-2) > 1) | ~np.isfinite(slam.step_variances[keyframes, 0]))
    graph = LinearGraph(slam, keyframes, keyframes[stretches.searchsorted(np.bincount(stretches).argmax())])
    _tie_stretches(slam, drift, graph, keyframes, stretches)
    parts = (
        graph.point_columns(landmarks),
        graph.pose_columns(turned)[:, :3],
        graph.pose_columns(np.array([drift.root])),
    )
    columns, places = np.unique(np.concatenate([part.ravel() for part in parts]), return_inverse=True)
    return graph.covariance(columns)[np.ix_(places, places)]


def _around(slam: SlamGraph, drift: DriftBound, anchors: Ints) -> Ints:
    offsets = np.arange(-_MAX_KEYFRAMES // 2, _MAX_KEYFRAMES // 2)
    near = (offsets[np.argsort(np.abs(offsets), kind="stable"), None] + anchors).ravel().clip(0, len(slam.travel) - 1)
    near = near[np.isfinite(drift.distances[near])]
    return np.sort(near[np.sort(np.unique(near, return_index=True)[1])[: max(_MAX_KEYFRAMES, len(anchors))]])


def _tie_stretches(slam: SlamGraph, drift: DriftBound, graph: LinearGraph, keyframes: Ints, stretches: Ints) -> None:
    """Join each unbroken stretch of the keyframes to the next on its way to the root."""
    for stretch in set(stretches.tolist()) - {stretches[np.searchsorted(keyframes, drift.root)]}:
        inside = keyframes[stretches == stretch]
        start = int(inside[drift.distances[inside].argmin()])
        way = np.array(drift.way(start, set(keyframes[stretches != stretch].tolist())))
        centre, leaps = slam.poses[way[-1], :3, 3], np.diff(way)
        steps = np.maximum(way[1:], way[:-1])[np.abs(leaps) == 1]
        effects = graph.bias_effects(steps) * leaps[np.abs(leaps) == 1, None, None]
        effects[:, 3:] = motion_jacobian(centre - slam.poses[steps, :3, 3]) @ effects
        # A short cut may run through landmarks that are solved here too. It weighs less, lest they count twice.
        doubt = 4.0 if len(steps) < len(leaps) else 1.0
        graph.tie(start, way[-1], doubt * drift.covariance_along(slam, way[:-1], centre), effects.sum(axis=0))
