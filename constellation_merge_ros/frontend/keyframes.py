"""Keyframes from odometry, and the odometry's noise between them."""

import math

import numpy as np

from ..arrays.geometry import angle_of, inverse, motion_between
from ..config import Config
from ..model.state import LOCAL_MAP_RADIUS, RUN_GAP, MapState
from ..records import Break, Floats, Odometry

_FAR_ORIGIN = 1e4
"""Odometry that starts farther out than this, m, is in a world grid such as UTM; the map then starts at the robot."""
_CREEP = 0.2
"""Odometry also slips in a turn on the spot, and creeps as if the robot drove at least this many m/s."""
_TURN_TRAVEL = 0.25
"""A turn changes the view too: a radian counts as this share of the sensor's range in travel."""


def flattened(pose: Floats) -> Floats:
    """The pose without its height, roll and pitch."""
    yaw = math.atan2(pose[1, 0] - pose[0, 1], pose[0, 0] + pose[1, 1])
    cosine, sine = math.cos(yaw), math.sin(yaw)
    return np.array([[cosine, -sine, 0, pose[0, 3]], [sine, cosine, 0, pose[1, 3]], [0, 0, 1, 0], [0, 0, 0, 1.0]])


def drift_variances(config: Config, distance: float, turn: float, seconds: float = 0.0) -> Floats:
    """The variances of translation and rotation that odometry gathers over this motion."""
    noise, creep = config.odometry, _CREEP * min(seconds, 30.0)
    # Creep is steady, so over a long wait it adds up in a line, not as a random walk.
    return np.array(
        [
            noise.translation_sigma**2 * max(distance + 0.1 * turn, creep, creep**2),
            noise.rotation_sigma**2 * distance + noise.turn_sigma**2 * turn,
        ]
    )


def travel_of(config: Config, distance: float, turn: float) -> float:
    """How far a motion carries the view, m."""
    return distance + _TURN_TRAVEL * config.detections.max_range * turn


class Keyframer:
    """Adds keyframes to the state."""

    def __init__(self, state: MapState, config: Config) -> None:
        self._state, self.config = state, config
        self.moving_seconds = 0.0
        """Since the last keyframe. Wheels that stand still gather no drift, however long."""

    def follow(self, before: Odometry, sample: Odometry) -> None:
        """Take note of the time between two samples."""
        if np.abs(sample.odom_from_base - before.odom_from_base).max() > 1e-9:
            self.moving_seconds += max(sample.stamp_ns - before.stamp_ns, 0) * 1e-9

    def step_to(self, odom_from_base: Floats) -> Floats:
        """The motion since the last keyframe, without the odometry's bias."""
        step = inverse(self._state.keyframes["odom_from_base"][-1]) @ odom_from_base
        return self._state.bias.corrected(step, self.moving_seconds)

    def due(self, odom_from_base: Floats) -> float:
        """The motion since the last keyframe, as a multiple of what calls for the next."""
        distance, turn = motion_between(self._state.keyframes["odom_from_base"][-1], odom_from_base)
        return max(distance / self.config.minimum_travel_distance, turn / self.config.minimum_travel_heading)

    def add(self, stamp_ns: int, odom_from_base: Floats) -> None:
        """Continue the run."""
        keyframes = self._state.keyframes
        before = keyframes["odom_from_base"][-1]
        step, motion = self.step_to(odom_from_base), motion_between(before, odom_from_base)
        away = motion_between(keyframes["pose"][self._state.key_of(-1)], keyframes["pose"][-1])[0]
        keyframes.append(
            stamp_ns=stamp_ns,
            local_map=keyframes["local_map"][-1] + (away > LOCAL_MAP_RADIUS * self.config.detections.max_range),
            run=keyframes["run"][-1],
            odom_from_base=odom_from_base,
            step=step,
            seconds=self.moving_seconds,
            sensor_noise=self._state.bias.sensor_noise,
            planar=self.config.planar,
            step_variances=drift_variances(self.config, *motion, self.moving_seconds),
            travel=keyframes["travel"][-1] + travel_of(self.config, *motion),
            pose=keyframes["pose"][-1] @ step,
        )
        self.moving_seconds = 0.0

    def loosen(self, since_ns: int) -> list[int]:
        """Let the steps of this run that end after a stamp be wholly wrong. Returns their keyframes."""
        keyframes = self._state.keyframes
        first = int(self._state.run_starts()[-1]) + 1
        steps = (first + np.flatnonzero(keyframes["stamp_ns"][first:] > since_ns)).tolist()
        for keyframe in steps:
            keyframes["step_variances"][keyframe] += np.square(motion_between(np.eye(4), keyframes["step"][keyframe]))
        return steps

    def start_run(self, sample: Odometry, map_from_base: Floats | None = None, last_seen_ns: int | None = None) -> None:
        """Begin a run. After a jump it hangs loosely on the run before; otherwise it is a component of its own."""
        keyframes = self._state.keyframes
        variances, self.moving_seconds = np.full(2, np.inf), 0.0
        if sample.after is Break.JUMP and len(keyframes):
            unseen_s = min(abs(sample.stamp_ns - (last_seen_ns or int(keyframes["stamp_ns"][-1]))) * 1e-9, 60.0)
            variances = np.array([0.3 + 2.0 * unseen_s, min(0.05 + 0.3 * unseen_s, 1.0)]) ** 2
            map_from_base = keyframes["pose"][-1]
        elif map_from_base is None:
            map_from_base = sample.odom_from_base.copy()
            if np.abs(map_from_base[:3, 3]).max() > _FAR_ORIGIN:
                map_from_base[:3, 3] = 0.0
        keyframes.append(
            stamp_ns=sample.stamp_ns,
            local_map=keyframes["local_map"][-1] + 1 if len(keyframes) else 0,
            run=keyframes["run"][-1] + 1 if len(keyframes) else 0,
            odom_from_base=sample.odom_from_base,
            step=np.eye(4),
            sensor_noise=self._state.bias.sensor_noise,
            planar=self.config.planar,
            step_variances=variances,
            travel=keyframes["travel"][-1] + RUN_GAP if len(keyframes) else 0.0,
            pose=map_from_base,
        )
        self._state.find_components()


def drift_bases(steps: Floats, seconds: Floats) -> Floats:
    """(n, 2, 3) what each of the odometry's three squared sigmas adds to `drift_variances` of these steps."""
    distances, turns = np.linalg.norm(steps[:, :3, 3], axis=1), np.array([angle_of(step) for step in steps])
    creep, bases = _CREEP * np.minimum(seconds, 30.0), np.zeros((len(steps), 2, 3))
    bases[:, 0, 0] = np.max([distances + 0.1 * turns, creep, creep**2], axis=0)
    bases[:, 1, 1], bases[:, 1, 2] = distances, turns
    return bases
