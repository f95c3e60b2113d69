"""The short-term tracker: it follows objects while they stay in view, and starts a new track when in doubt.

It works in the odometry frame with one small filter for each track, so no loop closure disturbs it.
"""

from collections import deque
from dataclasses import dataclass, field
from statistics import median

import numpy as np

from ..arrays.geometry import EYE, dots, lengths, motion_between
from ..arrays.small import mahalanobis, traces
from ..arrays.table import Table
from ..config import Config
from ..merging.noise import SLACK, gate, step_covariance
from ..model.state import COVARIANCE, POINT, MapState
from ..objects.classes import Confusion
from ..objects.spacing import Spacing
from ..records import Flags, Floats, Ints, Scan
from ..sensors.measurements import Measurements, corrected, first_belief, in_inverse_depth
from .assignment import are_apart, clear_choices
from .keyframes import drift_variances, travel_of

_GATE, _RAY_GATE, _ID_GATE = 16.0, 13.0, 200.0
_SIZE_SIGMA = 0.2
"""Of the log size of a 2D box from one frame to the next."""
_VIEW_JITTER = 0.3
"""The share of the viewpoint variance that shows between two frames; the rest builds up as the view turns."""
_MAX_LEAP = 0.4
_MAX_TRACKS, _RECENT = 2000, 64
_IN_DOUBT = -2


@dataclass
class Notes:
    """What is known of one open track, apart from its filter."""

    votes: dict[int, int] = field(default_factory=dict)
    identity: str = ""
    """The sensor and the id that its detector gave."""


def open_tracks() -> Table:
    """An empty table of open tracks; docs/maps.md describes the columns."""
    return Table(
        serial=np.int64, track=np.int64, label=np.int64, mean=POINT, covariance=COVARIANCE,
        first_direction=POINT, parallax=float, box=float, aspects=POINT, size=POINT,
        detections=np.int64, missed=np.int64, first_ns=np.int64, seen_ns=np.int64,
        unseen_travel=float, keyframe=np.int64, moving=bool,
    )  # fmt: skip


@dataclass
class OpenTracks:
    """A tracker, put aside."""

    odom_from_base: Floats | None
    table: Table
    notes: dict[int, Notes]


