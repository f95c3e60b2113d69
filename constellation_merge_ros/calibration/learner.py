"""Learns the robot as it drives, and puts what it has learnt in force."""

import numpy as np

from ..arrays.geometry import lengths, transposed, turn_vectors
from ..backend.estimator import Estimator
from ..closing.hypotheses import Hypotheses
from ..closing.neighbourhood import Neighbourhood
from ..config import Config
from ..frontend.frontend import Frontend
from ..model.calibration import MOUNT_TERMS, Knock
from ..model.run import OpenRun
from ..objects.scene import Scene
from ..records import Flags
from ..sensors.odometry import drift_bases, travel_of
from .delay import FAR_S
from .marker_sizes import MarkerSizes
from .steady_errors import Calibrator
from .tuner import WINDOW, Tuner
from .values import value_of, view_sigmas

_DELAY = MOUNT_TERMS.index("delay")
_STRAIGHT = 0.1
"""Where the robot turns by less than this angle within a delay, its velocity makes up for that delay."""


class Learner:
    """A change gives the newest keyframes and their scans a new calibration, and they are solved afresh."""

    def __init__(
        self, scene: Scene, run: OpenRun, frontend: Frontend, estimator: Estimator, hypotheses: Hypotheses
    ) -> None:
        self.scene, self._state, self._run = scene, scene.state, run
        self._frontend, self._estimator, self._hypotheses = frontend, estimator, hypotheses
        self.tuner, self.calibrator = Tuner(scene), Calibrator(scene, fixed=bool(estimator.frozen.keyframes))
        self.revision = 0
        """Rises whenever something may have been learnt."""

    def update(self) -> None:
        """Learn whatever the drive has grown enough for."""
        if self.tuner.is_due():
            self.learn_noise()
        if self.calibrator.is_due():
            self.learn_steady_errors()

    def learn_noise(self, apply: bool = True) -> None:
        """Measure the noise and the reach, and with `apply` change the parameters that they contradict."""
        self._estimator.refresh()
        self.revision += 1
        old, new = self.scene.config, self.tuner.learn(apply)
        if new != old:
            self._follow_parameters(old, new)
            self.scene.renew(new)
            self._frontend.tracker.forget_errors()
            self._frontend.watchdog.reset()
            self.apply()

    def learn_steady_errors(self) -> None:
        """Solve for the odometry's bias, the sensors' mounts and the classes' near faces."""
        self._estimator.refresh()
        self.revision += 1
        before = self._state.calibration.sensors
        if self.calibrator.learn(Neighbourhood(self.scene, self._estimator.frozen.tracks), self._frontend.delays):
            self.apply()
            if self._state.calibration.sensors != before and not self._run.stuck_ns:
                self._frontend.watchdog.reset()  # The objects leap with a mount, through no fault of the odometry.

    def trusts(self, sensor: str) -> bool:
        """Say whether the map uses this sensor's scans."""
        return sensor in self._state.bias.sensors and sensor not in self._frontend.conventions.wrong

    def delay_of(self, sensor: str) -> float:
        """Return the delay of a sensor's stamps that is in force, s."""
        own = self._state.bias.sensors.get(sensor)
        return float(own.mount[_DELAY]) if own else value_of(self.scene.config, ("delay", sensor))

    def set_clock(self, sensor: str, delay: float, interval: tuple[float, float, float] | None) -> None:
        """Put a delay in force that has been found far from none, or has come back from there."""
        scene, tuning, name = self.scene, self._state.tuning, ("delay", sensor)
        if not self.trusts(sensor) or scene.config.learning.holds("delay"):
            return
        if abs(delay - self.delay_of(sensor)) > FAR_S:
            self._drop(sensor, self._turning(abs(delay - self.delay_of(sensor))), "its stamps were far off in a turn")
            self._frontend.delays.pop(sensor, None)
        tuning.measured |= {name: interval} if interval else {}
        self._state.bias.sensors[sensor].mount[_DELAY] = delay
        self._remount()

    def _turning(self, seconds: float) -> Flags:
        """Flag the run's newest keyframes around which the robot has turned, within this time either way."""
        stamps_ns, poses = (self._state.keyframes[name] for name in ("stamp_ns", "odom_from_base"))
        flags, start = np.zeros(len(poses), bool), max(int(self._state.run_starts()[-1]), len(poses) - WINDOW)
        stamps_ns, turns = stamps_ns[start:], poses[start:, :3, :3]
        before = np.maximum(stamps_ns.searchsorted(stamps_ns - seconds * 1e9) - 1, 0)
        after = stamps_ns.searchsorted(stamps_ns + seconds * 1e9)
        angles = lengths(turn_vectors(transposed(turns[before]) @ turns[np.minimum(after, len(turns) - 1)]))
        flags[start:] = (angles > _STRAIGHT) | (after == len(turns))
        return flags

    def drop_sensor(self, sensor: str) -> None:
        """Take all that a misread sensor has added out of the map."""
        self._drop(sensor, np.ones(len(self._state.keyframes), bool), "its sensor is misread")
        self.apply()

    def _drop(self, sensor: str, keyframes: Flags, reason: str) -> None:
        """Take out the sensor's tracks that one of these keyframes saw, with the bias that they have taught."""
        state = self._state
        self._frontend.close_tracks()
        seen = set(state.observations["track"][keyframes[state.observations["keyframe"]]].tolist())
        with self._estimator.attempt():
            self._hypotheses.release([one for one in state.tracks_seen_by(sensor) if one in seen], reason, drop=True)
        self.calibrator.unlearn()

    def add_knock(self, knock: Knock, scans_made: int) -> None:
        """Turn a sensor's mount for all scans after the first so many."""
        state = self._state
        state.bias.knocks.append(knock)
        state.calibrate(self.scene.config)
        state.scans["calibration"][state.scans["id"] > scans_made] = state.calibration_id
        self.revision += 1
        if state.scans_made > scans_made:
            self._remount()

    def set_marker_sizes(self, sensor: str, sizes: MarkerSizes) -> None:
        """Note which of a sensor's markers stand out by their size."""
        own = self._state.bias.sensors.get(sensor)
        if own and (scales := sizes.odd_ones(1.0 + self._state.bias.mismatch)) != own.marker_scales:
            own.marker_scales, self.revision = scales, self.revision + 1

    def _remount(self) -> None:
        self._estimator.refresh()
        self.revision += 1
        self.apply()
        self._frontend.watchdog.reset()

    def apply(self) -> None:
        """Put the bias and the parameters in force for all that they were learnt from."""
        self._state.calibrate(self.scene.config, max(self._state.robot_start(), len(self._state.keyframes) - WINDOW))
        self._estimator.rebuild(WINDOW)

    def _follow_parameters(self, old: Config, new: Config) -> None:
        """Update the estimates that follow from the parameters: the viewpoint's error, and the travel in turns."""
        state, keyframes, start = self._state, self._state.keyframes, self._state.robot_start()
        tracks = np.flatnonzero(state.tracks["first"] >= start)
        before, after = (view_sigmas(state, one)[tracks] ** 2 for one in (old, new))
        state.tracks["view_variance"][tracks] = after + np.maximum(state.tracks["view_variance"][tracks] - before, 0.0)
        turns = drift_bases(keyframes["step"][start:], keyframes["seconds"][start:])[:, 1, 2]
        per_turn = travel_of(new.detections.max_range - old.detections.max_range, 0.0, 1.0)
        travel = keyframes["travel"][start:] + np.cumsum(turns * keyframes["measured"][start:]) * per_turn
        keyframes["travel"][start:] = np.maximum.accumulate(travel)
