"""Moves every keyframe with the few whose poses in another frame are known."""

import numpy as np
from scipy.spatial import KDTree

from ..arrays.geometry import interpolate, rigid
from ..model.state import MapState
from ..records import Floats, Ints


def carried(state: MapState, poses: Floats, known: Ints, motions: Floats) -> Floats:
    """Return the keyframes' poses after these motions of the `known` ones, which are sorted.

    A keyframe moves with the known ones before and after it in its run. In a run that has none it moves with the
    nearest in its component, and in a component that has none it stays.
    """
    if not len(known):
        return poses
    runs, travel = state.keyframes["run"][: len(poses)], state.keyframes["travel"][: len(poses)]
    after = known.searchsorted(np.arange(len(poses)), "right")
    before, after = np.maximum(after - 1, 0), np.minimum(after, len(known) - 1)
    before = np.where(runs[known[before]] == runs, before, after)
    after = np.where(runs[known[after]] == runs, after, before)
    held, components = runs[known[before]] == runs, state.run_components[runs]
    if not held.all():
        places = np.column_stack([poses[:, :3, 3], 1e9 * components])
        before[~held] = after[~held] = KDTree(places[known]).query(places[~held])[1]
    start, end = travel[known[before]], travel[known[after]]
    shares = np.clip((travel - start) / np.maximum(end - start, 1e-9), 0.0, 1.0)
    moved = rigid(interpolate(motions[before] @ poses, motions[after] @ poses, shares))
    return np.where((components[known[before]] == components)[:, None, None], moved, poses)
