"""A stretch of travel: its landmarks, and the uncertainty of any landmark as seen from its end."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays.geometry import EYE, lengths
from ..config import Config
from ..records import Flags, Floats, Ints
from .covariance import joint_covariance
from .density import REPEATED, Density
from .drift import DriftBound
from .marginals import Frames, LocalMarginals, in_common_frame
from .pairs import Cloud
from .slam_graph import SlamGraph

_SIGHTINGS = 4
"""Locality looks at this many of a landmark's tracks: the oldest and the newest."""
FEW = 12
"""This many tracks are associated jointly."""


@dataclass(frozen=True)
class Assessment:
    """A hypothesis and the verdict on it. A figure that was not computed is NaN."""

    pairs: Ints
    """(m, 2) landmarks: those of the stretch, then their supposed duplicates."""
    b_from_a: Floats
    evidence: float
    convincing: bool
    reason: str
    gc: float = np.nan
    gc_threshold: float = np.nan
    jc: float = np.nan
    jc_threshold: float = np.nan


def stretch_of(config: Config) -> float:
    """Return the travel that a constellation is gathered over, m."""
    return config.merging.stretch * config.detections.max_range


def window_of(config: Config) -> float:
    """Return the length of a stretch, which is the travel whose landmarks it holds, m."""
    return max(stretch_of(config), 3.0 * config.detections.max_range)


