"""The front end: it follows the robot through its runs, and has each scan measured, tracked and recorded."""

from bisect import bisect_right
from collections import defaultdict, deque
from dataclasses import replace
from operator import attrgetter

import numpy as np

from ..arrays.geometry import inverse, lengths, transform, turn_vectors
from ..calibration.conventions import Conventions
from ..calibration.delay import Delay
from ..model.calibration import MOUNT_TERMS, Sensor
from ..model.run import Gear, OpenRun
from ..objects.classes import mark_unique
from ..objects.scene import Scene
from ..records import Break, Floats, Ints, Odometry, Scan
from ..sensors.base import Detections, Raw
from ..sensors.models import MODELS, model_number
from ..sensors.odometry import flattened
from .keyframes import Keyframer
from .recorder import Recorder
from .tracker import Tracker
from .watchdog import BLIND_S, Verdict, Watchdog

_WITHOUT_SCANS = 2.5
"""A keyframe waits for a scan to be made at, until the motion is this many times what calls for one."""
_SPAN_S, _MEMORY_S = 0.2, 6.0
"""The robot's velocity is its mean over at least the first time, and its odometry is remembered for the second."""


class Frontend:
    """Adds keyframes, tracks and observations to the state."""

    def __init__(self, scene: Scene, run: OpenRun) -> None:
        self._scene, self._state, self._run = scene, scene.state, run
        self.loosened: list[int] = []
        """Keyframes whose odometry has lost its weight; whoever reads empties it."""
        self.slips = self.reversals = 0
        self.overruled = False
        """The latest scan's objects have shown that the wheels slipped, or count the wrong way."""
        self.seen: Detections | None = None
        """The latest scan's detections in the odometry frame, if it had any that could be used."""
        self.conventions, self.delays = Conventions(), defaultdict[str, Delay](Delay)
        self.tracker, self.watchdog, self._keyframer = Tracker(scene, run), Watchdog(scene), Keyframer(scene, run)
        self.recorder = Recorder(scene, run, self.map_from_odom)
        self._recent: deque[Odometry] = deque()
        self._near_faces = scene.config.detections.near_face_by_class()
        mark_unique(self._state, scene.config.detections.unique_classes, range(len(self._state.labels)))

    def map_from_odom(self) -> Floats:
        """Return the correction to the open run's odometry."""
        if (latest := self._run.latest) is None:
            return np.eye(4)
        step = np.eye(4) if self._run.stuck_ns else self._keyframer.step_to(latest.odom_from_base)
        return self._state.keyframes["pose"][-1] @ step @ inverse(latest.odom_from_base)

    def believed(self, sample: Odometry) -> Floats:
        """Return the sample's pose as the map takes it, or the pose at which the robot got stuck."""
        stuck_at = self._state.keyframes["odom_from_base"][-1]
        return stuck_at if self._run.stuck_ns else self.taken(sample.odom_from_base)

    def in_plane(self, odom_from_base: Floats) -> Floats:
        """Return the pose, laid flat if the robot is planar."""
        return flattened(odom_from_base) if self._scene.given.planar else odom_from_base

    def taken(self, odom_from_base: Floats) -> Floats:
        """Return a pose of the odometry as the map takes it."""
        return self._run.gear.applied(self.in_plane(odom_from_base))

    def published_correction(self) -> Floats:
        """Return the correction to the odometry as it is given, not as the map takes it."""
        if (latest := self._run.latest) is None or self._run.gear == Gear():
            return self.map_from_odom()
        return self.map_from_odom() @ latest.odom_from_base @ inverse(self._run.gear.removed(latest.odom_from_base))

    def restart(self) -> None:
        """Begin a run where the robot is, with nothing to join it to the last."""
        if latest := self._run.latest:
            self._start_run(replace(latest, after=Break.RESTART), self.map_from_odom() @ latest.odom_from_base)

    def add_odometry(self, sample: Odometry, map_from_base: Floats | None = None) -> None:
        """Follow the robot. A run that begins with this sample starts at `map_from_base`, where that is given."""
        if sample.after is not Break.NONE:
            self._run.gear = Gear()
        sample, run = Odometry(sample.stamp_ns, self.taken(sample.odom_from_base), sample.after), self._run
        if run.latest is None or sample.after is not Break.NONE:
            self._start_run(sample, map_from_base)
        elif run.stuck_ns:
            if sample.stamp_ns - run.stuck_ns > BLIND_S * 1e9:
                self._start_run(replace(sample, after=Break.JUMP))
        else:
            self._keyframer.follow(run.latest, sample)
            if self._keyframer.due(sample.odom_from_base) >= _WITHOUT_SCANS:
                self._keyframer.add(sample.stamp_ns, sample.odom_from_base)
                self.recorder.close(self.tracker.advance(sample.stamp_ns, sample.odom_from_base))
        run.latest = sample
        # A robot seldom backs up for long, so it is taken to drive on once no object shows otherwise.
        if run.gear.sign < 0.0 and sample.stamp_ns - self.watchdog.agreed_ns > BLIND_S * 1e9:
            self._change_gear(sample.odom_from_base)
        self._recent.append(sample)
        while sample.stamp_ns - self._recent[0].stamp_ns > _MEMORY_S * 1e9:
            self._recent.popleft()

    def _start_run(self, sample: Odometry, map_from_base: Floats | None = None) -> None:
        """End the last run with a keyframe where the robot then was, and begin another."""
        self.close_tracks()
        last = None if self._run.stuck_ns else self._run.latest
        if last and last.stamp_ns > self._state.keyframes["stamp_ns"][-1] and self._keyframer.due(last.odom_from_base):
            self._keyframer.add(last.stamp_ns, last.odom_from_base)
        self._state.calibrate(self._scene.config)
        self._keyframer.start_run(sample, map_from_base)
        self.watchdog.reset()
        self._recent.clear()
        self.conventions.forget_motion()
        self._run.latest, self._run.stuck_ns, self._state.hint = sample, None, None

    def ensure_keyframe(self, number: int) -> None:
        """Add a keyframe where the robot is, unless one of this id has been made."""
        if self._state.keyframes_made <= number and (latest := self._run.latest):
            self._keyframer.add(latest.stamp_ns, latest.odom_from_base)

    def close_tracks(self) -> None:
        """Close every track."""
        self.recorder.close(np.ones(len(self._run.tracks), bool))
        self._run.tracked_from = None

    def add_scan(self, scan: Scan) -> Ints:
        """Track and record a scan's detections. Returns the serial number of each one's track, or -1."""
        run, odom_from_base, seen = self._run, self.taken(scan.odom_from_base), None
        self.overruled = False
        if len(scan.points):
            scan = self._with_classes(scan)
            seen = self._measure(scan, odom_from_base)
        if seen:
            verdict = self.watchdog.judge(scan, odom_from_base, seen, bool(run.stuck_ns))
            self._heed(verdict, scan, odom_from_base)
            if verdict is Verdict.REVERSED:
                odom_from_base = self.taken(scan.odom_from_base)
                seen = seen.model.measure(seen.raw, odom_from_base)
        self.seen = seen
        if not run.stuck_ns:
            self.recorder.close(self.tracker.advance(scan.stamp_ns, odom_from_base))
            if self._keyframer.due(odom_from_base) >= 1.0:
                self._keyframer.add(scan.stamp_ns, odom_from_base)
        if seen is None or run.stuck_ns:
            return np.full(len(scan.points), -1)
        rows, taken = self.tracker.take(scan, seen)
        self.recorder.record(scan, seen, rows, taken, odom_from_base)
        if self.watchdog.needs_reference(scan.sensor):
            mapped = run.tracks["track"] >= 0
            placed = rows[taken][mapped[rows[taken]] | seen.model.measures_range]
            means, covariances = run.tracks["mean"][placed], run.tracks["covariance"][placed]
            self.watchdog.refer_to(scan, odom_from_base, means, covariances, mapped[placed])
        # How far a box is shows only once it is tracked.
        within = lengths(run.tracks["mean"] - seen.origin) <= self._scene.given.detections.max_range
        return np.append(np.where(within | seen.model.measures_range, run.tracks["serial"], -1), -1)[rows]

    def _with_classes(self, scan: Scan) -> Scan:
        """Note what the parameters and the detector say of the scan's classes."""
        state, known = self._state, len(self._state.labels)
        labels = {label: state.label_number(label) for label in scan.labels}
        mark_unique(state, self._scene.config.detections.unique_classes, range(known, len(state.labels)))
        if scan.numbered:
            state.unique.update(labels.values())
        for label in self._near_faces.keys() & labels.keys():
            state.near_faces.setdefault(labels[label], self._near_faces[label])
        return replace(scan, numbered=True) if state.unique.issuperset(labels.values()) else scan

    def _measure(self, scan: Scan, odom_from_base: Floats) -> Detections | None:
        """Return the scan's detections in the odometry frame, unless its sensor's positions are known to be misread."""
        sensors, count, config = self._state.bias.sensors, len(scan.points), self._scene.config
        if scan.sensor not in sensors:
            sensors[scan.sensor] = Sensor(np.array([config.detections.of_sensor(scan.sensor, t) for t in MOUNT_TERMS]))
            self._state.calibrate(config)
        sensor = sensors[scan.sensor]
        sensor.model, sensor.focal_length = model_number(scan), scan.focal_length or 0.0
        sensor.states_covariances |= scan.covariances is not None
        self.conventions.add(scan)
        if (model := MODELS[sensor.model]).measures_range:
            self.delays[scan.sensor].add(scan, self._recent, sensor.mount[MOUNT_TERMS.index("focal_error")])
        if scan.sensor in self.conventions.wrong:
            return None
        raw = Raw(
            scan.points,
            scan.sizes,
            np.ones(count, bool) if scan.cut is None else ~scan.cut,
            np.zeros((count, 3, 3)) if scan.covariances is None else scan.covariances + 1e-6 * np.eye(3),
            np.array(sensor.focal_length),
            scan.base_from_sensor,
            self._velocity(scan, odom_from_base, max(sensor.mount[3], _SPAN_S)),
            np.array(self._state.calibration.sensors[list(sensors).index(scan.sensor)]),
        )
        return model.measure(raw, odom_from_base)

    def _velocity(self, scan: Scan, odom_from_base: Floats, span_s: float) -> Floats:
        """Return the sensor's rate of turn and its velocity, on the base's axes."""
        count = bisect_right(self._recent, scan.stamp_ns - round(span_s * 1e9), key=attrgetter("stamp_ns"))
        if not count or scan.retimed:  # The velocity serves only to make up for a delay.
            return np.zeros((2, 3))
        earlier = self._recent[count - 1]
        back, origin = inverse(odom_from_base) @ earlier.odom_from_base, scan.base_from_sensor[:3, 3]
        motion = np.array([turn_vectors(back[:3, :3]), transform(back, origin) - origin])
        return motion / ((earlier.stamp_ns - scan.stamp_ns) * 1e-9)

    def _change_gear(self, since: Floats) -> None:
        run, before = self._run, self._run.gear
        run.gear, self.reversals = before.changed_at(since), self.reversals + (before.sign > 0.0)
        if run.latest:
            run.latest = replace(run.latest, odom_from_base=run.gear.applied(before.removed(run.latest.odom_from_base)))
        self._recent.clear()

    def _heed(self, verdict: Verdict, scan: Scan, odom_from_base: Floats) -> None:
        """Act on what the objects say of the odometry."""
        if verdict is not Verdict.NONE and not self._run.stuck_ns:
            self.overruled = True
            self.close_tracks()
            self.loosened += self._keyframer.loosen(self.watchdog.suspect_since_ns)
            if verdict is Verdict.REVERSED:
                self._change_gear(self.watchdog.suspect_from)
            else:
                self.slips += 1
        elif verdict is Verdict.NONE and self._run.stuck_ns and not self.watchdog.needs_reference(scan.sensor):
            self._start_run(Odometry(scan.stamp_ns, odom_from_base, Break.JUMP))
        if verdict is Verdict.STUCK:
            self._run.stuck_ns = scan.stamp_ns
