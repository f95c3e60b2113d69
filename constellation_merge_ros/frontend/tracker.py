"""The short-term tracker: it follows objects while they stay in view, and starts a new track when in doubt.

It works in the odometry frame with one small filter for each track, so no loop closure disturbs it.
"""

from collections import deque
from statistics import median

import numpy as np

from ..arrays.geometry import EYE, dots, lengths, motion_between
from ..arrays.small import mahalanobis, traces
from ..arrays.table import Table
from ..merging.noise import SLACK, gate, step_covariance
from ..model.run import Notes, OpenRun
from ..objects.motion import WATCHED_S, evidence_of_motion, evidence_of_pause
from ..objects.scene import Scene
from ..records import Flags, Floats, Ints, Scan
from ..sensors.base import Detections, kalman_step
from ..sensors.odometry import drift_variances, travel_of
from .assignment import are_apart, clear_choices, twins_of

_NEAR_GATE, _ID_GATE = 16.0, 200.0
_VIEW_JITTER = 0.3
"""The share of the viewpoint variance that shows between two frames; the rest builds up as the view turns."""
_MAX_LEAP = 0.4
_MAY_MOVE, _MOVES = 1.0, 10.0
"""Evidence that its object moves, at which a track waits for no flicker, and at which one outside the map ends."""
_MAX_TRACKS, _RECENT = 2000, 64
_IN_DOUBT = -2


def is_fleeting(tracks: Table, max_range: float) -> Flags:
    """Flag the open tracks that a standing robot has missed for ten times as long as it saw them."""
    return (tracks["missed"] > 10 * tracks["detections"]) & (tracks["unseen_travel"] < 0.01 * max_range)