class Tracker:
    """The open tracks. Each has a serial number for life, and a track number once it is in the map."""

    def __init__(self, state: MapState, config: Config, confusion: Confusion) -> None:
        self.table = open_tracks()
        self.notes: dict[int, Notes] = {}
        self._serials = 0
        self._odom_from_base: Floats | None = None
        self._state, self._confusion = state, confusion
        self.retune(config)

    def retune(self, config: Config) -> None:
        """Take other parameters."""
        self._config, self._spacing = config, Spacing(self._state, config.detections.max_range).of
        self._errors = deque([0.0] * (_RECENT // 8), _RECENT)

    def saved(self) -> OpenTracks:
        """All that it knows."""
        return OpenTracks(self._odom_from_base, self.table, self.notes)

    def restore(self, saved: OpenTracks) -> None:
        """Go on from there."""
        self._odom_from_base, self.table, self.notes = saved.odom_from_base, saved.table, saved.notes
        self._serials = max(saved.notes, default=-1) + 1

    def forget_motion(self) -> None:
        """The next pose does not follow from the last."""
        self._odom_from_base = None

    def advance(self, stamp_ns: int, odom_from_base: Floats) -> Flags:
        """Let the odometry's noise blur the tracks. Returns the rows that are lost."""
        table, config = self.table, self._config
        before = odom_from_base if self._odom_from_base is None else self._odom_from_base
        self._odom_from_base, motion = odom_from_base, motion_between(before, odom_from_base)
        drift = step_covariance(drift_variances(config, *motion), table["mean"] - odom_from_base[:3, 3], config.planar)
        table["covariance"][:] += drift
        table["unseen_travel"][:] += travel_of(config, *motion)
        table["missed"][:] += 1
        unseen_s, unseen = (stamp_ns - table["seen_ns"]) * 1e-9, table["unseen_travel"] / config.detections.max_range
        faded = (table["missed"] > 3) & (unseen_s > 0.7)
        # An object in the map waits for a robot that stands still, so that flicker makes no new landmarks.
        lost = (faded & ((table["track"] < 0) | (unseen > 0.15))) | ((table["missed"] > 1) & (unseen > 0.5))
        for row in (lost & (unseen < 1.0) & (unseen_s < 10.0)).nonzero()[0].tolist():
            lost[row] = not self.notes[table["serial"][row]].identity
        return lost

    def drop(self, lost: Flags) -> None:
        """Forget these rows."""
        for serial in self.table["serial"][lost].tolist():
            del self.notes[serial]
        self.table.keep(~lost)

    def take(self, scan: Scan, seen: Measurements, labels: Ints, view_variances: Floats) -> Ints:
        """Give each detection to an open track or to a new one. Returns its row, or -1 where no track fits in."""
        names = scan.labels if scan.numbered else scan.tracking_ids or ()
        identities = [f"{scan.sensor}\n{name}" if name else "" for name in names]
        boxes = np.log(np.maximum((scan.sizes[:, 0] + scan.sizes[:, 1]) / 2.0, 1e-6))
        rows = np.where(seen.twins == np.arange(len(labels)), -1, _IN_DOUBT)
        if len(self.table):
            self._follow(seen, labels, view_variances, boxes, identities, rows)
        new = ((rows == -1) & seen.whole).nonzero()[0][: max(_MAX_TRACKS - len(self.table), 0)]
        if len(new):
            rows[new] = self._start(seen, new, view_variances[new])
        taken = (rows >= 0).nonzero()[0]
        self._note(scan, seen, taken, rows[taken], identities)
        self.table["box"][rows[taken]] = np.nan
        if seen.ranges is None:
            whole = taken[seen.whole[taken]]
            depths = np.maximum(lengths(self.table["mean"][rows[whole]] - seen.origin), 1e-3)
            self.table["box"][rows[whole]] = boxes[whole] + np.log(depths)
        rows = np.maximum(rows, -1)[seen.twins]
        self._vote(rows[rows >= 0], labels[rows >= 0])
        return rows

    def _follow(
        self, seen: Measurements, labels: Ints, view: Floats, boxes: Floats, identities: list[str], rows: Ints
    ) -> None:
        table = self.table
        arms = table["mean"] - seen.origin
        depths = np.maximum(lengths(arms), 1e-3)
        named = self._named_pairs(identities, len(labels))
        widening = 1.0 if seen.ranges is None else self._widening()
        near = self._within_reach(seen, arms, depths, view, widening * _GATE)
        detections, tracks = (near & (named >= 0) | (named > 0) if identities else near).nonzero()
        if not len(tracks):
            return
        points, noise = seen.at(detections, depths[tracks])
        noise = noise + _VIEW_JITTER * view[detections, None, None] * EYE
        residuals, spread = points - table["mean"][tracks], table["covariance"][tracks] + noise
        errors = mahalanobis(residuals, spread)
        errors -= 2.0 * self._confusion.of_detections(labels[detections], table["label"][tracks])
        if seen.ranges is None:
            growth = (boxes[detections] + np.log(depths[tracks]) - table["box"][tracks]) / _SIZE_SIGMA
            errors += np.fmax(growth**2, 0.0) * seen.whole[detections]
        known = named[detections, tracks] > 0
        usual = _RAY_GATE if seen.ranges is None else _GATE
        possible = errors < np.where(known, _ID_GATE, usual * widening)
        # However blurred a track has become, it does not leap as far as the next object of its class may stand.
        far = (errors >= usual) | (dots(residuals, residuals) > _GATE * traces(noise))
        leaps = (possible & ~known & far).nonzero()[0]
        if len(leaps):
            possible[leaps] = lengths(residuals[leaps]) < _MAX_LEAP * self._spacing(table["label"][tracks[leaps]])
        pairs = (possible & (rows[detections] == -1)).nonzero()[0]
        if not are_apart(detections[pairs], tracks[pairs]):
            costs = errors[pairs] + np.linalg.slogdet(spread[pairs])[1]
            if seen.ranges is None:
                costs -= 6.0 * np.log(depths[tracks[pairs]])
            pairs = pairs[self._choose(detections[pairs], tracks[pairs], known[pairs], costs, rows)]
        rows[detections[pairs]] = tracks[pairs]
        self._correct(seen, tracks[pairs], residuals[pairs], noise[pairs], view[detections[pairs]])
        if seen.ranges is not None:
            self._errors.extend(errors[pairs].tolist())

    def _choose(self, detections: Ints, tracks: Ints, known: Flags, costs: Floats, rows: Ints) -> Ints:
        """Of pairs that compete, the clear ones: first those that the detector names, then those of settled tracks."""
        settled = self.table["detections"][tracks] >= self._config.tracking.min_detections
        chosen, free = [], np.ones(len(self.table), bool)
        for turn in (known, ~known & settled, ~known & ~settled):
            if not len(doubtful := (turn & (rows[detections] == -1) & free[tracks]).nonzero()[0]):
                continue
            pairs = doubtful[clear_choices(detections[doubtful], tracks[doubtful], costs[doubtful])]
            free[tracks[pairs]] = False
            # A detection that may belong to a settled track starts no rival to it, until that track is lost.
            rows[detections[doubtful[free[tracks[doubtful]] & settled[doubtful]]]] = _IN_DOUBT
            rows[detections[pairs]] = tracks[pairs]
            chosen.append(pairs)
        return np.concatenate(chosen)

    def _widening(self) -> float:
        """Of the gate, where the latest errors exceed the stated noise. It could not be learnt if they ended tracks."""
        return min(max(median(self._errors) / gate(3, 0.5), 1.0), SLACK**2)

    def _named_pairs(self, identities: list[str], count: int) -> Ints:
        """For each detection and track: 1 where the detector's ids agree, -1 where they disagree, else 0."""
        named = np.zeros((count, len(self.table)), int)
        if identities:
            own = np.array([self.notes[serial].identity for serial in self.table["serial"].tolist()])
            given = np.array(identities)[:, None]
            named[(given != "") & np.isin(own, identities) & (own != "")] = -1
            named[(given != "") & (given == own)] = 1
        return named

    def _within_reach(self, seen: Measurements, arms: Floats, depths: Floats, view: Floats, limit: float) -> Flags:
        """A cheap outer bound on the gate, for each detection and track."""
        cosines = seen.directions @ arms.T / depths
        if seen.ranges is None:
            return cosines > 0.9
        squares = seen.ranges[:, None] ** 2 + depths**2 - 2.0 * seen.ranges[:, None] * depths * cosines
        own = traces(seen.covariances) + view
        return squares < limit * (own[:, None] + traces(self.table["covariance"]))

    def _correct(self, seen: Measurements, rows: Ints, residuals: Floats, noise: Floats, view: Floats) -> None:
        table = self.table
        arms = table["mean"][rows] - seen.origin
        view_turn = np.minimum(table["unseen_travel"][rows] / np.maximum(lengths(arms), 1e-3), 1.0)
        changes, covariances = corrected(table["mean"][rows], table["covariance"][rows], residuals, noise)
        if seen.ranges is None:
            arms, covariances = in_inverse_depth(arms, changes, covariances, self._config.detections.max_range)
        else:
            arms = arms + changes
        table["mean"][rows] = seen.origin + arms
        table["covariance"][rows] = covariances + (view * view_turn)[:, None, None] * EYE

    def _start(self, seen: Measurements, detections: Ints, view: Floats) -> Ints:
        count = len(detections)
        means, covariances = first_belief(seen, detections, self._config.detections.max_range)
        serials = np.arange(self._serials, self._serials + count)
        self._serials += count
        self.notes.update((serial, Notes()) for serial in serials.tolist())
        belief = {"mean": means, "covariance": covariances + _VIEW_JITTER * (view[:, None, None] * EYE)}
        directions = seen.directions[detections]
        first = self.table.append(count, serial=serials, track=-1, keyframe=-1, first_direction=directions, **belief)
        return first + np.arange(count)

    def _note(self, scan: Scan, seen: Measurements, detections: Ints, rows: Ints, identities: list[str]) -> None:
        table = self.table
        table["first_ns"][rows[table["detections"][rows] == 0]] = scan.stamp_ns
        table["detections"][rows] += 1
        table["missed"][rows], table["unseen_travel"][rows], table["seen_ns"][rows] = 0, 0.0, scan.stamp_ns
        sizes, whole = scan.sizes[detections], seen.whole[detections]
        if seen.ranges is None:
            sizes = sizes[:, [0, 0, 1]] * lengths(table["mean"][rows] - seen.origin)[:, None]
            boxes = np.maximum(scan.sizes[detections, :2], 1e-6)
            aspects = np.log(boxes[:, 0] / boxes[:, 1])
            sigma = self._config.detections.of_sensor(scan.sensor, "pixel_sigma")
            jitter = ((sigma / (scan.focal_length or 1.0) / boxes) ** 2).sum(axis=1)
            table["aspects"][rows] += whole[:, None] * np.column_stack(
                [whole, aspects, aspects**2 - np.minimum(jitter, 1.0)]
            )
            turned = lengths(seen.directions[detections] - table["first_direction"][rows])
            table["parallax"][rows] = np.maximum(table["parallax"][rows], turned * whole)
        weights = whole / np.minimum(table["detections"][rows], 5)
        table["size"][rows] += weights[:, None] * (sizes - table["size"][rows])
        for detection, row in zip(detections.tolist(), rows.tolist(), strict=True) if identities else ():
            if identities[detection]:
                self.notes[table["serial"][row]].identity = identities[detection]

    def _vote(self, rows: Ints, labels: Ints) -> None:
        elected = []
        for serial, label in zip(self.table["serial"][rows].tolist(), labels.tolist(), strict=True):
            votes = self.notes[serial].votes
            votes[label] = votes.get(label, 0) + 1
            elected.append(self._state.elected(votes) if len(votes) > 1 else label)
        self.table["label"][rows] = elected  # Of several for one row, the last stays.
