"""The landmarks as the outputs want them."""

import numpy as np

from ..arrays.geometry import EYE
from ..mapping.state import MapState
from ..merging.marginals import LocalMarginals
from ..merging.slam_graph import SlamGraph
from ..records import Floats
from ..views import Landmarks


def describe_landmarks(
    state: MapState, positions: Floats, slam: SlamGraph, marginals: LocalMarginals, below: int
) -> Landmarks:
    """The landmarks with ids below a bound, counting only the tracks below it."""
    marginals = marginals.updated_copy(slam)
    tracks = np.flatnonzero(state.shown_landmarks()[:below] >= 0)
    ids, rows = np.unique(state.tracks["landmark"][tracks], return_inverse=True)

    def total(values: Floats) -> Floats:
        sums = np.zeros((len(ids), *values.shape[1:]))
        np.add.at(sums, rows, values)
        return sums

    counts = state.tracks["detections"][tracks].astype(float)
    own = marginals.best(slam, tracks) + state.tracks["view_variance"][tracks, None, None] * EYE
    merged = {landmark: tuple(t for t in members[1:] if t < below) for landmark, members in state.members.items()}
    votes = [state.votes_of(landmark, below) for landmark in ids.tolist()]
    return Landmarks(
        ids=ids,
        labels=tuple(state.labels[state.elected(own)] for own in votes),
        positions=positions[ids],
        covariances=np.linalg.inv(total(np.linalg.inv(own))),
        sizes=total(state.tracks["size"][tracks] * counts[:, None]) / np.maximum(total(counts), 1.0)[:, None],
        detections=total(counts).astype(int),
        merged_ids={landmark: others for landmark, others in merged.items() if others},
        classes=tuple({state.labels[label]: own[label] / sum(own.values()) for label in own} for own in votes),
    )
