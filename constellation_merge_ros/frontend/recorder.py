"""From the tracker to the state: the observations of tracks that have earned a place in the map."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from ..arrays.geometry import inverse, lengths, transform
from ..arrays.small import among
from ..model.run import Fate, OpenRun
from ..objects.existence import logits
from ..objects.motion import moving_odds, note_motion
from ..objects.presence import note_rays
from ..objects.scene import Scene
from ..records import Flags, Floats, Ints, Scan
from ..sensors.base import Detections
from ..sensors.models import MODELS, calibrated
from .tracker import is_fleeting

_PERSISTENCE_S = 1.0
"""A slow detector cannot gather `tracking.min_detections`; a track that lasts this long is of an object too."""
_STANDS = 0.3
"""A track enters the map only below these odds that its object moves."""
_MAX_HELD_KEYFRAMES = 100
_WOBBLE = 1.5
"""A box that changes its shape with the viewpoint also shifts its centre: by this many times that change."""


class Recorder:
    """Holds a track's observations back until it has shown that it is of an object.

    Objects enter the map from as far as the given parameters allow, whatever range has been learnt.
    """

    def __init__(self, scene: Scene, run: OpenRun, map_from_odom: Callable[[], Floats]) -> None:
        self._scene, self._state, self._run, self._map_from_odom = scene, scene.state, run, map_from_odom
        self.fates: Counter[Fate] = Counter()
        """Of the detections that have ended in no landmark."""
        self.entered: list[tuple[int, int]] = []
        """The serial numbers and ids of the tracks that have entered the map; whoever reads empties it."""
        self._scans_kept = 0

    def record(self, scan: Scan, seen: Detections, rows: Ints, taken: Ints, odom_from_base: Floats) -> None:
        """Take in a scan, with what the tracker has made of it."""
        self.fates[Fate.UNTRACKED] += int((rows < 0).sum())
        self._observe(scan, seen, taken, rows[taken], odom_from_base)
        self._admit(rows[taken], seen.origin)
        self._describe(rows[taken])

    def disown(self, dropped: list[int]) -> None:
        """Count these tracks out of the map. Open ones are still followed, so that they do not enter it again."""
        table, tracks = self._run.tracks, self._state.tracks
        for track in dropped:
            if not tracks["open"][track]:
                self.fates[Fate.MOVED if tracks["confirmed"][track] else Fate.BRIEF] += int(tracks["detections"][track])
        gone, tracks["open"][dropped] = np.isin(table["track"], tracks["id"][dropped]), False
        table["moving"][gone], table["track"][gone] = True, -1

    def _observe(self, scan: Scan, seen: Detections, detections: Ints, rows: Ints, odom_from_base: Floats) -> None:
        """Keep each track's first detection since the last keyframe, if it shows the object from a new side."""
        state, table, held = self._state, self._run.tracks, self._run.held
        keyframe, travel, last = state.keyframes["id"][-1], state.keyframes["travel"], table["keyframe"][rows]
        fresh = (last != keyframe) & seen.raw.whole[detections] & ~table["moving"][rows]
        if fresh.any():
            view = self._scene.view_variances([state.labels[label] for label in table["label"][rows].tolist()])
            since = travel[-1] - travel[state.keyframes.rows(last)]
            fresh &= (last < 0) | (since >= seen.model.view_spacing(seen, detections, view))
        if not fresh.any():
            return
        detections, rows = detections[fresh], rows[fresh]
        table["keyframe"][rows], count = keyframe, len(rows)
        columns = {
            "scan": np.full(count, self._add_scan(scan, seen, odom_from_base)),
            "detected": scan.points[detections],
            "stated": seen.raw.stated[detections],
            "size": scan.sizes[detections],
            "score": np.full(count, np.nan) if scan.scores is None else scan.scores[detections],
            "orientation": np.full((count, 4), np.nan) if scan.orientations is None else scan.orientations[detections],
            "depth": np.maximum(lengths(table["mean"][rows] - seen.origin), 1e-3),
            "folded": np.zeros((count, 3)),
        }
        if (mapped := table["track"][rows] >= 0).any():
            tracks = state.tracks.rows(table["track"][rows[mapped]])
            own = {name: column[mapped] for name, column in columns.items()}
            state.observe(own | {"track": tracks, "keyframe": np.full(len(tracks), len(travel) - 1)})
        if not mapped.all():
            own = {name: column[~mapped] for name, column in columns.items()}
            held.append(count - mapped.sum(), serial=table["serial"][rows[~mapped]], keyframe=keyframe, **own)
            if held["keyframe"][0] < keyframe - _MAX_HELD_KEYFRAMES:
                held.keep(held["keyframe"] >= keyframe - _MAX_HELD_KEYFRAMES // 2)

    def _add_scan(self, scan: Scan, seen: Detections, odom_from_base: Floats) -> int:
        """Keep what a scan's observations have in common. Returns its id."""
        state = self._state
        if len(state.scans) > 2 * self._scans_kept + _MAX_HELD_KEYFRAMES:
            state.scans.keep(state.scans_in_use(self._run.held))
            self._scans_kept = len(state.scans)
        state.scans_made += 1
        state.scans.append(
            id=state.scans_made,
            keyframe=state.keyframes["id"][-1],
            sensor=list(state.bias.sensors).index(scan.sensor),
            model=MODELS.index(seen.model),
            calibration=state.calibration_id,
            focal_length=seen.raw.focal_length,
            base_from_sensor=scan.base_from_sensor,
            keyframe_from_base=inverse(state.keyframes["odom_from_base"][-1]) @ odom_from_base,
            seconds=self._run.moving_seconds,
            velocity=seen.raw.velocity,
        )
        return state.scans_made

    def _admit(self, rows: Ints, origin: Floats) -> None:
        table, given, scans = self._run.tracks, self._scene.given, self._state.scans
        if not len(rows := rows[(table["track"][rows] < 0) & ~table["moving"][rows]]):
            return
        lasted = (table["seen_ns"][rows] - table["first_ns"][rows]) * 1e-9 >= _PERSISTENCE_S
        if not len(rows := rows[lasted | (table["detections"][rows] >= given.tracking.min_detections)]):
            return
        models = {sensor.model for sensor in self._state.bias.sensors.values()}
        located = {model: MODELS[model].are_located(table, rows, origin, given) for model in models}
        ready = np.logical_or.reduce(list(located.values())) & (moving_odds(self._state, table, rows) < _STANDS)
        for place, row in zip(ready.nonzero()[0].tolist(), rows[ready].tolist(), strict=True):
            views = np.count_nonzero(held := self._run.held["serial"] == table["serial"][row])
            # Clutter can fall twice on one spot while the robot stands, but hardly while it moves.
            if views < 2 and table["detections"][row] < max(given.tracking.min_detections, 2 * self._run.longest_ghost):
                continue
            seen_by = models.intersection(scans["model"][scans.rows(self._run.held["scan"][held])].tolist())
            if any(located[model][place] and views >= MODELS[model].least_views for model in seen_by):
                self._enter(row, held)

    def _held(self, held: Flags) -> dict[str, np.ndarray]:
        """Return these held observations as the state takes them."""
        columns = {name: column[held] for name, column in self._run.held.columns().items() if name != "serial"}
        return columns | {"keyframe": self._state.keyframes.rows(columns["keyframe"])}

    def _enter(self, row: int, held: Flags, confirmed: bool = True) -> None:
        state, table, columns = self._state, self._run.tracks, self._held(held)
        self._run.held.keep(~held)
        # The depths that were believed when they were held give way to the one that is believed now.
        scans, mean = state.scans.rows(columns["scan"]), table["mean"][row]
        odom_from_base = (
            state.keyframes["odom_from_base"][columns["keyframe"]] @ state.scans["keyframe_from_base"][scans]
        )
        origins = transform(odom_from_base, state.scans["base_from_sensor"][scans, :3, 3])
        columns["depth"] = np.maximum(lengths(mean - origins), 1e-3)
        position = transform(self._map_from_odom(), mean)
        track = state.add_track(position, columns["keyframe"][0], columns["detected"][0], confirmed)
        state.observe(columns | {"track": np.full(len(scans), track)})
        table["track"][row] = state.tracks["id"][track]
        self.entered.append((int(table["serial"][row]), int(table["track"][row])))

    def _describe(self, rows: Ints) -> None:
        """Copy what the tracker knows of these open tracks to the map's."""
        state, table, tracks = self._state, self._run.tracks, self._state.tracks
        if not len(rows := rows[table["track"][rows] >= 0]):
            return
        own = tracks.rows(table["track"][rows])
        for name in ("label", "size", "detections", "motion"):
            tracks[name][own] = table[name][rows]
        for serial, track in zip(table["serial"][rows].tolist(), own.tolist(), strict=True):
            state.votes[track], landmark = self._run.notes[serial].votes, tracks["landmark"][track]
            if landmark in state.members and (landmark == track or tracks["label"][landmark] != tracks["label"][track]):
                state.relabel([landmark])
        count, total, squares = table["aspects"][rows].T
        wobble = np.maximum(squares / np.maximum(count, 1) - (total / np.maximum(count, 1)) ** 2, 0.0)
        view = self._scene.view_variances([state.labels[label] for label in table["label"][rows].tolist()])
        tracks["view_variance"][own] = view + wobble * (_WOBBLE * table["size"][rows].min(axis=1)) ** 2

    def _keep_tentatively(self, row: int) -> None:
        """A track too short to enter the map may yet be merged with a landmark nearby that nothing else has seen."""
        state, tracks, table = self._state, self._state.tracks, self._run.tracks
        held = self._run.held["serial"] == table["serial"][row]
        if not held.any() or not len(tracks) or self._scene.config.merging.mode == "off":
            return
        columns = self._held(held)
        models = state.scans["model"][state.scans.rows(columns["scan"])].tolist()
        if not all(MODELS[model].measures_range for model in models):
            rays = calibrated(columns, state.scans, state.calibrations) | {"keyframe": columns["keyframe"]}
            note_rays(state, self._scene.given.detections.max_range, table["label"][row], rays)
            return
        place, reach = transform(self._map_from_odom(), table["mean"][row]), 0.2 * self._scene.max_range
        near = np.flatnonzero(np.abs(tracks["position"][:, 0] - place[0]) < reach)
        near = near[(tracks["landmark"][near] == near) & (lengths(tracks["position"][near] - place) < reach)]
        seen = state.tracks_of(int(near[lengths(tracks["position"][near] - place).argmin()])) if len(near) else []
        if seen and not tracks["open"][seen].any() and tracks["last"][seen].max() < columns["keyframe"][0]:
            self._enter(row, held, confirmed=False)
            self._describe(np.array([row]))

    def _note_stray(self, row: int) -> None:
        """Learn this detector's clutter from a track that has come to nothing."""
        state, run = self._state, self._run
        state.strays += 1
        held = np.flatnonzero(run.held["serial"] == run.tracks["serial"][row])
        if len(held) and run.held["keyframe"][held[0]] == state.keyframes["id"][-1]:
            run.longest_ghost = max(run.longest_ghost, int(run.tracks["detections"][row]))
        if len(scores := logits(run.held["score"][held])):
            sensor = state.scans["sensor"][state.scans.rows(run.held["scan"][held[0]])]
            list(state.bias.sensors.values())[sensor].stray_scores += scores.mean() ** np.arange(3)

    def _note_ghost(self, row: int) -> None:
        """Make a mapped track tentative again, if it came and went before a standing robot and nothing is merged."""
        state, run = self._state, self._run
        track = int(state.tracks.rows(run.tracks["track"][row]))
        if state.tracks["sightings"][track] == 1 and len(state.tracks_of(state.tracks["landmark"][track])) == 1:
            state.tracks["confirmed"][track], state.strays, state.revision = False, state.strays + 1, state.revision + 1
            run.longest_ghost = max(run.longest_ghost, int(run.tracks["detections"][row]))

    def close(self, lost: Flags) -> None:
        """End these open tracks."""
        if not lost.any():
            return
        run, table, least = self._run, self._run.tracks, self._scene.config.tracking.min_detections
        watched = np.flatnonzero(lost & (table["detections"] > 1) & ~table["moving"])
        for row, odds in zip(watched.tolist(), moving_odds(self._state, table, watched).tolist(), strict=True):
            note_motion(self._state, int(table["label"][row]), odds)
            table["moving"][row] = odds > 1.0 and table["track"][row] < 0
        for row in np.flatnonzero(lost & (table["track"] < 0) & ~table["moving"]).tolist():
            self._note_stray(row)
            self._keep_tentatively(row)
            if table["track"][row] < 0:
                long = table["detections"][row] >= least and table["parallax"][row] > 0
                self.fates[Fate.NO_DEPTH if long else Fate.BRIEF] += int(table["detections"][row])
        mapped = lost & (table["track"] >= 0)
        for row in np.flatnonzero(mapped & is_fleeting(table, self._scene.max_range)).tolist():
            self._note_ghost(row)
        self.fates[Fate.MOVED] += int(table["detections"][lost & table["moving"]].sum())
        self._state.tracks["open"][self._state.tracks.rows(table["track"][mapped])] = False
        run.ended += table["track"][mapped].tolist()
        if (lost & ~mapped).any():
            run.held.keep(~among(run.held["serial"], table["serial"][lost & ~mapped]))
        for serial in table["serial"][lost].tolist():
            del run.notes[serial]
        table.keep(~lost)
