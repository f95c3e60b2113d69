"""Lets the later visit decide whether an object of a joined map is still there."""

import numpy as np

from ..arrays.geometry import inverse, lengths, transform
from ..model.state import MapState
from ..objects.spacing import Spacing
from ..records import Ints

_SAME_PLACE = 0.25
"""A landmark within this share of its class's spacing stands where the missed object stood."""


def carry_absences(part: MapState, joined: MapState, rows: Ints, reach: float) -> None:
    """Mark as gone each landmark that this part missed after any part last saw it.

    `rows` gives the joined map's row for each of the part's keyframes, or -1.
    """
    gone, poses, tracks = part.gone(), part.keyframes["pose"], joined.tracks
    places = np.vstack(
        [part.tracks["position"][gone], transform(poses[part.departed["keyframe"]], part.departed["point"])]
    )
    labels = np.append(part.tracks["label"][gone], part.departed["label"])
    shown, seen_ns = joined.shown_landmarks(), np.zeros(len(tracks), np.int64)
    np.maximum.at(seen_ns, shown[shown >= 0], joined.keyframes["stamp_ns"][tracks["last"][shown >= 0]])
    landmarks, spacing = np.unique(shown[shown >= 0]), Spacing(joined, reach).of
    for place, label in zip(places, labels.tolist(), strict=True):
        visits = np.flatnonzero(part.keyframes["judged"] & (rows >= 0) & (lengths(poses[:, :3, 3] - place) < reach))
        if not len(visits):
            continue
        last, kind = visits[part.keyframes["stamp_ns"][visits].argmax()], joined.label_number(part.labels[label])
        there = transform(joined.keyframes["pose"][rows[last]] @ inverse(poses[last]), place)
        near = lengths(tracks["position"][landmarks] - there) < _SAME_PLACE * spacing(np.array([kind]))
        missed = landmarks[near & (tracks["label"][landmarks] == kind)]
        missed = missed[seen_ns[missed] < part.keyframes["stamp_ns"][last]]
        tracks["absence"][missed] = np.maximum(tracks["absence"][missed], 1.0)
