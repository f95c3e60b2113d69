"""From the tracker to the state: the observations of tracks that have earned a place in the map."""

from collections import Counter
from collections.abc import Callable
from enum import Enum, auto

import numpy as np

from ..arrays.geometry import inverse, lengths, motion_between, rotated, transform
from ..arrays.table import Table
from ..config import Config
from ..merging.noise import step_covariance
from ..model.state import OBSERVED, MapState
from ..objects.presence import note_rays
from ..records import Flags, Floats, Ints
from ..sensors.measurements import Measurements
from .keyframes import Keyframer, drift_variances
from .tracker import Tracker

_DEPTH_SIGMA = 0.25
"""A track of rays enters the map once its depth is known to this share."""
_PERSISTENCE_S = 1.0
"""A slow detector cannot gather `tracking.min_detections`; a track that lasts this long is of an object too."""
_MAX_HELD_KEYFRAMES = 100
_NEW_VIEW = 0.3
"""The turn of the view, rad, after which the viewpoint's error counts as new."""
_WOBBLE = 1.5
"""A box that changes its shape with the viewpoint also shifts its centre: by this many times that change."""


class Fate(Enum):
    """Why a detection is in no landmark."""

    UNTRACKED = auto()
    BRIEF = auto()
    NO_DEPTH = auto()
    MOVED = auto()


def held_observations() -> Table:
    """An empty table of observations whose tracks are not yet in the map."""
    return Table(serial=np.int64, **OBSERVED)


