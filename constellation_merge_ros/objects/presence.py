"""Which objects have gone: those that the robot fails to see from where it saw them before.

Only such places count, since walls and the backs of signs hide an object from others.
"""

from collections.abc import Callable

import numpy as np
from scipy.spatial.distance import cdist

from ..arrays.geometry import inverse, lengths, transform
from ..model.state import MapState
from ..records import Flags, Floats, Ints

_BATCH, _BACKLOG = 16, 400
_NEAR = 0.2
"""Of the sensor's range: how near the robot must be to where it saw an object."""
_VANTAGES = np.linspace(0.1, 0.9, 6)
_LEAST_MISSES = 4
"""An object has gone once so many keyframes have missed it, and half as many as its longest track lasted."""
VISIT = 2.0
"""So one visit without it adds up to this much to its absence."""


def revisiting(state: MapState, reach: float, first: int = 0, margin: float = 0.0) -> Flags:
    """Return which keyframes, from the first on, are held by objects from an earlier visit, to within some travel."""
    tracks, travel, margin = state.tracks, state.keyframes["travel"], max(margin, 0.25 * reach)
    recent = np.flatnonzero(tracks["last"] >= travel.searchsorted(travel[first:].min(initial=np.inf) - reach - margin))
    landmarks = tracks["landmark"][recent]
    apart = travel[tracks["first"][recent]] - travel[tracks["first"][landmarks]]
    again = recent[(landmarks >= 0) & tracks["confirmed"][landmarks] & (apart > 3.0 * reach)]
    begun, ended = (np.sort(travel[tracks[end][again]]) for end in ("first", "last"))
    return begun.searchsorted(travel[first:] + margin) > ended.searchsorted(travel[first:] - margin)


def note_absences(state: MapState, reach: float, in_view: Callable[[Floats, Ints], Flags], ended: bool) -> None:
    """Judge each keyframe once, when it is held and the tracks around it have had time to be merged."""
    keyframes = state.keyframes
    travel, first = keyframes["travel"], max(state.robot_start(), 0 if ended else len(keyframes) - _BACKLOG)
    due = ~keyframes["judged"][first:] & (ended | (travel[first:] < travel[-1] - 2.0 * reach))
    rows = first + np.flatnonzero(due & revisiting(state, reach, first))
    for start in range(0, len(rows) if ended else len(rows) - _BATCH + 1, _BATCH):
        _judge(state, rows[start : start + _BATCH], reach, in_view)


def _judge(state: MapState, rows: Ints, reach: float, in_view: Callable[[Floats, Ints], Flags]) -> None:
    keyframes, tracks, landmark_of = state.keyframes, state.tracks, state.shown_landmarks()
    keyframes["judged"][rows], places, components = True, keyframes["pose"][:, :3, 3], state.components()
    own = np.flatnonzero(
        (landmark_of >= 0) & (cdist(tracks["position"][landmark_of], places[rows]).min(axis=1) < reach)
    )
    if not len(own):
        return
    landmarks, whose = np.unique(landmark_of[own], return_inverse=True)
    first, last = tracks["first"][own], tracks["last"][own]
    vantages = (first[:, None] + _VANTAGES * (last - first)[:, None]).round().astype(int)
    positions = tracks["position"][landmark_of[own]]
    near = cdist(places[vantages.ravel()], places[rows]).reshape(len(own), -1, len(rows)) < _NEAR * reach
    then, now = (transform(inverse(keyframes["pose"][at]), positions[:, None]) for at in (vantages, rows[None]))
    # The field of view is known only where many objects have stood in it, and where this one has.
    leeway = np.minimum(0.5 * _NEAR * reach, lengths(then[:, -1] - then[:, 0]) / 4.0)
    alike = lengths(then[:, :, None] - now[:, None]) < leeway[:, None, None]
    near = (near & (alike | in_view(positions, rows).T[:, None])).any(axis=1)
    expected, seen, longest = np.zeros((len(landmarks), len(rows)), bool), *np.zeros((2, len(landmarks)), int)
    np.logical_or.at(expected, whose, near & (components[first, None] == components[rows]))
    np.maximum.at(seen, whose, np.where(tracks["open"][own], len(places) - 1, last))
    np.maximum.at(longest, whose, last - first + 1)
    expected &= keyframes["travel"][rows] > keyframes["travel"][seen, None] + reach
    tracks["absence"][landmarks] += expected.sum(axis=1) / np.maximum(longest / 2.0, _LEAST_MISSES)


def note_rays(state: MapState, reach: float, label: int, rays: dict[str, np.ndarray]) -> None:
    """A track that never found its depth speaks for the landmarks that it points at: each ray outweighs two misses."""
    tracks, runs = state.tracks, state.keyframes["run"]
    own = (tracks["landmark"] == np.arange(len(tracks))) & (tracks["label"] == label) & (tracks["absence"] < 1.0)
    own[own] = state.run_components[runs[tracks["first"][own]]] == state.run_components[runs[rays["keyframe"][-1]]]
    landmarks = np.flatnonzero(own)
    poses, directions = state.keyframes["pose"][rays["keyframe"]], rays["point"] - rays["origin"]
    arms = transform(inverse(poses), tracks["position"][landmarks, None]) - rays["origin"]
    off = lengths(arms - directions * (lengths(arms) / lengths(directions))[..., None])
    met = landmarks[(off.max(axis=1) < 0.25 * _NEAR * reach) & (lengths(arms).min(axis=1) < reach)]
    tracks["absence"][met] = np.maximum(tracks["absence"][met] - 2.0 * len(poses) / _LEAST_MISSES, -VISIT)


def staying(state: MapState, tracks: Ints) -> Floats:
    """For each of these tracks, return the share of its class among them that was still there on a later visit."""
    labels, landmarks, count = state.tracks["label"][tracks], state.tracks["landmark"][tracks], len(state.labels)
    missing = labels[(state.tracks["absence"][tracks] >= 1.0) & (landmarks == tracks)]
    if not (gone := np.bincount(np.append(missing, state.departed["label"]), minlength=count)).any():
        return np.ones(len(tracks))
    merged = np.unique(landmarks[(landmarks >= 0) & (landmarks != tracks)])
    met = np.bincount(state.tracks["label"][merged], minlength=count) + _LEAST_MISSES
    return (met / (met + gone))[labels]
