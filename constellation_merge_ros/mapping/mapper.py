"""From odometry and scans to the state: keyframes, and the observations of tracks that have earned a place."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays.geometry import inverse, lengths, rotated, transform
from ..arrays.table import Table
from ..config import Config
from ..merging.noise import step_covariance
from ..records import Break, Flags, Floats, Ints, Odometry, Scan
from .classes import Confusion
from .keyframes import Keyframer, drift_variances, flattened, motion_between
from .measurements import Measurements, measure
from .state import COVARIANCE, POINT, MapState
from .tracker import OpenTracks, Tracker
from .visibility import Visibility
from .watchdog import BLIND_S, Verdict, Watchdog

_WITHOUT_SCANS = 2.5
"""A keyframe waits for a scan to be made at, until the motion is this many times what calls for one."""
_DEPTH_SIGMA = 0.25
"""A track of rays enters the map once its depth is known to this share."""
_PERSISTENCE_S = 1.0
"""A slow detector cannot gather `tracking.min_detections`; a track that lasts this long is of an object too."""
_MAX_HELD_KEYFRAMES = 100
_NEW_VIEW = 0.3
"""The turn of the view, rad, after which the viewpoint's error counts as new."""
_WOBBLE = 1.5
"""A box that changes its shape with the viewpoint also shifts its centre: by this many times that change."""


