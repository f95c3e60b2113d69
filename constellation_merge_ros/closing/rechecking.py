"""Second thoughts: tracks and merges are checked again as evidence arrives, and withdrawn if they prove wrong."""

import numpy as np

from ..arrays.geometry import EYE, lengths
from ..backend.estimator import Estimator
from ..config import Config
from ..forgetting.pruning import Renumbering
from ..merging.negative_evidence import count_overlap
from ..merging.stretch import Stretch, window_of
from ..model.state import Merge
from .hypotheses import Hypotheses
from .neighbourhood import Scene

_BRIEF = 3
"""A track with fewer than this many times `tracking.min_detections` has to show that it was an object,
unless most tracks are as short."""
_MIN_SEEN = 0.35
_MOVED_COST = 25.0
_APART_COST = 40.0
_APART_SHARE = 0.5
"""A track has left its landmark once it lies this share of its class's spacing from the others."""
_MIN_MISSED = 8
_MAX_FOUND = 0.4


class Rechecker:
    """An operator's merges are left alone."""

    def __init__(self, estimator: Estimator, scene: Scene, hypotheses: Hypotheses, config: Config) -> None:
        self._estimator, self._state, self.scene = estimator, estimator.state, scene
        self._hypotheses, self.config = hypotheses, config
        self._brief: list[int] = []
        """Closed tracks that await the rest of the drive past them."""
        self._checked: dict[int, int] = {}

    def saved(self) -> list[int]:
        """The work in hand."""
        return self._brief

    def restore(self, saved: list[int]) -> None:
        """Go on with it."""
        self._brief = saved

    def renumber(self, rows: Renumbering) -> None:
        """Follow the state's rows to their new numbers."""
        self._brief = rows.staying(self._brief)
        self._checked = {int(rows.tracks[track]): sightings for track, sightings in self._checked.items()}

    def check_tracks(self, ended: list[int]) -> bool:
        """Judge tracks that have closed. Says whether the map changed."""
        tracks, travel = self._state.tracks, self._state.keyframes["travel"]
        brief = min(
            _BRIEF * self.config.tracking.min_detections,
            np.median(tracks["detections"][tracks["confirmed"]][-200:]) / 2.0,
        )
        self._brief += [
            track for track in ended if tracks["detections"][track] < brief or not tracks["confirmed"][track]
        ]
        passed = travel[-1] - self.config.detections.max_range
        due = [track for track in self._brief if travel[tracks["last"][track]] <= passed]
        self._brief = [track for track in self._brief if track not in due]
        growing = [track for track in np.flatnonzero(tracks["open"]).tolist() if self._has_doubled(track)]
        dropped = self._moved(growing + ended)
        dropped += [track for track in due if self._was_fleeting(track)]
        for track in ended:
            self._checked.pop(track, None)
        self._estimator.reweigh(growing + ended)
        if dropped:
            self._hypotheses.release(dropped, "the object moved", drop=True)
        strays = [track for track in ended if self._has_strayed(track) and not self._by_operator(track)]
        if strays:
            self._hypotheses.release(strays, "later observations show two different objects", drop=False)
        return bool(dropped or strays)

    def _has_doubled(self, track: int) -> bool:
        sightings = len(self._state.rows_of[track])
        if sightings < 2 * self._checked.get(track, 2):
            return False
        self._checked[track] = sightings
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

    def _was_fleeting(self, track: int) -> bool:
        """Nothing confirms the track, and its place was mostly empty when in plain view: clutter, or a passer-by."""
        tracks, travel = self._state.tracks, self._state.keyframes["travel"]
        if tracks["landmark"][track] != track or track in self._state.members:
            return False
        if not tracks["confirmed"][track]:
            return True
        reach = self.config.detections.max_range
        low, high = np.searchsorted(travel, travel[[tracks["first"][track], tracks["last"][track]]] + [-reach, reach])
        views = self.scene.visibility.times_in_view(tracks["position"][[track]], np.arange(low, high))[0]
        return bool(tracks["last"][track] - tracks["first"][track] + 1 < _MIN_SEEN * views)

    def _has_strayed(self, track: int) -> bool:
        state, tracks = self._state, self._state.tracks
        others = [other for other in state.tracks_of(tracks["landmark"][track]) if other != track]
        if tracks["landmark"][track] < 0 or not others:
            return False
        (own, own_covariance), (rest, rest_covariance) = state.own_position([track]), state.own_position(others[-5:])
        spread = 4.0 * (own_covariance + rest_covariance)
        limit = _APART_SHARE * self.scene.spacing.of(tracks["label"][[track]])[0]
        cost = (own - rest) @ np.linalg.solve(spread + 2.0 * tracks["view_variance"][track] * EYE, own - rest)
        beyond_noise = (own - rest) @ np.linalg.solve(spread, own - rest) > 16.0
        seen_together = len(state.companions[track].intersection(others)) > 0
        # Its number vouches for a marker, so a poor fit alone is likelier to be the fault of the sigmas.
        misfit = cost > _APART_COST and tracks["label"][track] not in state.unique
        return bool(misfit or (beyond_noise and (seen_together or lengths(own - rest) > limit)))

    def _by_operator(self, track: int) -> bool:
        return any(merge.by_operator and track in merge.tracks for merge in self._state.merges.values())

    def check_closures(self, stretch: Stretch) -> bool:
        """Undo one recent closure whose two visits have since seen different objects. Says whether there was one."""
        travel, closures = self._state.keyframes["travel"], [one for one in self._state.merges.values() if one.closure]
        recent = int(travel.searchsorted(travel[-1] - window_of(self.config)))
        for merge in reversed(closures):
            if merge.keyframe >= recent and not merge.by_operator and self._is_contradicted(merge, stretch):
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