class Recorder:
    """Holds a track's observations back until it has shown that it is of an object."""

    def __init__(
        self,
        state: MapState,
        config: Config,
        tracker: Tracker,
        keyframer: Keyframer,
        map_from_odom: Callable[[], Floats],
    ) -> None:
        self._state, self._tracker, self._keyframer = state, tracker, keyframer
        self._map_from_odom, self._farthest = map_from_odom, config.detections.max_range
        self.retune(config)
        self.held = held_observations()
        self.fates: Counter[Fate] = Counter()
        """Of the detections whose tracks have ended without entering the map."""
        self.ended: list[int] = []
        """Tracks of the map that have closed; whoever looks into them empties the list."""
        self.entered: list[tuple[int, int]] = []
        """The serial and track numbers of the tracks that have entered the map; whoever reads empties it."""

    def retune(self, config: Config) -> None:
        """Take other parameters. Objects still enter the map from as far as the first ones allowed."""
        self._config, self._class_sigmas = config, config.detections.sigma_by_class()

    def record(self, seen: Measurements, detections: Ints, rows: Ints, odom_from_base: Floats) -> None:
        """Take in the detections that the tracker gave to these rows."""
        self._observe(seen, detections, rows, odom_from_base)
        self._admit(rows, seen.origin)
        self._describe(rows)

    def disown(self) -> None:
        """Keep following the open tracks that have left the map, so that their objects do not enter it again."""
        table = self._tracker.table
        gone = (table["track"] >= 0) & (np.append(self._state.tracks["landmark"], 0)[table["track"]] < 0)
        self._state.tracks["open"][table["track"][gone]] = False
        self.fates[Fate.MOVED] -= int(table["detections"][gone].sum())  # Those so far count with the dropped track.
        table["moving"][gone], table["track"][gone] = True, -1

    def unused(self) -> Counter[Fate]:
        """The detections of this robot that have ended in no landmark."""
        return +(self.fates + self._dropped())

    def _dropped(self) -> Counter[Fate]:
        tracks = self._state.tracks
        dropped = (tracks["landmark"] < 0) & (tracks["first"] >= self._state.bias.since)
        kinds = {Fate.MOVED: tracks["confirmed"], Fate.BRIEF: ~tracks["confirmed"]}
        return Counter({fate: int(tracks["detections"][dropped & kind].sum()) for fate, kind in kinds.items()})

    def renumber(self, keyframes: Ints, tracks: Ints, unused: Counter[Fate]) -> None:
        """Follow the state's rows to their new numbers, between two steps. `unused` is as it was before."""
        table = self._tracker.table
        table["track"][:], table["keyframe"][:] = tracks[table["track"]], keyframes[table["keyframe"]]
        self.held["keyframe"][:] = keyframes[self.held["keyframe"]]
        self.fates = unused.copy()
        self.fates.subtract(self._dropped())

    def view_variances(self, labels: tuple[str, ...] | list[str]) -> Floats:
        """How far the apparent centre of each of these classes moves with the viewpoint, m^2."""
        usual = self._config.detections.position_sigma
        return np.array([self._class_sigmas.get(label, usual) for label in labels]) ** 2

    def _observe(self, seen: Measurements, detections: Ints, rows: Ints, odom_from_base: Floats) -> None:
        """Tie each track's first detection since the last keyframe to that keyframe."""
        table, keyframe = self._tracker.table, len(self._state.keyframes) - 1
        fresh = (table["keyframe"][rows] != keyframe) & seen.whole[detections] & ~table["moving"][rows]
        fresh &= self._view_is_new(seen, detections, rows)
        if not fresh.any():
            return
        detections, rows = detections[fresh], rows[fresh]
        table["keyframe"][rows] = keyframe
        odom_from_keyframe = self._state.keyframes["odom_from_base"][keyframe]
        points, covariances = seen.at(detections, np.maximum(lengths(table["mean"][rows] - seen.origin), 1e-3))
        since = drift_variances(self._config, *motion_between(odom_from_keyframe, odom_from_base))
        covariances = covariances + step_covariance(since, points - odom_from_base[:3, 3], self._config.planar)
        keyframe_from_odom = self._keyframer.step_to(odom_from_base) @ inverse(odom_from_base)
        columns = {
            "keyframe": np.full(len(rows), keyframe),
            "scan": np.full(len(rows), self._state.scans),
            "origin": np.tile(transform(keyframe_from_odom, seen.origin), (len(rows), 1)),
            "point": transform(keyframe_from_odom, points),
            "covariance": rotated(keyframe_from_odom[:3, :3], covariances),
            "ray": np.full(len(rows), seen.ranges is None),
            "sensor": np.full(len(rows), seen.motion.sensor),
            "velocity": np.tile(seen.motion.velocity @ keyframe_from_odom[:3, :3].T, (len(rows), 1, 1)),
        }
        mapped = table["track"][rows] >= 0
        if mapped.any():
            own = {name: column[mapped] for name, column in columns.items()}
            self._state.observe(own | {"track": table["track"][rows[mapped]]})
        if not mapped.all():
            own = {name: column[~mapped] for name, column in columns.items()}
            self.held.append(len(rows) - mapped.sum(), serial=table["serial"][rows[~mapped]], **own)
            if self.held["keyframe"][0] < keyframe - _MAX_HELD_KEYFRAMES:
                self.held.keep(self.held["keyframe"] >= keyframe - _MAX_HELD_KEYFRAMES // 2)

    def _view_is_new(self, seen: Measurements, detections: Ints, rows: Ints) -> Flags:
        """Where the viewpoint's error outweighs the sensor's, a second look from the same side only repeats it."""
        table, travel = self._tracker.table, self._state.keyframes["travel"]
        if seen.ranges is None:
            return np.ones(len(rows), bool)
        view = self.view_variances([self._state.labels[label] for label in table["label"][rows].tolist()])
        repeated = 1.0 - np.einsum("nii->n", seen.covariances[detections]) / np.maximum(3.0 * view, 1e-12)
        since = travel[-1] - travel[table["keyframe"][rows]]
        return (table["keyframe"][rows] < 0) | (since >= _NEW_VIEW * repeated * seen.ranges[detections])

    def _admit(self, rows: Ints, origin: Floats) -> None:
        table, rules = self._tracker.table, self._config.tracking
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
        table = self._tracker.table
        if views < 3 or table["detections"][row] < 2 * self._config.tracking.min_detections:
            return False
        if table["parallax"][row] < self._config.tracking.min_parallax:
            return False
        depth = float(lengths(table["mean"][row] - origin))
        sigma = np.sqrt(np.trace(table["covariance"][row]))
        return bool(sigma < _DEPTH_SIGMA * depth and depth < self._farthest)

    def _enter(self, row: int, held: Flags, confirmed: bool = True) -> None:
        table, keyframes = self._tracker.table, self._state.keyframes
        columns = {name: column[held] for name, column in self.held.columns().items() if name != "serial"}
        self.held.keep(~held)
        mean = table["mean"][row]
        # Held rays were taken at the depths believed then.
        arms = columns["point"] - columns["origin"]
        depths = lengths(transform(inverse(keyframes["odom_from_base"][columns["keyframe"]]), mean) - columns["origin"])
        scale = np.where(columns["ray"], np.maximum(depths, 1e-3) / np.maximum(lengths(arms), 1e-9), 1.0)
        columns["point"] = columns["origin"] + arms * scale[:, None]
        columns["covariance"] = columns["covariance"] * scale[:, None, None] ** 2
        track = len(self._state.tracks)
        position, first = transform(self._map_from_odom(), mean), columns["keyframe"][0]
        names = {
            "landmark": track,
            "id": track + self._state.forgotten_tracks,
            "first_ns": keyframes["stamp_ns"][first],
        }
        self._state.tracks.append(position=position, first=first, open=True, confirmed=confirmed, **names)
        self._state.observe(columns | {"track": np.full(len(arms), track)})
        table["track"][row] = track
        self.entered.append((int(table["serial"][row]), track))

    def _describe(self, rows: Ints) -> None:
        table, tracks = self._tracker.table, self._state.tracks
        rows = rows[table["track"][rows] >= 0]
        for name in ("label", "size", "detections"):
            tracks[name][table["track"][rows]] = table[name][rows]
        for serial, track in zip(table["serial"][rows].tolist(), table["track"][rows].tolist(), strict=True):
            self._state.votes[track] = self._tracker.notes[serial].votes
            landmark = tracks["landmark"][track]
            if landmark in self._state.members and (
                landmark == track or tracks["label"][landmark] != tracks["label"][track]
            ):
                self._state.relabel([landmark])
        count, total, squares = table["aspects"][rows].T
        wobble = np.maximum(squares / np.maximum(count, 1) - (total / np.maximum(count, 1)) ** 2, 0.0)
        view = self.view_variances([self._state.labels[label] for label in table["label"][rows].tolist()])
        tracks["view_variance"][table["track"][rows]] = view + wobble * (_WOBBLE * table["size"][rows].min(axis=1)) ** 2

    def _keep_glimpse(self, row: int) -> None:
        """A track too short to enter the map may yet be tied to a landmark near it that nothing else has just seen."""
        tracks, held = self._state.tracks, self.held["serial"] == self._tracker.table["serial"][row]
        if not held.any() or not len(tracks) or self._config.merging.mode == "off":
            return
        if self.held["ray"][held].any():
            rays = {name: column[held] for name, column in self.held.columns().items()}
            note_rays(self._state, self._farthest, self._tracker.table["label"][row], rays)
            return
        distances = lengths(tracks["position"] - transform(self._map_from_odom(), self._tracker.table["mean"][row]))
        distances[tracks["landmark"] != np.arange(len(tracks))] = np.inf
        seen = self._state.tracks_of(int(distances.argmin()))
        idle = not tracks["open"][seen].any() and tracks["last"][seen].max() < self.held["keyframe"][held][0]
        if idle and distances.min() < 0.2 * self._config.detections.max_range:
            self._enter(row, held, confirmed=False)
            self._describe(np.array([row]))

    def close(self, lost: Flags) -> None:
        """End these rows of the tracker."""
        if not lost.any():
            return
        table = self._tracker.table
        for row in np.flatnonzero(lost & (table["track"] < 0) & ~table["moving"]).tolist():
            self._state.strays += 1
            self._keep_glimpse(row)
            if table["track"][row] < 0:
                long = table["detections"][row] >= self._config.tracking.min_detections and table["parallax"][row] > 0
                self.fates[Fate.NO_DEPTH if long else Fate.BRIEF] += int(table["detections"][row])
        self.fates[Fate.MOVED] += int(table["detections"][lost & table["moving"]].sum())
        mapped = lost & (table["track"] >= 0)
        self._state.tracks["open"][table["track"][mapped]] = False
        self.ended += table["track"][mapped].tolist()
        if (lost & ~mapped).any():
            self.held.keep(~np.isin(self.held["serial"], table["serial"][lost]))
        self._tracker.drop(lost)
