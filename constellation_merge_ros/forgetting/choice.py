"""Chooses the keyframes that the map can spare.

A place keeps its first visit, which holds the map's frame still, and its latest ones, which show the world as it is.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from ..model.state import MapState
from ..objects.presence import VISIT
from ..records import Flags, Floats, Ints

_PLACE = 0.25
"""The radius of a place, as a share of the sensor's range. A turn by a radian leaves it too."""
_FIRST, _LATEST = 1.0, 3.0
"""The travel through a place that is kept from the beginning and from the end, in radii. One pass is up to 2."""
_SIGHTED = 4.0
"""The latest travel with each landmark in view is kept too: this much, in radii."""
_LONG_GONE = 3.0 * VISIT
"""The absence at which an object is no longer expected back."""
_WORTH_SHARE, _WORTH_KEYFRAMES = 1.0 / 3.0, 200
"""Forgetting costs a solve of the whole map, so it waits until it removes this much."""


@dataclass(frozen=True)
class Choice:
    """What stays, by the rows that the state has before it is pruned."""

    keyframes: Flags
    observations: Flags
    tracks: Flags
    hosts: Ints
    """For each keyframe, one nearby that stays: itself, if it does."""
    departing: Ints
    """Landmarks whose objects have long gone. Nothing of them stays."""


def choose(state: MapState, reach: float, before: int) -> Choice | None:
    """Choose what stays. Only keyframes earlier than `before` may go. Return None while too few would."""
    travel, radius = state.keyframes["travel"], _PLACE * reach
    enough = max(_WORTH_SHARE * len(travel), _WORTH_KEYFRAMES)
    if before < enough:
        return None
    tracks, landmarks = state.tracks, state.tracks["landmark"]
    departing = np.setdiff1d(
        np.flatnonzero(state.gone() & (tracks["absence"] >= _LONG_GONE)), landmarks[tracks["open"]]
    )
    leaving = np.isin(landmarks, departing)
    needed = np.arange(len(travel)) >= before
    needed[_latest_sightings(state, ((state.shown_landmarks() >= 0) | tracks["open"]) & ~leaving, radius)] = True
    if (~needed).sum() < enough:
        return None
    poses = state.keyframes["pose"]
    places = np.column_stack([poses[:, :3, 3] / radius, poses[:, :3, 0], 1e6 * state.components()])
    earlier, later = _other_travel(places, travel / radius)
    kept = _with_margins(needed | (earlier < _FIRST) | (later < _LATEST), travel, radius, reach)
    if (~kept).sum() < enough:
        return None
    hosts, lasting = np.arange(len(travel)), np.flatnonzero(earlier < _FIRST)
    hosts[~kept] = lasting[KDTree(places[lasting]).query(places[~kept])[1]]
    owners = state.observations["track"]
    observations = kept[state.observations["keyframe"]] & ~leaving[owners]
    return Choice(kept, observations, np.bincount(owners[observations], minlength=len(tracks)) > 0, hosts, departing)


def _latest_sightings(state: MapState, wanted: Flags, radius: float) -> Ints:
    """Return the keyframes that last saw these tracks' landmarks. An open track counts apart: it may be dropped."""
    rows = np.flatnonzero(wanted[state.observations["track"]])
    tracks, keyframes = state.observations["track"][rows], state.observations["keyframe"][rows]
    groups = np.where(state.tracks["open"][tracks], -1 - tracks, state.tracks["landmark"][tracks])
    order = np.lexsort((keyframes, groups))
    groups, keyframes = groups[order], keyframes[order]
    steps = np.minimum(np.abs(np.diff(state.keyframes["travel"][keyframes], prepend=0.0)) / radius, 1.0)
    return keyframes[_sums_around(groups, steps)[1] < _SIGHTED]


def _other_travel(places: Floats, travel: Floats) -> tuple[Floats, Floats]:
    """Return the travel through each keyframe's place before its own pass, and after it. All is in radii."""
    steps = np.minimum(np.diff(travel, prepend=travel[0]), 1.0)
    # Only the ends of each cell's travel can matter, which bounds the pairs however often a place was visited.
    cells = np.unique(np.floor(2.0 * places), axis=0, return_inverse=True)[1].ravel()
    order = np.argsort(cells, kind="stable")
    before, after = _sums_around(cells[order], steps[order])
    ends = order[(before < _FIRST) | (after < _LATEST)]
    pairs = KDTree(places).sparse_distance_matrix(KDTree(places[ends]), 1.0, output_type="ndarray")
    own, others = pairs["i"], ends[pairs["j"]]
    apart = travel[others] - travel[own]
    earlier, later = (np.bincount(own, steps[others] * side, len(travel)) for side in (apart < -2.0, apart > 2.0))
    return earlier.astype(float), later.astype(float)


def _sums_around(groups: Ints, amounts: Floats) -> tuple[Floats, Floats]:
    """Return the sums of what comes before each amount in its group, and after it. The groups are sorted."""
    sums = np.append(0.0, np.cumsum(amounts))
    return sums[:-1] - sums[groups.searchsorted(groups)], sums[groups.searchsorted(groups, "right")] - sums[1:]


def _with_margins(needed: Flags, travel: Floats, margin: float, least_gap: float) -> Flags:
    """Flag the needed keyframes, a margin to each side so that landmarks constrain them, and any short gap."""
    marks = travel[needed]
    behind = marks[np.maximum(marks.searchsorted(travel, "right") - 1, 0)]
    ahead = marks[np.minimum(marks.searchsorted(travel), len(marks) - 1)]
    return (travel - behind <= margin) | (ahead - travel <= margin) | (ahead - behind < least_gap + 2.0 * margin)
