"""Only localising: the robot's own keyframes are forgotten now and then, so that memory stays bounded."""

import copy
from dataclasses import replace

import numpy as np

from ..arrays.geometry import lengths
from ..arrays.stopwatch import Stopwatch
from ..model.state import MapState
from ..records import Odometry
from ..slam import Slam

MAX_KEYFRAMES = 400


def is_due(slam: Slam) -> bool:
    """Say whether it is time to forget them. A robot that is in doubt or being sought keeps them twice as long."""
    sure = slam.localizer.is_in_place()
    return len(slam.state.keyframes) - slam.frozen.keyframes > MAX_KEYFRAMES * (1 if sure else 2)


def started_afresh(old: Slam, fixed_map: MapState, sample: Odometry, stopwatch: Stopwatch) -> Slam:
    """Return the method on the fixed map, keeping of the old one only where the robot is and what it has learnt."""
    map_from_base = old.frontend.map_from_odom() @ old.frontend.taken(sample.odom_from_base)
    state = copy.deepcopy(fixed_map)
    distances = lengths(state.keyframes["pose"][:, :3, 3] - map_from_base[:3, 3])
    distances[state.components() != 0] = np.inf
    state.tuning = replace(old.state.tuning, due_at=state.keyframes_made + MAX_KEYFRAMES - 1)
    fresh = Slam(state, old.scene.given, stopwatch, fixed=True)
    state.hypotheses, fresh.localizer.carries = old.state.hypotheses, old.localizer.carries
    state.bias = replace(old.state.bias, since=state.keyframes_made, learnt_at=0)
    fresh.frontend.add_odometry(Odometry(sample.stamp_ns, sample.odom_from_base), map_from_base)
    if old.localizer.is_in_place() and len(distances):
        state.links.append((len(state.keyframes) - 1, int(distances.argmin())))
        state.find_components()
    return fresh
