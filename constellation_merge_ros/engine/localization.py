"""Only localising: the robot's own keyframes are forgotten now and then, so that memory stays bounded."""

import copy
from dataclasses import replace

import numpy as np

from ..arrays.geometry import lengths
from ..config import Config
from ..model.state import MapState
from ..records import Odometry
from ..slam import Method
from .stopwatch import Stopwatch

MAX_KEYFRAMES = 400


def started_afresh(old: Method, fixed_map: MapState, sample: Odometry, config: Config, watch: Stopwatch) -> Method:
    """The method on the fixed map, keeping of the old one only where the robot is."""
    map_from_base = old.mapper.map_from_odom() @ old.mapper.in_plane(sample.odom_from_base)
    state = copy.deepcopy(fixed_map)
    distances = lengths(state.keyframes["pose"][:, :3, 3] - map_from_base[:3, 3])
    distances[state.components() != 0] = np.inf
    state.tuning = replace(old.state.tuning, due_at=len(state.keyframes) + MAX_KEYFRAMES - 1)
    fresh = Method(state, config, watch, fixed=True)
    state.hypotheses = old.state.hypotheses
    state.bias = replace(old.state.bias, since=len(state.keyframes), learnt_at=0)
    fresh.mapper.add_odometry(Odometry(sample.stamp_ns, sample.odom_from_base), map_from_base)
    if old.mapper.localized() and len(distances):
        state.ties.append((len(state.keyframes) - 1, int(distances.argmin())))
        state.find_components()
    return fresh
