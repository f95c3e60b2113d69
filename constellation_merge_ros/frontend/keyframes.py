"""Makes keyframes from odometry, and divides them into local maps."""

import numpy as np

from ..arrays.geometry import inverse, motion_between
from ..model.run import OpenRun
from ..model.state import LOCAL_MAP_RADIUS, RUN_GAP
from ..objects.scene import Scene
from ..records import Break, Floats, Odometry
from ..sensors.odometry import corrected, travel_of

_FAR_ORIGIN = 1e4
"""Odometry that starts farther out than this, m, is in a world grid such as UTM; the map then starts at the robot."""


class Keyframer:
    """Adds keyframes to the state."""

    def __init__(self, scene: Scene, run: OpenRun) -> None:
        self._scene, self._state, self._run = scene, scene.state, run

    def follow(self, before: Odometry, sample: Odometry) -> None:
        """Take note of the time between two samples."""
        if max(motion_between(before.odom_from_base, sample.odom_from_base)) > 1e-9:
            self._run.moving_seconds += max(sample.stamp_ns - before.stamp_ns, 0) * 1e-9

    def step_to(self, odom_from_base: Floats) -> Floats:
        """Return the motion since the last keyframe, without the odometry's bias."""
        step = inverse(self._state.keyframes["odom_from_base"][-1]) @ odom_from_base
        return corrected(step, self._run.moving_seconds, self._state.bias.terms.tolist())

    def due(self, odom_from_base: Floats) -> float:
        """Return the motion since the last keyframe, as a multiple of what calls for the next."""
        config, (distance, turn) = self._scene.config, self._motion_to(odom_from_base)
        return max(distance / config.minimum_travel_distance, turn / config.minimum_travel_heading)

    def _motion_to(self, odom_from_base: Floats) -> tuple[float, float]:
        return motion_between(self._state.keyframes["odom_from_base"][-1], odom_from_base)

    def add(self, stamp_ns: int, odom_from_base: Floats) -> None:
        """Continue the run."""
        keyframes, max_range = self._state.keyframes, self._scene.max_range
        away = motion_between(keyframes["pose"][self._state.key_of(-1)], keyframes["pose"][-1])[0]
        self._state.add_keyframe(
            stamp_ns=stamp_ns,
            run=keyframes["run"][-1],
            local_map=keyframes["local_map"][-1] + (away > LOCAL_MAP_RADIUS * max_range),
            odom_from_base=odom_from_base,
            seconds=self._run.moving_seconds,
            measured=True,
            travel=keyframes["travel"][-1] + travel_of(max_range, *self._motion_to(odom_from_base)),
            pose=keyframes["pose"][-1] @ self.step_to(odom_from_base),
        )
        self._run.moving_seconds, self._run.longest_ghost = 0.0, 0

    def loosen(self, since_ns: int) -> list[int]:
        """Let the steps of this run that end after a stamp be wholly wrong. Returns their keyframes."""
        keyframes, first = self._state.keyframes, int(self._state.run_starts()[-1]) + 1
        steps = first + np.flatnonzero(keyframes["stamp_ns"][first:] > since_ns)
        for keyframe in steps:
            keyframes["slack"][keyframe] += np.square(motion_between(np.eye(4), keyframes["step"][keyframe]))
        self._state.derive(steps, steps[:0])
        return steps.tolist()

    def start_run(self, sample: Odometry, map_from_base: Floats | None = None) -> None:
        """Begin a run. After a jump a weak factor links it to the last pose; otherwise it is a component of its own."""
        keyframes, variances = self._state.keyframes, np.full(2, np.inf)
        if sample.after is Break.JUMP and len(keyframes):
            unseen_s = min(abs(sample.stamp_ns - (self._run.stuck_ns or int(keyframes["stamp_ns"][-1]))) * 1e-9, 60.0)
            variances = np.array([0.3 + 2.0 * unseen_s, min(0.05 + 0.3 * unseen_s, 1.0)]) ** 2
            map_from_base = keyframes["pose"][-1].copy()
        elif map_from_base is None:
            map_from_base = sample.odom_from_base.copy()
            if np.abs(map_from_base[:3, 3]).max() > _FAR_ORIGIN:
                map_from_base[:3, 3] = 0.0
        self._state.add_keyframe(
            stamp_ns=sample.stamp_ns,
            run=keyframes["run"].max(initial=-1) + 1,
            local_map=keyframes["local_map"].max(initial=-1) + 1,
            odom_from_base=sample.odom_from_base,
            slack=variances,
            travel=keyframes["travel"][-1] + RUN_GAP if len(keyframes) else 0.0,
            pose=map_from_base,
        )
        self._run.moving_seconds, self._run.longest_ghost = 0.0, 0
        self._state.find_components()