def held_observations() -> Table:
    """An empty table of observations whose tracks are not yet in the map."""
    return Table(
        serial=np.int64, keyframe=np.int64, scan=np.int64, origin=POINT, point=POINT, covariance=COVARIANCE, ray=bool
    )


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
        self.state, self._config = state, config
        self.tracker = Tracker(state, config, confusion)
        self.held = held_observations()
        self.latest: Odometry | None = None
        """None until a run has begun."""
        self.ended: list[int] = []
        """Tracks of the map that have closed; whoever looks into them empties the list."""
        self.entered: list[tuple[int, int]] = []
        """The serial and track numbers of the tracks that have entered the map; whoever reads empties it."""
        self.loosened: list[int] = []
        """Keyframes whose odometry has lost its weight; whoever reads empties it."""
        self.stuck_ns: int | None = None
        """While the wheels turn and the robot stands: the stamp at which the objects last showed that."""
        self.slips = self.carries = self.carried_ns = 0
        self._keyframer = Keyframer(state, config)
        self._watchdog = Watchdog(config, Visibility(state, config.detections.max_range).in_view)
        self._class_sigmas = config.detections.sigma_by_class()

    def saved(self) -> OpenRun | None:
        """The open run, if there is one."""
        return (
            OpenRun(
                self.latest, self.tracker.saved(), self.held, self.ended, self._keyframer.moving_seconds, self.stuck_ns
            )
            if self.latest
            else None
        )

    def restore(self, run: OpenRun) -> None:
        """Go on with it."""
        self.latest, self.held, self.ended = run.latest, run.held, run.ended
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
        """The open run is part of the first piece of the map, or there is no map to be found in."""
        return bool(self.state.run_pieces[-1] == 0) if self.latest else not len(self.state.keyframes)

    def in_plane(self, odom_from_base: Floats) -> Floats:
        """The pose as the map takes it."""
        return flattened(odom_from_base) if self._config.planar else odom_from_base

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
                self._close(self.tracker.advance(sample.stamp_ns, sample.odom_from_base))
        self.latest = sample

    def _start_run(self, sample: Odometry, map_from_base: Floats | None = None) -> None:
        self._end_run()
        self._keyframer.start_run(sample, map_from_base, self.stuck_ns)
        self._watchdog.reset()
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

    def close_tracks(self) -> None:
        """Close every track."""
        self._close(np.ones(len(self.tracker.table), bool))
        self.tracker.forget_motion()

    def disown(self) -> None:
        """Keep following the open tracks that have left the map, so that their objects do not enter it again."""
        table = self.tracker.table
        gone = (table["track"] >= 0) & (np.append(self.state.tracks["landmark"], 0)[table["track"]] < 0)
        self.state.tracks["open"][table["track"][gone]] = False
        table["moving"][gone], table["track"][gone] = True, -1

    def add_scan(self, scan: Scan) -> Ints:
        """Track and record a scan's detections. Returns the serial number of each one's track, or -1."""
        state, odom_from_base = self.state, self.in_plane(scan.odom_from_base)
        seen = (
            measure(scan, odom_from_base, self._config.detections, self._config.merging.strict_classes)
            if len(scan.points)
            else None
        )
        if seen:
            self._heed(self._watchdog.judge(scan, odom_from_base, seen, bool(self.stuck_ns)), scan, odom_from_base)
        if not self.stuck_ns:
            self._close(self.tracker.advance(scan.stamp_ns, odom_from_base))
            if self._keyframer.due(odom_from_base) >= 1.0:
                self._keyframer.add(scan.stamp_ns, odom_from_base)
        if seen is None or self.stuck_ns:
            return np.full(len(scan.points), -1)
        state.scans += 1
        labels = np.array([state.label_number(label) for label in scan.labels])
        rows = self.tracker.take(scan, seen, labels, self._view_variances(scan.labels))
        taken = np.flatnonzero((rows >= 0) & (seen.twins == np.arange(len(rows))))
        self._observe(seen, taken, rows[taken], odom_from_base)
        self._admit(rows[taken], seen.origin)
        self._describe(rows[taken])
        if self._watchdog.needs_reference(scan.sensor):
            table = self.tracker.table
            placed = rows[taken][(table["track"][rows[taken]] >= 0) | (seen.ranges is not None)]
            self._watchdog.refer_to(
                scan, odom_from_base, table["mean"][placed], table["covariance"][placed], table["track"][placed] >= 0
            )
        return np.append(self.tracker.table["serial"], -1)[rows]

    def _view_variances(self, labels: tuple[str, ...] | list[str]) -> Floats:
        usual = self._config.detections.position_sigma
        return np.array([self._class_sigmas.get(label, usual) for label in labels]) ** 2

    def _observe(self, seen: Measurements, detections: Ints, rows: Ints, odom_from_base: Floats) -> None:
        """Tie each track's first detection since the last keyframe to that keyframe."""
        table, keyframe = self.tracker.table, len(self.state.keyframes) - 1
        fresh = (table["keyframe"][rows] != keyframe) & seen.whole[detections] & ~table["moving"][rows]
        fresh &= self._view_is_new(seen, detections, rows)
        if not fresh.any():
            return
        detections, rows = detections[fresh], rows[fresh]
        table["keyframe"][rows] = keyframe
        odom_from_keyframe = self.state.keyframes["odom_from_base"][keyframe]
        points, covariances = seen.at(detections, np.maximum(lengths(table["mean"][rows] - seen.origin), 1e-3))
        since = drift_variances(self._config, *motion_between(odom_from_keyframe, odom_from_base))
        covariances = covariances + step_covariance(since, points - odom_from_base[:3, 3], self._config.planar)
        keyframe_from_odom = self._keyframer.step_to(odom_from_base) @ inverse(odom_from_base)
        columns = {
            "keyframe": np.full(len(rows), keyframe),
            "scan": np.full(len(rows), self.state.scans),
            "origin": np.tile(transform(keyframe_from_odom, seen.origin), (len(rows), 1)),
            "point": transform(keyframe_from_odom, points),
            "covariance": rotated(keyframe_from_odom[:3, :3], covariances),
            "ray": np.full(len(rows), seen.ranges is None),
        }
        mapped = table["track"][rows] >= 0
        if mapped.any():
            own = {name: column[mapped] for name, column in columns.items()}
            self.state.observe(own | {"track": table["track"][rows[mapped]]})
        if not mapped.all():
            own = {name: column[~mapped] for name, column in columns.items()}
            self.held.append(len(rows) - mapped.sum(), serial=table["serial"][rows[~mapped]], **own)
            if self.held["keyframe"][0] < keyframe - _MAX_HELD_KEYFRAMES:
                self.held.keep(self.held["keyframe"] >= keyframe - _MAX_HELD_KEYFRAMES // 2)

    def _view_is_new(self, seen: Measurements, detections: Ints, rows: Ints) -> Flags:
        """Where the viewpoint's error outweighs the sensor's, a second look from the same side only repeats it."""
        table, travel = self.tracker.table, self.state.keyframes["travel"]
        if seen.ranges is None:
            return np.ones(len(rows), bool)
        view = self._view_variances([self.state.labels[label] for label in table["label"][rows].tolist()])
        repeated = 1.0 - np.einsum("nii->n", seen.covariances[detections]) / np.maximum(3.0 * view, 1e-12)
        since = travel[-1] - travel[table["keyframe"][rows]]
        return (table["keyframe"][rows] < 0) | (since >= _NEW_VIEW * repeated * seen.ranges[detections])

    def _admit(self, rows: Ints, origin: Floats) -> None:
        table, rules = self.tracker.table, self._config.tracking
        lasted = (table["seen_ns"][rows] - table["first_ns"][rows]) * 1e-9 >= _PERSISTENCE_S
        ready = (table["track"][rows] < 0) & (lasted | (table["detections"][rows] >= rules.min_detections))
        for row in rows[ready & ~table["moving"][rows]].tolist():
            held = self.held["serial"] == table["serial"][row]
            # Clutter can fall twice on one spot while the robot stands, but hardly while it moves.
            if table["detections"][row] < rules.min_detections and held.sum() < 2:
                continue
            if held.any() and (not self.held["ray"][held].all() or self._has_depth(row, origin, int(held.sum()))):
                self._enter(row, held)

    def _has_depth(self, row: int, origin: Floats, views: int) -> bool:
        table = self.tracker.table
        if views < 3 or table["detections"][row] < 2 * self._config.tracking.min_detections:
            return False
        if table["parallax"][row] < self._config.tracking.min_parallax:
            return False
        depth = float(lengths(table["mean"][row] - origin))
        sigma = np.sqrt(np.trace(table["covariance"][row]))
        return bool(sigma < _DEPTH_SIGMA * depth and depth < self._config.detections.max_range)

    def _enter(self, row: int, held: Flags, confirmed: bool = True) -> None:
        table, keyframes = self.tracker.table, self.state.keyframes
        columns = {name: column[held] for name, column in self.held.columns().items() if name != "serial"}
        self.held.keep(~held)
        mean = table["mean"][row]
        # Held rays were taken at the depths believed then.
        arms = columns["point"] - columns["origin"]
        depths = lengths(transform(inverse(keyframes["odom_from_base"][columns["keyframe"]]), mean) - columns["origin"])
        scale = np.where(columns["ray"], np.maximum(depths, 1e-3) / np.maximum(lengths(arms), 1e-9), 1.0)
        columns["point"] = columns["origin"] + arms * scale[:, None]
        columns["covariance"] = columns["covariance"] * scale[:, None, None] ** 2
        track = len(self.state.tracks)
        position = transform(self.map_from_odom(), mean)
        self.state.tracks.append(
            landmark=track, position=position, first=columns["keyframe"][0], open=True, confirmed=confirmed
        )
        self.state.observe(columns | {"track": np.full(len(arms), track)})
        table["track"][row] = track
        self.entered.append((int(table["serial"][row]), track))

    def _describe(self, rows: Ints) -> None:
        table, tracks = self.tracker.table, self.state.tracks
        rows = rows[table["track"][rows] >= 0]
        for name in ("label", "size", "detections"):
            tracks[name][table["track"][rows]] = table[name][rows]
        for serial, track in zip(table["serial"][rows].tolist(), table["track"][rows].tolist(), strict=True):
            self.state.votes[track] = self.tracker.notes[serial].votes
            landmark = tracks["landmark"][track]
            if landmark in self.state.members and (
                landmark == track or tracks["label"][landmark] != tracks["label"][track]
            ):
                self.state.relabel([landmark])
        count, total, squares = table["aspects"][rows].T
        wobble = np.maximum(squares / np.maximum(count, 1) - (total / np.maximum(count, 1)) ** 2, 0.0)
        view = self._view_variances([self.state.labels[label] for label in table["label"][rows].tolist()])
        tracks["view_variance"][table["track"][rows]] = view + wobble * (_WOBBLE * table["size"][rows].min(axis=1)) ** 2

    def _keep_glimpse(self, row: int) -> None:
        """A track too short to enter the map may yet be tied to a landmark near it that nothing else has just seen."""
        tracks, held = self.state.tracks, self.held["serial"] == self.tracker.table["serial"][row]
        if not held.any() or self.held["ray"][held].any() or not len(tracks) or self._config.merging.mode == "off":
            return
        distances = lengths(tracks["position"] - transform(self.map_from_odom(), self.tracker.table["mean"][row]))
        distances[tracks["landmark"] != np.arange(len(tracks))] = np.inf
        seen = self.state.tracks_of(int(distances.argmin()))
        idle = not tracks["open"][seen].any() and tracks["last"][seen].max() < self.held["keyframe"][held][0]
        if idle and distances.min() < 0.2 * self._config.detections.max_range:
            self._enter(row, held, confirmed=False)
            self._describe(np.array([row]))

    def _close(self, lost: Flags) -> None:
        if not lost.any():
            return
        table = self.tracker.table
        for row in np.flatnonzero(lost & (table["track"] < 0) & ~table["moving"]).tolist():
            self.state.strays += 1
            self._keep_glimpse(row)
        mapped = lost & (table["track"] >= 0)
        self.state.tracks["open"][table["track"][mapped]] = False
        self.ended += table["track"][mapped].tolist()
        if (lost & ~mapped).any():
            self.held.keep(~np.isin(self.held["serial"], table["serial"][lost]))
        self.tracker.drop(lost)