class Stretch:
    """The stretch that ends at a keyframe. Its landmarks are numbered by row; each has one track in it."""

    def __init__(
        self, slam: SlamGraph, keyframe: int, marginals: LocalMarginals, drift: DriftBound, config: Config
    ) -> None:
        self.slam, self.keyframe, self.marginals, self.drift, self.config = slam, keyframe, marginals, drift, config
        self.track_variances = marginals.variances(slam)
        self.began, self.ended = slam.travel[slam.first], slam.travel[slam.last]
        self.mapped = (slam.landmark_of >= 0) & slam.confirmed[slam.landmark_of]
        self.all_landmarks = np.flatnonzero(slam.is_landmark())
        self.start = slam.travel[keyframe] - window_of(config)
        tracks = np.flatnonzero(self.mapped & (self.ended >= self.start) & (slam.first <= keyframe))[::-1]
        self.landmarks, newest = np.unique(slam.landmark_of[tracks], return_index=True)
        self.tracks = tracks[newest]
        self._frames: dict[tuple[int, ...], Frames] = {}
        self._distinct: dict[int, set[int]] = {}
        self._common_frames: dict[tuple[tuple[int, ...], ...], tuple[int, Floats] | None] = {}

    @cached_property
    def _merged(self) -> Ints:
        """The tracks that are not their landmark's oldest, by landmark and then by age."""
        tracks = np.flatnonzero(self.mapped & ~self.slam.is_landmark())
        return tracks[np.argsort(self.slam.landmark_of[tracks], kind="stable")]

    @cached_property
    def best_track(self) -> Ints:
        """(t,) for each landmark, the track that places it best."""
        own = self.track_variances
        tracks = self._merged[own[self._merged] < own[self.slam.landmark_of[self._merged]]]
        tracks = tracks[np.argsort(-own[tracks])]
        best = np.arange(len(own))
        best[self.slam.landmark_of[tracks]] = tracks  # Of several for one landmark, the last stays.
        return best

    def variances(self, landmarks: Ints) -> Floats:
        """Return each landmark's local variance along its worst axis, with the viewpoint's error."""
        return self.track_variances[self.best_track[landmarks]] + self.slam.view_variances[landmarks]

    def covariances(self, landmarks: Ints) -> Floats:
        """Return each landmark's (n, 3, 3) local covariance on the map's axes, with the viewpoint's error."""
        view = self.slam.view_variances[landmarks, None, None] * EYE
        return self.marginals.best(self.slam, self.best_track[landmarks]) + view

    def drift_variances(self, landmarks: Ints) -> Floats:
        """Return the bound on the variance of each landmark's drift from the end of the stretch."""
        return self.drift.variances(self.slam.nearest[landmarks], self.slam.positions.take(landmarks, axis=0))

    def sightings(self, landmarks: Ints) -> Ints:
        """Return (n, k) tracks of each landmark: its oldest, then its newest. One with fewer repeats its oldest."""
        owners = self.slam.landmark_of[self._merged]
        low, high = owners.searchsorted(landmarks, "left"), owners.searchsorted(landmarks, "right")
        places = high[:, None] - np.arange(1, min(_SIGHTINGS, (high - low).max(initial=0) + 1))
        newest = np.where(places >= low[:, None], self._merged[np.maximum(places, 0)], landmarks[:, None])
        return np.concatenate([landmarks[:, None], newest], axis=1)

    def cloud(self, landmarks: Ints, tracks: Ints | None = None) -> Cloud:
        """Return landmarks for the correspondence graph. Locality is judged by these (n, k) tracks, or by their own."""
        tracks = self.sightings(landmarks) if tracks is None else tracks
        spans = np.stack([self.began[tracks], self.ended[tracks]], axis=-1)
        slam = self.slam
        return Cloud(landmarks, slam.labels[landmarks], slam.positions[landmarks], self.variances(landmarks), spans)

    def common_frame(self, tracks: Ints) -> tuple[int, Floats] | None:
        """Return the best common frame of m landmarks and their marginals in it, from these (m, k) tracks of theirs."""
        key = tuple(tuple(sorted(set(own))) for own in tracks.tolist())
        if key not in self._common_frames:
            self._common_frames[key] = in_common_frame([self._frames_of(own) for own in key])
        return self._common_frames[key]

    def _frames_of(self, tracks: tuple[int, ...]) -> Frames:
        if tracks not in self._frames:
            reach, criterion = stretch_of(self.config) / 2.0, self.config.merging.frame_criterion
            self._frames[tracks] = self.marginals.frames(self.slam, tracks, reach, criterion)
        return self._frames[tracks]

    def solved(self, landmarks: Ints) -> Floats:
        """Return the (6n + 6) square covariance of n landmarks of this component, of the rotation of each one's
        surroundings, and of the stretch's last pose. The viewpoint's error is included.
        """
        # The stretch's newest merged landmarks link it to the earlier visit.
        merged = self.slam.landmark_of[np.sort(self.tracks[self.tracks != self.landmarks])[-2 * _SIGHTINGS :]]
        tracks = self.sightings(np.concatenate([landmarks, merged]))
        recent = (self.ended[tracks] >= self.start) & (self.slam.first[tracks] <= self.keyframe)
        keyframes = self.slam.nearest[tracks]
        distances, rows = self.drift.distances[keyframes], np.arange(len(tracks))
        closest = keyframes[rows, distances.argmin(axis=1)]
        earlier = keyframes[rows, np.where(recent, np.inf, distances).argmin(axis=1)]
        anchors = np.concatenate([closest, earlier])
        joint = joint_covariance(self.slam, self.drift, landmarks, closest[: len(landmarks)], anchors)
        each = np.arange(3 * len(landmarks))
        joint[each, each] += np.repeat(self.slam.view_variances[landmarks], 3) + 1e-8
        return joint

    def passing_variances(self, own: Ints, others: Ints) -> Floats:
        """Bound the variance between pairs of landmarks by the odometry between their closest sightings.

        `solved` may leave that visit out, and then overstates how far two well-known neighbours could be misplaced.
        """
        slam, mine, theirs = self.slam, self.sightings(own)[:, :, None], self.sightings(others)[:, None]
        sums = np.column_stack([np.cumsum(np.minimum(slam.step_variances, 1e6), axis=0), slam.travel])
        shifts, turns, ways = np.moveaxis(np.abs(sums[slam.nearest[mine]] - sums[slam.nearest[theirs]]), -1, 0)
        ranges = [
            lengths(slam.positions[slam.landmark_of[ends]] - slam.poses[slam.nearest[ends], :3, 3])
            for ends in (mine, theirs)
        ]
        drift = shifts + turns * (ways / 2.0 + np.minimum(*ranges)) ** 2
        local = (drift + self.track_variances[mine] + self.track_variances[theirs]).min(axis=(1, 2))
        return local + slam.view_variances[own] + slam.view_variances[others]

    def joint_covariance(self, rows: Ints, others: Ints) -> Floats:
        """Return the (3m, 3m) covariance of these pairs' residuals, the paper's Eq. (3). They share one component."""
        landmarks, places = np.unique([self.landmarks[rows], others], return_inverse=True)
        a, b = (3 * places.reshape(2, -1, 1) + np.arange(3)).reshape(2, -1)
        joint = self.solved(landmarks)
        return (joint[a] - joint[b])[:, a] - (joint[a] - joint[b])[:, b]

    def same_component(self, landmarks: Ints) -> Flags:
        """Flag the landmarks that are in the stretch's component, and so share its frame."""
        return self.slam.components[self.slam.first[landmarks]] == self.slam.components[self.keyframe]

    def density_at(self, landmarks: Ints, tracks: Ints, by_class: bool = True) -> Density:
        """Return the density around landmarks, from the same pass as these tracks: other passes may hold duplicates."""
        slam, reach = self.slam, self.slam.max_range
        passed = np.flatnonzero(
            self.mapped & (self.ended >= self.began[tracks].min() - reach) & (slam.first <= self.keyframe)
        )
        others, columns = np.unique(np.append(slam.landmark_of[passed], landmarks), return_inverse=True)
        gaps = np.maximum(self.began[passed] - self.ended[tracks, None], self.began[tracks, None] - self.ended[passed])
        counted = landmarks[:, None] == others
        rows, near = np.nonzero(gaps <= reach)
        counted[rows, columns[near]] = True
        counted &= (slam.labels[landmarks, None] == slam.labels[others]) | (not by_class)
        return Density(slam.positions[landmarks], slam.positions[others], counted, reach)

    @cached_property
    def density(self) -> Density:
        """The density of objects of its class around each landmark of the stretch."""
        return self.density_at(self.landmarks, self.tracks)

    def log_density(self, rows: Ints, others: Ints, noise_scale: float = 1.0) -> Floats:
        """Return the log density of an object standing by chance where each of these rows would match its other."""
        noise = self.covariances(self.landmarks[rows]) + self.covariances(others)
        odds = np.where(self.slam.unique[others], REPEATED, 1.0) / self.slam.staying[others]
        return self.density.log_density(rows, noise_scale**2 * noise) + np.log(odds)

    def is_revisit(self, tracks: Ints, others: Ints) -> Flags:
        """Flag the pairs of a track and a landmark that a short path joins, through merges or along the trajectory.

        Where objects are sparse, a path counts as short for as long as it would pass few of them.
        """
        window, latest = window_of(self.config), np.flatnonzero(self.mapped & (self.slam.first <= self.keyframe))
        passed = self.slam.travel[self.keyframe] - self.began[latest[-FEW:]].min()
        own = self.drift.travel(self.slam.nearest[tracks])
        theirs = self.drift.travel(self.slam.nearest[self.sightings(others)]).min(axis=1)
        return theirs <= own + np.clip(passed, window, FEW * window)

    def may_merge(self, rows: Ints, others: Ints) -> Flags:
        """Flag (rows, others) where the paper's U1 and U2 hold, the other has not gone, and not both are frozen."""
        slam, own = self.slam, self.landmarks[rows]
        allowed = (slam.labels[own][:, None] == slam.labels[others]) & (own[:, None] != others) & ~slam.gone[others]
        return allowed & ~((own[:, None] < slam.frozen) & (others < slam.frozen))

    def distinct_from(self, landmark: int) -> set[int]:
        """Return the landmarks that are known to be other objects than this one."""
        if landmark not in self._distinct:
            self._distinct[landmark] = self.slam.backend.distinct_from(landmark)
        return self._distinct[landmark]

    def without_known_distinct(self, own: Ints, others: Ints, allowed: Flags) -> Flags:
        """Clear the flags in `allowed` of pairs that were seen together or have been ruled out, and return it."""
        for row in np.flatnonzero(allowed.any(axis=1)).tolist():
            distinct = self.distinct_from(int(own[row]))
            columns = allowed[row].nonzero()[0]
            allowed[row, columns] = [other not in distinct for other in others[columns].tolist()]
        return allowed
