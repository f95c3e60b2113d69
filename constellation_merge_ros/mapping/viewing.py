"""The record's landmarks as the outputs want them."""

import numpy as np

from ..geometry import EYE
from ..merging.marginals import LocalMarginals
from ..merging.scene import Scene
from ..records import Floats
from ..views import Landmarks
from .record import Record


def describe_landmarks(
    record: Record, positions: Floats, scene: Scene, marginals: LocalMarginals, below: int
) -> Landmarks:
    """The landmarks with ids below a bound, counting only the tracks below it."""
    marginals = marginals.updated_copy(scene)
    tracks = np.flatnonzero(record.tracks["landmark"][:below] >= 0)
    ids, rows = np.unique(record.tracks["landmark"][tracks], return_inverse=True)

    def total(values: Floats) -> Floats:
        sums = np.zeros((len(ids), *values.shape[1:]))
        np.add.at(sums, rows, values)
        return sums

    counts = record.tracks["detections"][tracks].astype(float)
    own = marginals.best(scene, tracks) + record.tracks["view_variance"][tracks, None, None] * EYE
    merged = {landmark: tuple(t for t in members[1:] if t < below) for landmark, members in record.members.items()}
    return Landmarks(
        ids=ids,
        labels=tuple(record.labels[label] for label in record.tracks["label"][ids].tolist()),
        positions=positions[ids],
        covariances=np.linalg.inv(total(np.linalg.inv(own))),
        sizes=total(record.tracks["size"][tracks] * counts[:, None]) / np.maximum(total(counts), 1.0)[:, None],
        detections=total(counts).astype(int),
        merged_ids={landmark: others for landmark, others in merged.items() if others},
    )
