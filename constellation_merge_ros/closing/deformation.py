"""Bends the map when merges are put in force or taken back."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..arrays.geometry import inverse
from ..mapping.estimator import Estimator
from ..mapping.state import Merge
from ..records import Ints

_SMALL_MAP = 4000
"""A closure is iterated as often as its map's keyframes go into this, up to three times; later updates do the rest."""
_AROUND = 4.0
"""After a short closure in a large map, only the estimates within so many ranges are read at once."""


def join(estimator: Estimator, merges: list[Merge]) -> None:
    """Put merges in force, and join their landmarks in the smoother."""
    state = estimator.state
    pairs = state.tracks["landmark"][np.concatenate([merge.tracks for merge in merges])]
    tracks_of = {point: state.tracks_of(point) for point in pairs.ravel().tolist()}
    newer_piece, older_piece = state.run_pieces[state.keyframes["run"][state.tracks["first"][pairs[0]]]]
    if newer_piece != older_piece:
        estimator.smooth()
        estimator.guarded(estimator.smoother.read_all)
        motion = merges[0].hypothesis.older_from_newer
        anchored = state.anchored_pieces()
        moved = max(newer_piece, older_piece, key=lambda piece: (piece not in anchored, piece))
        state.move_piece(moved, motion if moved == newer_piece else inverse(motion))
    far = newer_piece == older_piece and estimator.smoother.needs_pull(pairs)
    tied = estimator.smoother.prefers_ties()
    pulled = far and (not tied or estimator.smoother.needs_long_pull(pairs))
    if pulled:
        estimator.smooth()
        estimator.guarded(lambda: _pull_together(estimator, pairs))
    for merge in merges:
        state.join(merge)
    former = [point for point in tracks_of if state.tracks["landmark"][point] != point]
    if tied:
        estimator.smoother.tie(former)
    else:
        estimator.smoother.rekey([track for point in former for track in tracks_of[point]])
    if pulled or (far and not estimator.smoother.large):
        estimator.settle(max(1, min(3, _SMALL_MAP // len(state.keyframes))))
    elif far:
        estimator.refresh(merges[0].keyframe, _AROUND * estimator.max_range)
    if (far and estimator.relax()) or newer_piece != older_piece:
        estimator.rebuild()


def split(estimator: Estimator, withdrawn: Mapping[int, Ints | None], dropped: list[int]) -> None:
    """Take merges back and drop tracks from the map.

    `withdrawn` gives, by the merge's id, the rows of its pairs that stay, or None if none does.
    """
    state, tracks = estimator.state, estimator.state.tracks
    estimator.smooth()
    before, pieces = tracks["landmark"].copy(), state.run_pieces
    closure = any(state.merges[number].closure for number, staying in withdrawn.items() if staying is None)
    for number, staying in withdrawn.items():
        if staying is None:
            del state.merges[number]
        else:
            state.merges[number] = replace(state.merges[number], tracks=state.merges[number].tracks[staying])
    tracks["landmark"][dropped] = -1
    if withdrawn:
        state.regroup()
    changed = np.flatnonzero(tracks["landmark"] != before).tolist()
    for landmark in set(tracks["landmark"][changed].tolist()) - {-1}:
        tracks["position"][landmark] = state.own_position(state.tracks_of(landmark))[0]
    if closure or not np.array_equal(pieces, state.run_pieces):
        estimator.rebuild()
    else:
        estimator.smoother.rekey(np.flatnonzero(np.isin(before, before[changed])).tolist())


def _pull_together(estimator: Estimator, pairs: Ints) -> None:
    """Bend the map until each pair of landmarks meets, so that robust factors can take over from there."""
    if estimator.smoother.needs_long_pull(pairs):
        estimator.smoother.read_all()
        estimator.smoother.update(pairs)
        estimator.stride(pairs)
        estimator.smoother.converge(3)
    else:
        estimator.smoother.update(pairs)
    estimator.smoother.let_go()
