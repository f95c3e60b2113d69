"""Bends the map when merges are put in force or taken back."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..arrays.geometry import inverse, lengths
from ..merging.consistency import procrustes
from ..model.state import MapState, Merge
from ..records import Flags, Floats, Ints
from .atlas import Atlas
from .estimator import Estimator
from .smoother import RELINEARIZE_SHIFT

_LONG_GAP = 15.0
"""In thresholds of relinearisation: the gap that one linear step will not close."""


def far_apart(state: MapState, reach: float, pairs: Ints) -> Flags:
    """Flag the pairs of landmarks that cannot be merged at the present linearisation."""
    return _gaps(state, pairs) > 3.0 * (RELINEARIZE_SHIFT * reach + np.sqrt(state.tracks["view_variance"][pairs[:, 0]]))


def are_far_apart(estimator: Estimator, pairs: Ints) -> bool:
    """Say whether some of them cannot."""
    return bool(far_apart(estimator.state, estimator.scene.max_range, pairs).any())


def _gaps(state: MapState, pairs: Ints) -> Floats:
    return lengths(np.subtract(*state.tracks["position"][pairs.T]))


def join(estimator: Estimator, merges: list[Merge]) -> None:
    """Put merges in force, and make each pair of landmarks one point of the smoother."""
    state, tracks = estimator.state, estimator.state.tracks
    pairs = tracks["landmark"][np.concatenate([merge.tracks for merge in merges])]
    tracks_of = {point: state.tracks_of(point) for point in pairs.ravel().tolist()}
    newer_component, older_component = state.run_components[state.keyframes["run"][tracks["first"][pairs[0]]]]
    if newer_component != older_component:
        estimator.refresh()
        motion = merges[0].hypothesis.older_from_newer
        anchored = state.anchored_components()
        moved = max(newer_component, older_component, key=lambda component: (component not in anchored, component))
        state.move_component(moved, motion if moved == newer_component else inverse(motion))
    far = newer_component == older_component and are_far_apart(estimator, pairs)
    if far:
        estimator.refresh()
        estimator.guarded(lambda: _close_gap(estimator, merges))
    for merge in merges:
        state.join(merge)
    vouched = tracks["landmark"][pairs[:, 0]]
    tracks["doubt"][vouched[vouched >= estimator.frozen.tracks]] = 0.0
    _renew(
        estimator, [track for one, members in tracks_of.items() if tracks["landmark"][one] != one for track in members]
    )
    if far:
        estimator.settle()
    if newer_component != older_component:
        estimator.rebuild()


def _renew(estimator: Estimator, changed: list[int]) -> None:
    """Follow tracks to their new landmarks: in the smoother, or by triangulation where no active keyframe sees them."""
    state = estimator.state
    estimator.smoother.renew(changed)
    for landmark in set(state.tracks["landmark"][changed].tolist()):
        if landmark >= estimator.frozen.tracks and not estimator.smoother.is_active(landmark):
            state.tracks["position"][landmark] = state.own_position(state.tracks_of(landmark))[0]


def split(estimator: Estimator, withdrawn: Mapping[int, Ints | None], dropped: list[int]) -> None:
    """Take merges back and drop tracks from the map.

    `withdrawn` gives, by the merge's id, the rows of its pairs that stay, or None if none does.
    """
    state, tracks = estimator.state, estimator.state.tracks
    estimator.smooth()
    before, components = tracks["landmark"].copy(), state.run_components
    closure = any(state.merges[number].closure for number, staying in withdrawn.items() if staying is None)
    for number, staying in withdrawn.items():
        if staying is None:
            del state.merges[number]
        else:
            state.merges[number] = replace(state.merges[number], tracks=state.merges[number].tracks[staying])
    tracks["landmark"][dropped], state.revision = -1, state.revision + 1
    if withdrawn:
        state.regroup()
    changed = np.flatnonzero(tracks["landmark"] != before).tolist()
    for landmark in set(tracks["landmark"][changed].tolist()) - {-1}:
        tracks["position"][landmark], tracks["doubt"][landmark] = state.own_position(state.tracks_of(landmark))[0], 0.0
    if closure or not np.array_equal(components, state.run_components):
        estimator.rebuild(len(state.keyframes))  # The closure has bent the held local maps too.
    else:
        _renew(estimator, np.flatnonzero(np.isin(before, before[changed])).tolist())


def _close_gap(estimator: Estimator, merges: list[Merge]) -> None:
    """Bend the map until each pair of landmarks meets, so that robust factors can take over from there."""
    smoother, tracks = estimator.smoother, estimator.state.tracks
    ends = np.concatenate([merge.tracks for merge in merges])
    pairs = tracks["landmark"][ends]
    active = np.vectorize(smoother.is_active)(pairs)
    closing = pairs[active.any(axis=1)]
    if smoother.first > estimator.frozen.keyframes and tracks["first"][pairs].min() < smoother.first:
        _close_in_atlas(estimator, ends)
        estimator.restart(smoother.first, closing)
    else:
        smoother.update(closing)
    if _gaps(estimator.state, pairs).max() > _LONG_GAP * RELINEARIZE_SHIFT * estimator.scene.max_range:
        estimator.stride(closing)
        estimator.smoother.converge(3)
    estimator.smoother.end_closing()


def _close_in_atlas(estimator: Estimator, ends: Ints) -> None:
    """Spread the gap between these pairs of tracks over the local maps of the whole loop."""
    state, tracks = estimator.state, estimator.state.tracks
    pairs = tracks["landmark"][ends]
    newer, older = tracks["nearest"][ends[_gaps(estimator.state, pairs).argmax()]].tolist()
    here, there = tracks["position"][pairs.T]
    older_from_newer = procrustes(here, there, np.ones(len(pairs)), state.planar or len(pairs) < 3)
    if newer != older:
        atlas = Atlas(state, estimator.scene.max_range, np.array([newer, older]))
        state.move_keyframes(atlas.close_loop(newer, older, pairs[:, 0], older_from_newer))
