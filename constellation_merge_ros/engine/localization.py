"""Only localising: the robot's own keyframes are forgotten now and then, so that memory stays bounded."""

import copy
from dataclasses import replace

import numpy as np

from ..arrays.geometry import lengths
from ..arrays.stopwatch import Stopwatch
from ..config import Config
from ..model.state import MapState
from ..records import Odometry
from ..slam import Slam

MAX_KEYFRAMES = 400


def is_due(slam: Slam) -> bool:
    """Say whether it is time to forget them. A robot that is in doubt or being sought keeps them twice as long."""
    sure = slam.localizer.is_in_place()
    return len(slam.state.keyframes) - slam.frozen.keyframes > MAX_KEYFRAMES * (1 if sure else 2)


def started_afresh(old: Slam, fixed_map: MapState, config: Config, stopwatch: Stopwatch) -> Slam:
    """Return the method on a copy of the fixed map, keeping of the old one only the robot's pose and what it learnt."""
    state, latest = copy.deepcopy(fixed_map), old.run.latest
    if latest is None:
        return Slam(state, config, stopwatch, config.localization_only)
    map_from_base = old.frontend.map_from_odom() @ latest.odom_from_base
    sample = Odometry(latest.stamp_ns, old.run.gear.removed(latest.odom_from_base))
    distances = lengths(state.keyframes["pose"][:, :3, 3] - map_from_base[:3, 3])
    distances[state.components() != 0] = np.inf
    state.tuning = replace(old.state.tuning, due_at=state.keyframes_made + MAX_KEYFRAMES - 1)
    fresh = Slam(state, config, stopwatch, config.localization_only)
    state.hypotheses, fresh.localizer.carries = old.state.hypotheses, old.localizer.carries
    state.bias = replace(old.state.bias, since=state.keyframes_made, learnt_at=0)
    fresh.frontend.add_odometry(sample, map_from_base)
    if old.localizer.is_in_place() and len(distances):
        state.links.append((len(state.keyframes) - 1, int(distances.argmin())))
        state.find_components()
    return fresh
