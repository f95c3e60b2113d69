"""Brings an assembly to its optimum: from the last solution where there is one, and with every merge in force."""

from collections.abc import Mapping

import numpy as np

from ..arrays.geometry import inverse
from ..backend import deformation
from ..frames.carrying import carried
from ..merging.consistency import procrustes
from ..model.state import MapState, Merge
from ..records import Floats, Ints
from ..slam import Slam
from ..views import FIGURES, Hypothesis, Status
from .assembly import Assembly

Solution = Mapping[tuple[int, int], tuple[Floats, int]]
"""For each run's uid and node's id: its pose, and a number for the frame that this is in."""


def solution_of(assembly: Assembly) -> Solution:
    """Return where the nodes are."""
    state = assembly.state
    return dict(
        zip(assembly.nodes, zip(state.keyframes["pose"].copy(), state.components().tolist(), strict=True), strict=True)
    )


def lay_out(assembly: Assembly, earlier: Solution, pairs: Ints) -> None:
    """Put the runs about where these pairs of tracks have them: as they lay before, or else rigidly."""
    state, keyframes = assembly.state, assembly.state.keyframes
    known = {row: earlier[key] for key, row in assembly.nodes.items() if key in earlier}
    rows, poses = np.array(list(known), int), np.array([pose for pose, _ in known.values()]).reshape(-1, 4, 4)
    state.move_keyframes(carried(state, keyframes["pose"], rows, poses @ inverse(keyframes["pose"][rows])))
    # Runs that no solution has placed are in their own robots' frames.
    authors = [share.author for share, _ in assembly.runs]
    frames = -1 - np.array([authors.index(author) for author in authors])
    frames[keyframes["run"][rows]] = [frame for _, frame in known.values()]
    components = state.run_components
    frames = np.array([frames[components == component].max() for component in components])
    ends = components[keyframes["run"][state.tracks["first"][pairs]]]
    placed = np.zeros(len(components), bool)
    for first in np.unique(components).tolist():
        placed[first] = True
        while len(across := np.flatnonzero(placed[ends].sum(axis=1) == 1)):
            inward = placed[ends[across, 0]]
            loose, held = (
                np.where(inward, one[across, 1 - side], one[across, side]) for one, side in ((ends, 0), (ends, 1))
            )
            own = loose == (component := int(np.bincount(loose).argmax()))
            if (frames[held[own]] != frames[component]).any():
                here, there = state.tracks["position"][
                    np.where(inward[:, None], pairs[across, ::-1], pairs[across])[own].T
                ]
                state.move_component(
                    component, procrustes(here, there, np.ones(len(here)), state.planar or len(here) < 4)
                )
                frames[component] = frames[held[own][0]] if len(set(frames[held[own]])) == 1 else 1 << 30
            placed[component] = True


def join_near(state: MapState, pairs: Ints, reach: float) -> Ints:
    """Merge the pairs that lie together already, before there is a smoother. Returns the others."""
    near = ~deformation.far_apart(state, reach, pairs)
    if near.any():
        state.join(_merge(state, pairs[near]))
    return pairs[~near]


def close_loops(slam: Slam, pairs: Ints) -> None:
    """Merge the pairs that lie apart, one constellation at a time, as the engine closes any loop."""
    state, tracks, reach = slam.state, slam.state.tracks, slam.scene.max_range
    while len(pairs := pairs[np.not_equal(*tracks["landmark"][pairs.T])]):
        chosen = ~deformation.far_apart(state, reach, tracks["landmark"][pairs])
        components = state.components()[tracks["first"][pairs]]
        chosen &= components[:, 0] == components[:, 1]
        if not chosen.any():
            travel = state.keyframes["travel"][tracks["first"][pairs]]
            chosen = (np.abs(travel - travel[0]) < 3.0 * reach).all(axis=1)
        with slam.estimator.attempt(), slam.estimator.atomic():
            deformation.join(slam.estimator, [_merge(state, pairs[chosen])])
        pairs = pairs[~chosen]


def _merge(state: MapState, pairs: Ints) -> Merge:
    state.hypotheses += 1
    ends, figures = state.tracks["position"][state.tracks["landmark"][pairs]], dict.fromkeys(FIGURES, np.nan)
    hypothesis = Hypothesis(state.hypotheses, 0, pairs, ends, np.eye(4), status=Status.ACCEPTED, reason="", **figures)
    return Merge(hypothesis, pairs, len(state.keyframes) - 1, closure=False, by_operator=True)
