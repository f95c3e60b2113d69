"""From odometry and scans to the state: runs and their keyframes, with each scan tracked and recorded."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays.geometry import inverse, motion_between
from ..arrays.table import Table
from ..calibration.conventions import Conventions
from ..config import Config
from ..model.state import MapState
from ..objects.classes import Confusion, mark_unique
from ..records import Break, Floats, Ints, Odometry, Scan
from ..sensors.measurements import measure
from ..sensors.mounts import Mounts
from ..sensors.visibility import Visibility
from .keyframes import Keyframer, flattened
from .recorder import Fate, Recorder
from .tracker import OpenTracks, Tracker
from .watchdog import BLIND_S, Verdict, Watchdog

_WITHOUT_SCANS = 2.5
"""A keyframe waits for a scan to be made at, until the motion is this many times what calls for one."""


@dataclass
class OpenRun:
    """A mapper, put aside in the middle of a run."""

    latest: Odometry
    tracks: OpenTracks
    held: Table
    ended: list[int]
    moving_seconds: float
    stuck_ns: int | None

    def continues_with(self, sample: Odometry | Scan) -> bool:
        """The sample is the next of the same odometry: it comes soon, and from about where the robot was."""
        seconds = (sample.stamp_ns - self.latest.stamp_ns) * 1e-9
        distance, turn = motion_between(self.latest.odom_from_base, sample.odom_from_base)
        near = distance <= 0.1 + min(30.0 * seconds, 5.0) and turn <= 0.5
        return (isinstance(sample, Scan) or sample.after is Break.NONE) and 0.0 <= seconds <= 2.0 and near


class Mapper:
    """Feeds the state."""

    def __init__(self, state: MapState, config: Config, confusion: Confusion) -> None:
        self.state, self._config, self._given = state, config, config
        self.tracker = Tracker(state, config, confusion)
        self.latest: Odometry | None = None
        """None until a run has begun."""
        self.loosened: list[int] = []
        """Keyframes whose odometry has lost its weight; whoever reads empties it."""
        self.stuck_ns: int | None = None
        """While the wheels turn and the robot stands: the stamp at which the objects last showed that."""
        self.slips = self.carries = self.carried_ns = 0
        self._keyframer = Keyframer(state, config)
        self._watchdog = Watchdog(config, Visibility(state, config.detections.max_range).in_view)
        self._near_faces = config.detections.near_face_by_class()
        mark_unique(state, config.detections.unique_classes, range(len(state.labels)))
        self.conventions = Conventions()
        self.mounts = Mounts(state, config)
        self.recorder = Recorder(state, config, self.tracker, self._keyframer, self.map_from_odom)

    def retune(self, config: Config) -> None:
        """Take other parameters."""
        self._config = self._keyframer.config = config
        self.tracker.retune(config)
        self.recorder.retune(config)
        # Odometry has rare large errors, which a sigma that fits the usual ones would take for a mishap.
        sigmas = {name: value for name, value in vars(self._given.odometry).items() if name.endswith("sigma")}
        odometry = replace(
            config.odometry, **{name: max(value, getattr(config.odometry, name)) for name, value in sigmas.items()}
        )
        in_view = Visibility(self.state, config.detections.max_range).in_view
        self._watchdog = Watchdog(replace(config, odometry=odometry), in_view)

    def saved(self) -> OpenRun | None:
        """The open run, if there is one."""
        if self.latest is None:
            return None
        held, ended, moving_seconds = self.recorder.held, self.recorder.ended, self._keyframer.moving_seconds
        return OpenRun(self.latest, self.tracker.saved(), held, ended, moving_seconds, self.stuck_ns)

    def restore(self, run: OpenRun) -> None:
        """Go on with it."""
        self.latest, self.recorder.held, self.recorder.ended = run.latest, run.held, run.ended
        self.tracker.restore(run.tracks)
        self._keyframer.moving_seconds, self.stuck_ns = run.moving_seconds, run.stuck_ns
        mapped = run.tracks.table["track"]
        self.state.tracks["open"][mapped[mapped >= 0]] = True

    def map_from_odom(self) -> Floats:
        """The correction to the open run's odometry."""
        if self.latest is None:
            return np.eye(4)
        step = np.eye(4) if self.stuck_ns else self._keyframer.step_to(self.latest.odom_from_base)
        return self.state.keyframes["pose"][-1] @ step @ inverse(self.latest.odom_from_base)

    def believed(self, sample: Odometry) -> Floats:
        """The sample's pose as the map takes it, or where the robot got stuck."""
        return self.state.keyframes["odom_from_base"][-1] if self.stuck_ns else self.in_plane(sample.odom_from_base)

    def localized(self) -> bool:
        """The open run lies in the survey's frame or else the map's first component, or there is nothing to be found in."""
        if self._config.landmarks_file or self.state.anchors:
            return self.latest is not None and self.state.run_components[-1] in self.state.anchored_components()
        return bool(self.state.run_components[-1] == 0) if self.latest else not len(self.state.keyframes)

    def in_plane(self, odom_from_base: Floats) -> Floats:
        """The pose as the map takes it."""
        return flattened(odom_from_base) if self._given.planar else odom_from_base

    def add_odometry(self, sample: Odometry, map_from_base: Floats | None = None) -> None:
        """Follow the robot. A run that begins with this sample starts at `map_from_base`, where that is given."""
        sample = Odometry(sample.stamp_ns, self.in_plane(sample.odom_from_base), sample.after)
        if self.latest is None or sample.after is not Break.NONE:
            self._start_run(sample, map_from_base)
        elif self.stuck_ns:
            if sample.stamp_ns - self.stuck_ns > BLIND_S * 1e9:
                self._start_run(replace(sample, after=Break.JUMP))
        else:
            self._keyframer.follow(self.latest, sample)
            if self._keyframer.due(sample.odom_from_base) >= _WITHOUT_SCANS:
                self._keyframer.add(sample.stamp_ns, sample.odom_from_base)
                self.recorder.close(self.tracker.advance(sample.stamp_ns, sample.odom_from_base))
        self.latest = sample
        self.mounts.follow(sample)

    def _start_run(self, sample: Odometry, map_from_base: Floats | None = None) -> None:
        self._end_run()
        self._keyframer.start_run(sample, map_from_base, self.stuck_ns)
        self._watchdog.reset()
        self.mounts.recent.clear()
        self.conventions.forget_motion()
        self.latest, self.stuck_ns = sample, None

    def _end_run(self) -> None:
        """Close every track, and put a keyframe where the robot last was."""
        self.close_tracks()
        last = None if self.stuck_ns else self.latest
        if last and last.stamp_ns > self.state.keyframes["stamp_ns"][-1] and self._keyframer.due(last.odom_from_base):
            self._keyframer.add(last.stamp_ns, last.odom_from_base)

    def _heed(self, verdict: Verdict, scan: Scan, odom_from_base: Floats) -> None:
        """Act on what the objects say of the odometry."""
        if verdict is Verdict.CARRIED:
            self.carries, self.carried_ns = self.carries + 1, self._watchdog.suspect_since_ns
            self._start_run(
                Odometry(scan.stamp_ns, odom_from_base, Break.RESTART), self.map_from_odom() @ odom_from_base
            )
        elif verdict is not Verdict.NONE and not self.stuck_ns:
            self.slips += 1
            self.close_tracks()
            self.loosened += self._keyframer.loosen(self._watchdog.suspect_since_ns)
        elif verdict is Verdict.NONE and self.stuck_ns and not self._watchdog.needs_reference(scan.sensor):
            self._start_run(Odometry(scan.stamp_ns, odom_from_base, Break.JUMP))
        if verdict is Verdict.STUCK:
            self.stuck_ns = scan.stamp_ns

    def remounted(self, before: dict[str, Floats]) -> None:
        """Where a mount has changed, the objects leap. That is no fault of the odometry."""
        if not self.stuck_ns and any((mount != self.state.bias.mounts[name]).any() for name, mount in before.items()):
            self._watchdog.reset()

    def close_tracks(self) -> None:
        """Close every track."""
        self.recorder.close(np.ones(len(self.tracker.table), bool))
        self.tracker.forget_motion()

    def _with_classes(self, scan: Scan) -> Scan:
        """Note what the parameters and the detector say of the scan's classes."""
        state, known = self.state, len(self.state.labels)
        labels = {label: state.label_number(label) for label in scan.labels}
        mark_unique(state, self._config.detections.unique_classes, range(known, len(state.labels)))
        if scan.numbered:
            state.unique.update(labels.values())
        for label in self._near_faces.keys() & labels.keys():
            state.near_faces.setdefault(labels[label], self._near_faces[label])
        return replace(scan, numbered=True) if state.unique.issuperset(labels.values()) else scan

    def add_scan(self, scan: Scan) -> Ints:
        """Track and record a scan's detections. Returns the serial number of each one's track, or -1."""
        state, odom_from_base = self.state, self.in_plane(scan.odom_from_base)
        seen = None
        if len(scan.points):
            scan = self._with_classes(scan)
            self.conventions.add(scan)
        if len(scan.points) and scan.sensor not in self.conventions.wrong:
            seen = measure(*self.mounts.corrected(scan, odom_from_base), odom_from_base, self._config)
            self._heed(self._watchdog.judge(scan, odom_from_base, seen, bool(self.stuck_ns)), scan, odom_from_base)
        if not self.stuck_ns:
            self.recorder.close(self.tracker.advance(scan.stamp_ns, odom_from_base))
            if self._keyframer.due(odom_from_base) >= 1.0:
                self._keyframer.add(scan.stamp_ns, odom_from_base)
        if seen is None or self.stuck_ns:
            return np.full(len(scan.points), -1)
        state.scans += 1
        labels = np.array([state.label_number(label) for label in scan.labels])
        rows = self.tracker.take(scan, seen, labels, self.recorder.view_variances(scan.labels))
        self.recorder.fates[Fate.UNTRACKED] += int((rows < 0).sum())
        taken = np.flatnonzero((rows >= 0) & (seen.twins == np.arange(len(rows))))
        self.recorder.record(seen, taken, rows[taken], odom_from_base)
        if self._watchdog.needs_reference(scan.sensor):
            table = self.tracker.table
            placed = rows[taken][(table["track"][rows[taken]] >= 0) | (seen.ranges is not None)]
            self._watchdog.refer_to(
                scan, odom_from_base, table["mean"][placed], table["covariance"][placed], table["track"][placed] >= 0
            )
        return np.append(self.tracker.table["serial"], -1)[rows]
