"""Pins hold the map's frame, so that goals do not creep as the map is refined.

Three pins fix the frame, but the map between them still bends by a decimetre or two from day to day. So a pinned map
holds its named landmarks too, each once no open loop can be expected to move it.
"""

import numpy as np

from ..model.state import Anchor, MapState
from ..records import Flags

_SIGMA = 0.002


def hold(state: MapState, pinned: Flags, named: Flags, reach: float) -> bool:
    """Anchor the landmarks of these tracks where they are, and let go of others. Says whether an anchor has changed."""
    tracks, anchors, travel, runs = state.tracks, state.anchors, state.keyframes["travel"], state.keyframes["run"]
    landmarks, components = tracks["landmark"], state.components()[tracks["first"]]
    pinned = pinned & (landmarks >= 0) & (components == min(state.anchored_components(), default=0))
    named = named & (landmarks >= 0) & np.isin(components, components[pinned])
    loosened = [track for track, anchor in anchors.items() if anchor.pin and not (pinned | named)[track]]
    for track in loosened:
        del anchors[track]
    revisited = travel[tracks["first"]] - travel[tracks["first"][landmarks]] > 3.0 * reach
    settled = revisited | (runs[tracks["first"]] < runs[-1:])
    lacking = set(landmarks[pinned | (named & settled)].tolist()) - set(landmarks[list(anchors)].tolist())
    for landmark in sorted(lacking):
        anchors[landmark] = Anchor(tuple(tracks["position"][landmark].tolist()), (_SIGMA,) * 3, pin=True)
    return bool(loosened or lacking)