class Tracker:
    """Keeps the run's open tracks. Each has a serial number for life, and an id once it is in the map."""

    def __init__(self, scene: Scene, run: OpenRun) -> None:
        self._scene, self._run, self._serials = scene, run, 0
        self.forget_errors()

    def forget_errors(self) -> None:
        """Take the noise in force as right until errors show otherwise."""
        self._errors = deque([0.0] * (_RECENT // 8), _RECENT)

    def advance(self, stamp_ns: int, odom_from_base: Floats) -> Flags:
        """Let the odometry's noise blur the tracks. Returns the rows that are lost."""
        run, table, config = self._run, self._run.tracks, self._scene.config
        motion = motion_between(odom_from_base if run.tracked_from is None else run.tracked_from, odom_from_base)
        run.tracked_from, levers = odom_from_base, table["mean"] - odom_from_base[:3, 3]
        drift = step_covariance(drift_variances(config.odometry, *motion), levers, config.planar)
        table["covariance"][:] += drift
        table["first_covariance"][:] += drift
        table["unseen_travel"][:] += travel_of(self._scene.max_range, *motion)
        table["missed"][:] += 1
        unseen_s, unseen = (stamp_ns - table["seen_ns"]) * 1e-9, table["unseen_travel"] / self._scene.max_range
        faded = (table["missed"] > 3) & (unseen_s > 0.7)
        # An object in the map waits for a robot that stands still, so that flicker makes no new landmarks.
        lost = (faded & ((table["track"] < 0) | (unseen > 0.15))) | ((table["missed"] > 1) & (unseen > 0.5))
        lost |= faded & (is_fleeting(table, self._scene.max_range) | (table["motion"] > _MAY_MOVE))
        for row in (lost & (unseen < 1.0) & (unseen_s < 10.0)).nonzero()[0].tolist():
            lost[row] = not run.notes[table["serial"][row]].identity
        return lost | ((table["motion"] > _MOVES) & (table["track"] < 0))  # If it stops, a new track finds it.

    def take(self, scan: Scan, seen: Detections) -> tuple[Ints, Ints]:
        """Give each detection to an open track or to a new one.

        Returns the row of each, or -1 where no track fits; and the detections that have updated their tracks.
        """
        scene, names = self._scene, scan.labels if scan.numbered else scan.tracking_ids or ()
        identities = [f"{scan.sensor}\n{name}" if name else "" for name in names]
        labels, view = (
            np.array([scene.state.label_number(one) for one in scan.labels]),
            scene.view_variances(scan.labels),
        )
        twins: Ints = np.arange(len(labels))
        if not scene.config.merging.strict_classes and not scan.numbered:
            twins = twins_of(seen, labels)
        rows = np.where(twins == np.arange(len(labels)), -1, _IN_DOUBT)
        if len(self._run.tracks):
            self._follow(scan.stamp_ns, seen, labels, view, identities, rows)
        new = ((rows == -1) & seen.raw.whole).nonzero()[0][: max(_MAX_TRACKS - len(self._run.tracks), 0)]
        if len(new):
            rows[new] = self._start(seen, new, view[new], labels[new])
        taken = (rows >= 0).nonzero()[0]
        self._note(scan.stamp_ns, seen, taken, rows[taken], identities)
        rows = np.maximum(rows, -1)[twins]
        self._vote(rows[rows >= 0], labels[rows >= 0])
        return rows, taken

    def _follow(
        self, stamp_ns: int, seen: Detections, labels: Ints, view: Floats, identities: list[str], rows: Ints
    ) -> None:
        table, model = self._run.tracks, seen.model
        arms, named = table["mean"] - seen.origin, self._named_pairs(identities, len(labels))
        limit = model.gate * (self._widening() if model.measures_range else 1.0)
        near = model.within_reach(seen, arms, traces(table["covariance"]), view, limit)
        detections, tracks = (near & (named >= 0) | (named > 0) if identities else near).nonzero()
        if not len(tracks):
            return
        depths = np.maximum(lengths(arms), 1e-3)[tracks]
        points, noise = seen.at(detections, depths)
        noise = noise + _VIEW_JITTER * view[detections, None, None] * EYE
        residuals, spread = points - table["mean"][tracks], table["covariance"][tracks] + noise
        errors, volumes = model.match_costs(seen, detections, table["box"][tracks], depths)
        errors += mahalanobis(residuals, spread)
        errors -= 2.0 * self._scene.confusion.of_detections(labels[detections], table["label"][tracks])
        known = named[detections, tracks] > 0
        possible = errors < np.where(known, _ID_GATE, limit)
        # However blurred a track has become, it does not leap as far as the next object of its class may stand.
        far = (errors >= model.gate) | (dots(residuals, residuals) > _NEAR_GATE * traces(noise))
        if len(leaps := (possible & ~known & far).nonzero()[0]):
            spacing = self._scene.spacing.of(table["label"][tracks[leaps]])
            possible[leaps] = lengths(residuals[leaps]) < _MAX_LEAP * spacing
        pairs = (possible & (rows[detections] == -1)).nonzero()[0]
        if not are_apart(detections[pairs], tracks[pairs]):
            costs = errors[pairs] + volumes[pairs] + np.linalg.slogdet(spread[pairs])[1]
            pairs = pairs[self._choose(detections[pairs], tracks[pairs], known[pairs], costs, rows)]
        detections, tracks, noise = detections[pairs], tracks[pairs], noise[pairs]
        rows[detections] = tracks
        self._watch(stamp_ns, tracks, points[pairs], noise, limit / model.gate)
        self._correct(seen, detections, tracks, residuals[pairs], noise, view[detections])
        if model.measures_range:
            self._errors.extend(errors[pairs].tolist())

    def _watch(self, stamp_ns: int, rows: Ints, points: Floats, noise: Floats, widening: float) -> None:
        """Work out the evidence that the objects of these tracks move, from where they are detected now."""
        table = self._run.tracks
        seconds = (stamp_ns - table["first_ns"][rows]) * 1e-9
        table["motion"][rows] = evidence_of_pause(seconds)
        if (young := seconds < WATCHED_S).any():
            own = rows[young]
            shifts, spreads = points[young] - table["first_mean"][own], table["first_covariance"][own] + noise[young]
            table["motion"][own] = evidence_of_motion(shifts, widening * spreads, seconds[young])

    def _choose(self, detections: Ints, tracks: Ints, known: Flags, costs: Floats, rows: Ints) -> Ints:
        """Of pairs that compete, return the clear ones: first those that the detector names, then settled tracks'."""
        settled = self._run.tracks["detections"][tracks] >= self._scene.config.tracking.min_detections
        chosen, free = [], np.ones(len(self._run.tracks), bool)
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
        """Widen the gate where the latest errors exceed the stated noise, which could otherwise not be learnt."""
        return min(max(median(self._errors) / gate(3, 0.5), 1.0), SLACK**2)

    def _named_pairs(self, identities: list[str], count: int) -> Ints:
        """For each detection and track, return 1 where the detector's ids agree, -1 where they disagree, else 0."""
        named = np.zeros((count, len(self._run.tracks)), int)
        if identities:
            own = np.array([self._run.notes[serial].identity for serial in self._run.tracks["serial"].tolist()])
            given = np.array(identities)[:, None]
            named[(given != "") & np.isin(own, identities) & (own != "")] = -1
            named[(given != "") & (given == own)] = 1
        return named

    def _correct(
        self, seen: Detections, detections: Ints, rows: Ints, residuals: Floats, noise: Floats, view: Floats
    ) -> None:
        table = self._run.tracks
        arms = table["mean"][rows] - seen.origin
        view_turn = np.minimum(table["unseen_travel"][rows] / np.maximum(lengths(arms), 1e-3), 1.0)
        # A cut box is a bound on its object: it keeps the track alive, but does not say where the centre is.
        step = kalman_step(
            table["covariance"][rows], residuals, np.where(seen.raw.whole[detections], 1.0, 1e4)[:, None, None] * noise
        )
        arms, covariances = seen.model.correct(arms, *step, self._scene.max_range)
        table["mean"][rows], covariances = seen.model.with_heights(
            seen, detections, seen.origin + arms, covariances, lambda: self._scene.heights.of(table["label"][rows])
        )
        table["covariance"][rows] = covariances + (wander := (view * view_turn)[:, None, None] * EYE)
        table["first_covariance"][rows] += wander

    def _start(self, seen: Detections, detections: Ints, view: Floats, labels: Ints) -> Ints:
        table, count = self._run.tracks, len(detections)
        means, covariances = seen.model.first_belief(seen, detections, self._scene.max_range)
        means, covariances = seen.model.with_heights(
            seen, detections, means, covariances, lambda: self._scene.heights.of(labels)
        )
        serials = max(self._serials, table["serial"].max(initial=-1) + 1) + np.arange(count)
        self._serials = int(serials[-1]) + 1
        self._run.notes.update((serial, Notes()) for serial in serials.tolist())
        belief = {"mean": means, "covariance": covariances + _VIEW_JITTER * (view[:, None, None] * EYE)}
        belief |= {f"first_{name}": value for name, value in belief.items()}
        directions = seen.directions[detections]
        first = table.append(count, serial=serials, track=-1, keyframe=-1, first_direction=directions, **belief)
        return first + np.arange(count)

    def _note(self, stamp_ns: int, seen: Detections, detections: Ints, rows: Ints, identities: list[str]) -> None:
        table = self._run.tracks
        table["first_ns"][rows[table["detections"][rows] == 0]] = stamp_ns
        table["detections"][rows] += 1
        table["missed"][rows], table["unseen_travel"][rows], table["seen_ns"][rows] = 0, 0.0, stamp_ns
        table["box"][rows] = np.nan
        sizes = seen.model.note_shapes(seen, detections, table, rows)
        weights = seen.raw.whole[detections] / np.minimum(table["detections"][rows], 5)
        table["size"][rows] += weights[:, None] * (sizes - table["size"][rows])
        for detection, row in zip(detections.tolist(), rows.tolist(), strict=True) if identities else ():
            if identities[detection]:
                self._run.notes[table["serial"][row]].identity = identities[detection]

    def _vote(self, rows: Ints, labels: Ints) -> None:
        serials, elected = self._run.tracks["serial"][rows], self._run.tracks["label"]
        for row, serial, label in zip(rows.tolist(), serials.tolist(), labels.tolist(), strict=True):
            votes = self._run.notes[serial].votes
            votes[label] = votes.get(label, 0) + 1
            if label != elected[row]:
                elected[row] = self._scene.state.elected(votes)
