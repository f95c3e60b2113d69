"""Duplicates that another localiser shows: landmarks of one class that stand at one place in its frame.

They close the loops that have too few objects for a constellation.
"""

import numpy as np
from scipy.spatial.distance import cdist

from ..arrays.geometry import EYE, assemble, inverse, lengths, transform
from ..merging.noise import gate
from ..merging.stretch import Assessment, Stretch
from ..model.state import MapState
from ..records import Floats

_LEAST_SIGMA = 0.01
"""The localiser's error is at least this share of the sensor's range."""
_MISSED = 0.1
"""Were it another object, the mapped one beside it would have gone unseen, which has this chance."""
_CLEAR = 4.0
"""No rival may stand within so many times the gate's squared radius."""


def coincidences(state: MapState, stretch: Stretch, motions: Floats, jitter: float) -> list[Assessment]:
    """Assess the sure ones among the stretch's landmarks. `motions` carry the state's keyframes into that frame."""
    slam, config = stretch.slam, stretch.config.merging
    rows = np.flatnonzero(
        ~slam.open[stretch.tracks] & (stretch.began[stretch.landmarks] >= stretch.start - slam.max_range)
    )
    if not len(rows):
        return []
    own, others, latest = stretch.landmarks[rows], stretch.all_landmarks, np.zeros(len(slam.keys), int)
    np.maximum.at(latest, slam.landmark_of[stretch.mapped], state.tracks["nearest"][slam.keys[stretch.mapped]])
    here, there = (transform(motions[latest[side]], slam.positions[side]) for side in (own, others))
    variances = stretch.variances(own)[:, None] + stretch.variances(others)
    variances += 2.0 * max(jitter, _LEAST_SIGMA * slam.max_range) ** 2
    costs, limit = cdist(here, there, "sqeuclidean") / variances, gate(3, config.confidence)
    alike = stretch.may_merge(rows, others) & (costs < _CLEAR * limit)
    density = stretch.density_at(own, stretch.tracks[rows]).per_area[:, None]
    evidence = -costs / 2.0 - np.log(2.0 * np.pi * variances * density * _MISSED)
    sure = alike & (alike.sum(axis=1) == 1)[:, None] & (alike.sum(axis=0) == 1) & (others < own[:, None])
    sure &= (costs < limit) & (evidence > 0.0) & (stretch.ended[others] < stretch.began[own, None] - slam.max_range)
    found = []
    for row, column in zip(*np.nonzero(stretch.without_known_distinct(own, others, sure)), strict=True):
        pair = np.array([own[row], others[column]])
        apart = np.subtract(*slam.positions[pair])
        # The localiser may be a whole bay off, so the map's own drift must be able to explain the gap.
        if lengths(apart) ** 2 <= limit * (
            config.drift_margin**2 * stretch.drift_variances(pair).sum() + variances[row, column]
        ):
            found.append((pair, float(evidence[row, column]), float(costs[row, column])))
    joined = [one for one in found if stretch.same_component(one[0][1:])[0]]
    found = joined or (found if len(found) > 1 else [])  # One object would leave a component's heading open.
    if sum(one[1] for one in found) < config.min_margin:
        return []
    pairs = np.array([one[0] for one in found])
    pairs = pairs[slam.components[slam.first[pairs[:, 1]]] == slam.components[slam.first[pairs[0, 1]]]]
    motion = inverse(motions[latest[pairs[0, 1]]]) @ motions[latest[pairs[0, 0]]]
    motion = assemble(EYE, slam.positions[pairs[0, 1]] - transform(motion, slam.positions[pairs[0, 0]])) @ motion
    figures = {"jc": sum(one[2] for one in found), "jc_threshold": gate(3 * len(found), config.confidence)}
    reason = "the objects stand at the same places in the other localiser's frame"
    return [Assessment(pairs, motion, sum(one[1] for one in found), True, reason, **figures)]
