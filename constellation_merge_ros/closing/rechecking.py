"""Second thoughts: tracks and merges are checked again as evidence arrives, and withdrawn if they prove wrong."""

from collections.abc import Callable
from itertools import takewhile

import numpy as np

from ..arrays.geometry import EYE, lengths
from ..backend.estimator import Estimator
from ..frontend.recorder import Recorder
from ..merging.negative_evidence import count_overlap
from ..merging.stretch import Stretch, window_of
from ..model.run import OpenRun
from ..model.state import Merge
from ..objects.existence import clutter_odds, weigh_existence
from ..objects.motion import moving_odds
from .hypotheses import Hypotheses

_CLUTTER = 10.0
"""A track leaves the map for good at these odds of being clutter, once the robot has driven past it."""
_MOVED_COST = 25.0
_APART_COST = 40.0
_APART_SHARE = 0.5
"""A track has left its landmark once it lies this share of its class's spacing from the others."""
_MIN_MISSED = 8
_MAX_FOUND = 0.4


class Rechecker:
    """An operator's merges are left alone."""

    def __init__(self, estimator: Estimator, run: OpenRun, hypotheses: Hypotheses, recorder: Recorder) -> None:
        self._estimator, self._scene, self._state = estimator, estimator.scene, estimator.state
        self._run, self._hypotheses, self._recorder = run, hypotheses, recorder
        self._checked: dict[int, int] = {}
        """By the id of each open track, how many observations it had when it was last checked."""
        self._weighed: dict[int, int] = {}
        """Likewise, how many detections it had when its existence was last weighed."""

    def recheck(self, look: Callable[[], Stretch]) -> Stretch:
        """Check the recent closures and tracks. Returns the newest stretch, from `look`, as the map is then."""
        while self._check_closures(stretch := look()):
            pass
        return look() if self._check_tracks() else stretch

    def _check_tracks(self) -> bool:
        """Judge tracks that have closed or grown. Says whether the map has changed."""
        run, tracks, travel = self._run, self._state.tracks, self._state.keyframes["travel"]
        ended, run.ended = self._rows(run.ended), []
        waiting = self._rows(run.brief) + ended
        due = [track for track in waiting if travel[tracks["last"][track]] <= travel[-1] - self._scene.max_range]
        run.brief = [int(tracks["id"][track]) for track in waiting if track not in due]
        growing = [track for track in np.flatnonzero(tracks["open"]).tolist() if self._has_doubled(track)]
        self._checked = {number: count for number, count in self._checked.items() if number in run.tracks["track"]}
        walked = np.compress(moving_odds(self._state, tracks, np.array(ended, int)) > 1.0, ended).astype(int)
        dropped = sorted({*self._moved(growing + ended), *walked[tracks["landmark"][walked] >= 0].tolist()})
        dropped += [track for track in self._clutter(due) if track not in dropped]
        self._estimator.reweigh(growing + ended)
        if dropped:
            self._hypotheses.release(dropped, "the object moved", drop=True)
            self._recorder.disown(dropped)
        strays = [track for track in ended if self._has_strayed(track) and not self._by_operator(track)]
        if strays:
            self._hypotheses.release(strays, "later observations show two different objects", drop=False)
        weigh_existence(self._scene, np.array(self._better_seen() + ended + due, int), self._estimator.frozen.tracks)
        return bool(dropped or strays)

    def _better_seen(self) -> list[int]:
        """Return the open tracks that have twice the detections with which their existence was last weighed."""
        tracks, before, self._weighed, rows = self._state.tracks, self._weighed, {}, []
        for row in np.flatnonzero(tracks["open"]).tolist():
            number, count = int(tracks["id"][row]), int(tracks["detections"][row])
            if grown := count >= 2 * before.get(number, 0):
                rows.append(row)
            self._weighed[number] = count if grown else before[number]
        return rows

    def _rows(self, ids: list[int]) -> list[int]:
        """Return the rows of those of these tracks that have not been forgotten."""
        tracks = self._state.tracks
        rows = np.minimum(tracks.rows(ids), len(tracks) - 1)
        return rows[tracks["id"][rows] == ids].tolist()

    def _has_doubled(self, track: int) -> bool:
        sightings, number = len(self._state.rows_of[track]), int(self._state.tracks["id"][track])
        if sightings < 2 * self._checked.get(number, 2):
            return False
        self._checked[number] = sightings
        return True

    def _moved(self, candidates: list[int]) -> list[int]:
        """The tracks whose first and last observations, from the smoothed poses, are of different places."""
        rows_of, tracks = self._state.rows_of, self._state.tracks
        candidates = [track for track in candidates if len(rows_of[track]) > 1 and tracks["landmark"][track] >= 0]
        if not candidates:
            return []
        thirds = [(rows_of[track], (len(rows_of[track]) + 2) // 3) for track in candidates]
        early, early_noise = self._state.triangulate([rows[:count] for rows, count in thirds])
        late, late_noise = self._state.triangulate([rows[-count:] for rows, count in thirds])
        spreads = 2.0 * (early_noise + late_noise + tracks["view_variance"][candidates, None, None] * EYE)
        shifts = (late - early)[..., None]
        costs = (shifts * np.linalg.solve(spreads, shifts)).sum(axis=(1, 2))
        return np.compress(costs > _MOVED_COST, candidates).tolist()

    def _clutter(self, due: list[int]) -> list[int]:
        """Return those of these tracks that nothing is merged with, and that are tentative or surely clutter."""
        tracks = self._state.tracks
        own = np.array([one for one in due if tracks["landmark"][one] == one and one not in self._state.members], int)
        return own[~tracks["confirmed"][own] | (clutter_odds(self._scene, own) > _CLUTTER)].tolist()

    def _has_strayed(self, track: int) -> bool:
        state, tracks = self._state, self._state.tracks
        others = [other for other in state.tracks_of(tracks["landmark"][track]) if other != track]
        if tracks["landmark"][track] < 0 or not others:
            return False
        (own, own_covariance), (rest, rest_covariance) = state.own_position([track]), state.own_position(others[-5:])
        spread = 4.0 * (own_covariance + rest_covariance)
        limit = _APART_SHARE * self._scene.spacing.of(tracks["label"][[track]])[0]
        cost = (own - rest) @ np.linalg.solve(spread + 2.0 * tracks["view_variance"][track] * EYE, own - rest)
        beyond_noise = (own - rest) @ np.linalg.solve(spread, own - rest) > 16.0
        seen_together = len(state.companions[track].intersection(others)) > 0
        # Its number vouches for a marker, so a poor fit alone is likelier to be the fault of the sigmas.
        misfit = cost > _APART_COST and tracks["label"][track] not in state.unique
        return bool(misfit or (beyond_noise and (seen_together or lengths(own - rest) > limit)))

    def _by_operator(self, track: int) -> bool:
        return any(merge.by_operator and track in merge.tracks for merge in self._state.merges.values())

    def _check_closures(self, stretch: Stretch) -> bool:
        """Undo one recent closure whose two visits have since seen different objects. Says whether there was one."""
        travel, stamps_ns = self._state.keyframes["travel"], self._state.keyframes["stamp_ns"]
        recent = int(travel.searchsorted(travel[-1] - window_of(self._scene.config)))
        automatic = (merge for merge in reversed(self._state.merges.values()) if not merge.by_operator)
        # Merges stand in the order in which they were made, wherever in the map they were found.
        for merge in takewhile(lambda one: one.hypothesis.stamp_ns >= stamps_ns[recent], automatic):
            if merge.closure and merge.keyframe >= recent and self._is_contradicted(merge, stretch):
                with self._estimator.atomic():
                    reason = "objects that both visits should have seen are missing from one"
                    self._hypotheses.undo(merge.hypothesis.id, reason)
                return True
        return False

    def _is_contradicted(self, merge: Merge, stretch: Stretch) -> bool:
        slam = stretch.slam
        pairs = slam.keys.searchsorted(merge.tracks[np.isin(merge.tracks, slam.keys).all(axis=1)])
        if merge.keyframe == len(self._state.keyframes) - 1 or not len(stretch.landmarks) or not len(pairs):
            return False
        anchors = slam.positions[slam.landmark_of[pairs[:, 0]]]
        overlap = count_overlap(stretch, np.eye(4), anchors, slam.nearest[pairs[:1, 1]])
        return overlap.missed >= _MIN_MISSED and overlap.share < _MAX_FOUND
