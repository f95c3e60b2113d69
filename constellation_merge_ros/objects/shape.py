"""Each landmark's extent and heading, from all the views of it."""

from itertools import chain

import numpy as np

from ..model.state import MapState
from ..records import Floats, Ints
from ..sensors.models import by_model

_VIEWS = 60
"""A shape is fitted to at most this many observations, spread evenly over all."""


def shapes(state: MapState, landmarks: Ints) -> tuple[Floats, Floats]:
    """Return the (n, 3) extents of landmarks along their own axes, and their headings, which are NaN where unknown.

    One whose observations hold no size, as in a map of an earlier format, has the mean size of its tracks.
    """
    tracks, observations = state.tracks, state.observations
    sizes, headings, groups = np.zeros((len(landmarks), 3)), np.full(len(landmarks), np.nan), []
    for size, landmark in zip(sizes, landmarks.tolist(), strict=True):
        own = state.tracks_of(landmark)
        size[:] = tracks["detections"][own] @ tracks["size"][own] / max(tracks["detections"][own].sum(), 1)
        seen = [row for track in own for row in state.rows_of[track]] if size.any() else []
        groups.append(seen[:: -(-len(seen) // _VIEWS) or 1])
    rows, whose = np.array(list(chain(*groups)), int), np.repeat(np.arange(len(groups)), list(map(len, groups)))
    rows, whose = rows[sized := observations["size"][rows].any(axis=1)], whose[sized]
    scans = state.scans.rows(observations["scan"][rows])
    map_from_base = state.keyframes["pose"][observations["keyframe"][rows]] @ state.scans["keyframe_from_base"][scans]
    map_from_sensor = map_from_base @ state.scans["base_from_sensor"][scans]
    arms = tracks["position"][landmarks[whose]] - map_from_sensor[:, :3, 3]
    # The first model has the last word, since a 3D box says more than any number of outlines.
    for model, places in reversed(list(by_model(state.scans["model"][scans]))):
        seen, numbers = np.unique(whose[places], return_inverse=True)
        given = (observations[name][rows[places]] for name in ("size", "orientation"))
        sizes[seen], headings[seen] = model.shapes(*given, map_from_sensor[places, :3, :3], arms[places], numbers)
    return sizes, headings
