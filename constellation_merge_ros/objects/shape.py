"""Each landmark's extent and heading, from all the views of it."""

from itertools import chain

import numpy as np

from ..arrays.geometry import lengths, transform
from ..model.state import MapState
from ..records import Floats, Ints
from ..sensors.models import by_model

_VIEWS = 60
"""A shape is fitted to at most this many observations, spread evenly over all."""
_HEIGHT_SIGMA = 0.15
"""The least sigma of a log height within a class."""
_SIZE_SIGMAS, _SIZE_PRIOR = (0.1, 0.3), 3.0
"""Of the change in an object's log size: the least sigma, a first guess, and for how many merges that guess counts."""


def shapes(state: MapState, landmarks: Ints) -> tuple[Floats, Floats]:
    """Return the (n, 3) extents of landmarks along their own axes, and their headings, which are NaN where unknown.

    One whose observations hold no size, as in a map of an earlier format, has the mean size of its tracks.
    """
    tracks, observations = state.tracks, state.observations
    sizes, headings, groups = np.zeros((len(landmarks), 3)), np.full(len(landmarks), np.nan), []
    for size, landmark in zip(sizes, landmarks.tolist(), strict=True):
        own = state.tracks_of(landmark)
        size[:] = tracks["detections"][own] @ tracks["size"][own] / max(tracks["detections"][own].sum(), 1)
        seen = [row for track in own for row in state.rows_of[track]] if size.any() else []
        groups.append(seen[:: -(-len(seen) // _VIEWS) or 1])
    rows, whose = np.array(list(chain(*groups)), int), np.repeat(np.arange(len(groups)), list(map(len, groups)))
    rows, whose = rows[sized := observations["size"][rows].any(axis=1)], whose[sized]
    scans = state.scans.rows(observations["scan"][rows])
    map_from_base = state.keyframes["pose"][observations["keyframe"][rows]] @ state.scans["keyframe_from_base"][scans]
    map_from_sensor = map_from_base @ state.scans["base_from_sensor"][scans]
    arms = tracks["position"][landmarks[whose]] - map_from_sensor[:, :3, 3]
    # The first model has the last word, since a 3D box says more than any number of outlines.
    for model, places in reversed(list(by_model(state.scans["model"][scans]))):
        some, numbers = np.unique(whose[places], return_inverse=True)
        boxes, orientations = observations["size"][rows[places]], observations["orientation"][rows[places]]
        axes = map_from_sensor[places, :3, :3]
        sizes[some], headings[some] = model.shapes(boxes, orientations, axes, arms[places], numbers)
    return sizes, headings


def size_costs(state: MapState, newer: Ints, older: Ints) -> Floats:
    """Return the (n, m) chi-squares of these tracks' differences in size, if they are of one object; 0 where unknown.

    How much a class's size varies from one sighting to the next is learnt from the latest merges.
    """
    tracks, recent = state.tracks, np.arange(len(state.tracks))[-500:]
    recent = recent[(tracks["landmark"][recent] >= 0) & (tracks["landmark"][recent] != recent)]
    changes = _log_sizes(state, recent) - _log_sizes(state, tracks["landmark"][recent])
    labels, changes = tracks["label"][recent][np.isfinite(changes)], changes[np.isfinite(changes)]
    squares, counts = (np.bincount(labels, weights, len(state.labels)) for weights in (changes**2, None))
    variances = _SIZE_SIGMAS[0] ** 2 + (squares + _SIZE_PRIOR * _SIZE_SIGMAS[1] ** 2) / (counts + _SIZE_PRIOR)
    differences = np.nan_to_num(_log_sizes(state, newer)[:, None] - _log_sizes(state, older))
    return differences**2 / variances[tracks["label"][newer], None]


def _log_sizes(state: MapState, tracks: Ints) -> Floats:
    diagonals = lengths(state.tracks["size"][tracks])
    return np.log(np.where(diagonals > 0.0, diagonals, np.nan))


class ClassHeights:
    """How tall each class looks, learnt from its latest landmarks. It gives a 2D box a rough depth at first sight."""

    def __init__(self, state: MapState) -> None:
        self._state, self._learnt_at = state, (-1, -1)
        self._known: Floats = np.zeros((0, 2))

    def of(self, labels: Ints) -> Floats:
        """Return (n, 2) the mean of each class's log height and its sigma, which is infinite where nothing is known."""
        state = self._state
        stage = len(state.observations).bit_length() + len(state.tracks) // 4, len(state.labels)
        if self._learnt_at != stage:
            self._learnt_at, self._known = stage, self._learn()
        return self._known[labels]

    def _learn(self) -> Floats:
        state, tracks, observations = self._state, self._state.tracks, self._state.observations
        rows = np.arange(len(observations))[-2000:]
        landmarks = state.shown_landmarks()[observations["track"][rows]]
        boxed = (landmarks >= 0) & ~state.calibrated["ranged"][rows] & (observations["size"][rows, 1] > 0.0)
        rows, (landmarks, whose) = rows[boxed], np.unique(landmarks[boxed], return_inverse=True)
        origins = transform(state.keyframes["pose"][observations["keyframe"][rows]], state.calibrated["origin"][rows])
        heights = np.log(observations["size"][rows, 1] * lengths(tracks["position"][landmarks[whose]] - origins) + 1e-9)
        heights, labels = np.bincount(whose, heights) / np.bincount(whose), tracks["label"][landmarks]
        known = np.tile([0.0, np.inf], (len(state.labels), 1))
        for label in np.flatnonzero(np.bincount(labels) >= 3).tolist():
            own = heights[labels == label]
            spread = 1.5 * np.median(np.abs(own - np.median(own)))
            known[label] = np.median(own), np.sqrt(spread**2 + _HEIGHT_SIGMA**2 + 0.25 / len(own))
        return known
