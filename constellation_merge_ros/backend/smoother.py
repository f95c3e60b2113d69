"""iSAM2 over the active keyframes and the landmarks that they see. It can always be rebuilt from the state.

Earlier keyframes are held still. The odometry from the last of them, and their observations, then become priors.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..arrays.geometry import lengths, rotated
from ..arrays.solver import SmootherError, gtsam, key_list, point_key, pose_key, poses_in, solver_failures
from ..model.state import MapState
from ..records import Floats, Ints
from . import factors as make

_MAX_ROUNDS = 6
_RELINEARIZE_TURN = 0.02
RELINEARIZE_SHIFT = 0.015
"""As a share of the sensor's range."""
_DIVERGED = 1e3
"""No sound step moves anything by this many times the sensor's range."""


@dataclass(frozen=True)
class Frozen:
    """How many keyframes and tracks at the head of the state are a fixed map."""

    keyframes: int = 0
    tracks: int = 0


class Smoother:
    """Estimates the poses from keyframe `first` on, and their landmarks. Methods raise SmootherError."""

    def __init__(
        self, state: MapState, max_range: float, first: int = 0, fixed: int = 0, careful: bool = False
    ) -> None:
        """The first `fixed` tracks stay in place. A careful smoother factorises by QR, at a third of the speed."""
        self._state, self.first, self._fixed = state, first, fixed
        self._shift, self._farthest = RELINEARIZE_SHIFT * max_range, _DIVERGED * max_range
        thresholds = gtsam.ISAM2ThresholdMap()
        thresholds.insert(("x", np.array([_RELINEARIZE_TURN] * 3 + [self._shift] * 3)))
        thresholds.insert(("l", np.full(3, self._shift)))
        parameters = gtsam.ISAM2Params()
        parameters.setFactorization("QR" if careful else "CHOLESKY")
        parameters.setRelinearizeThreshold(thresholds)
        parameters.relinearizeSkip, parameters.findUnusedFactorSlots = 1, True
        self.isam = gtsam.ISAM2(parameters)
        self._keyframes, self._observations = first, 0
        """How many of each it has taken in."""
        self._tracks: dict[int, tuple[int, list[int]]] = {}
        """For each track that it holds, the landmark that its factors are on, and their slots."""
        self._steps: dict[int, int] = {}
        self._stale_tracks: set[int] = set()
        self._stale_steps: set[int] = set()
        self._closing_slots: list[int] = []
        self._removals: list[int] = []
        self._newest_covariance: Floats | None = None
        """It holds until the next update."""

    def renew(self, tracks: Iterable[int] = (), steps: Iterable[int] = ()) -> None:
        """Have the next update remake the factors of these tracks, and of the odometry into these keyframes."""
        self._stale_tracks.update(tracks)
        self._stale_steps.update(keyframe for keyframe in steps if keyframe in self._steps)

    def is_active(self, landmark: int) -> bool:
        """Say whether an active keyframe has seen this landmark."""
        last = self._state.tracks["last"]
        return any(last[track] >= self.first for track in reversed(self._state.tracks_of(landmark)))

    def update(self, closing: Ints | None = None) -> int:
        """Take in what the state has gained. Returns how many variables were relinearised.

        The `closing` pairs of landmarks are drawn together, from any distance, until `end_closing`.
        """
        state, graph, values = self._state, gtsam.NonlinearFactorGraph(), gtsam.Values()
        pairs, added = [] if closing is None else closing.tolist(), range(self._keyframes, len(state.keyframes))
        steps = [*sorted(self._stale_steps), *added]
        removals = self._removals + [self._steps[keyframe] for keyframe in sorted(self._stale_steps)]
        removals += [slot for track in sorted(self._stale_tracks) for slot in self._tracks.pop(track, (0, []))[1]]
        factors = self._track_factors({point for pair in pairs for point in pair})
        for track, factor in factors:
            if track not in self._tracks:
                self._tracks[track] = (point := int(state.tracks["landmark"][track])), []
                if not values.exists(point_key(point)) and not self.isam.valueExists(point_key(point)):
                    values.insert(point_key(point), state.tracks["position"][point])
            graph.add(factor)
        for one, other in pairs:
            graph.add(make.coincidence_factor(one, other, self._shift))
        for keyframe in steps:
            graph.add(self._step_factor(keyframe))
        for keyframe in added:
            values.insert(pose_key(keyframe), gtsam.Pose3(state.keyframes["pose"][keyframe]))
        self._keyframes, self._observations = len(state.keyframes), len(state.observations)
        self._stale_tracks, self._stale_steps, self._removals, self._newest_covariance = set(), set(), [], None
        with solver_failures():
            result = self.isam.update(graph, values, key_list(removals))
        slots = list(result.getNewFactorsIndices())
        for (track, _), slot in zip(factors, slots, strict=False):
            self._tracks[track][1].append(slot)
        self._closing_slots += slots[len(factors) : len(factors) + len(pairs)]
        self._steps.update(zip(steps, slots[len(factors) + len(pairs) :], strict=True))
        return int(result.getVariablesRelinearized())

    def _track_factors(self, wanted: set[int]) -> list[tuple[int, gtsam.NonlinearFactor]]:
        """Make the factors of new observations, and of all tracks that an active or wanted landmark still lacks."""
        state, landmark_of = self._state, self._state.tracks["landmark"]
        owners, keyframes = state.observations["track"], state.observations["keyframe"]
        new = self._observations + np.flatnonzero(keyframes[self._observations :] >= self.first)
        touched = set(landmark_of[[*np.unique(owners[new]), *self._stale_tracks]].tolist()) - {-1}
        landmarks = sorted(wanted.union(filter(self.is_active, touched)))
        tracks = [track for one in landmarks for track in state.tracks_of(one) if track not in self._tracks]
        added = [row for row, track in zip(new.tolist(), owners[new].tolist(), strict=True) if track in self._tracks]
        rows = np.array(added + [row for track in tracks for row in state.rows_of[track]], int)
        active = keyframes[rows] >= self.first
        factors = make.observation_factors(state, rows[active])
        factors += make.held_observation_factors(state, rows[~active & (owners[rows] >= self._fixed)])
        for track in tracks:
            if track < self._fixed and landmark_of[track] == track:
                factors.append((track, make.point_prior(track, state.tracks["position"][track], 0.2 * self._shift)))
            elif track >= self._fixed and track in state.anchors:
                factors.append((track, make.anchor_factor(state, track)))
        return factors

    def _step_factor(self, keyframe: int) -> gtsam.NonlinearFactor:
        """Make the factor that holds a keyframe: odometry, or for the first of a run a prior."""
        state = self._state
        if np.isfinite(state.keyframes["step_variances"][keyframe, 0]):
            return make.odometry_factor(state, keyframe, held=keyframe == self.first)
        run, pose = state.keyframes["run"][keyframe], state.keyframes["pose"][keyframe]
        if state.run_components[run] in state.anchored_components():
            tilt_sigma = 1e-3 if state.keyframes["planar"][keyframe] else 0.05
            return make.upright_prior(keyframe, pose, 1e2 * self._shift, tilt_sigma)
        if state.run_components[run] == run:
            return make.pose_prior(keyframe, pose, 1e-3, 1e-4)
        if any(keyframe == start for start, _ in state.links):
            return make.pose_prior(keyframe, pose, 2.0 * self._shift, 0.02)
        # Merges hold this run, but they may leave an axis free.
        return make.pose_prior(keyframe, pose, 1e4 * self._shift, 3.0)

    def pending(self) -> bool:
        """Say whether the state has changed since the last update."""
        added = self.keyframes_behind() or self._observations < len(self._state.observations)
        return bool(added or self._stale_tracks or self._stale_steps or self._removals)

    def keyframes_behind(self) -> int:
        """Return how many keyframes the state has gained since the last update."""
        return len(self._state.keyframes) - self._keyframes

    def converge(self, rounds: int = _MAX_ROUNDS) -> None:
        """Iterate until nothing needs relinearising, for at most this many rounds."""
        for round_ in range(rounds):
            if not self.update() and round_:
                break

    def end_closing(self) -> None:
        """Have the next update drop the factors that draw pairs together. Its landmarks must be merged by then."""
        self._removals, self._closing_slots = self._removals + self._closing_slots, []

    def estimate(self) -> tuple[Floats, Ints, Floats]:
        """Return the poses of the keyframes that it holds, and its free landmarks with their positions."""
        with solver_failures():
            values = self.isam.calculateEstimate()
        landmarks = np.array(sorted({point for point, _ in self._tracks.values()}), int)
        poses, points = poses_in(values), gtsam.utilities.extractPoint3(values).reshape(-1, 3)
        landmarks, points = landmarks[free := landmarks >= self._fixed], points[free]
        self._check(poses - self._state.keyframes["pose"][self.first : self._keyframes])
        self._check(points - self._state.tracks["position"][landmarks])
        return poses, landmarks, points

    def read(self, poses: Floats, positions: Floats) -> None:
        """Write the estimate into the state's columns of poses and positions, or into copies of them."""
        poses[self.first : self._keyframes], landmarks, points = self.estimate()
        positions[landmarks] = points

    def read_newest(self) -> None:
        """Write the estimate of the newest keyframe into the state."""
        with solver_failures():
            pose = self.isam.calculateEstimatePose3(pose_key(self._keyframes - 1)).matrix()
        self._check(pose - self._state.keyframes["pose"][self._keyframes - 1])
        self._state.keyframes["pose"][self._keyframes - 1] = pose

    def _check(self, change: Floats) -> None:
        if not np.abs(change).max(initial=0.0) < self._farthest:
            raise SmootherError("the estimate has diverged")

    def newest_covariance(self) -> tuple[int, Floats]:
        """Return the newest keyframe that it holds, and that pose's covariance on the map's axes."""
        keyframe = self._keyframes - 1
        if self._newest_covariance is None:
            self._newest_covariance = self._covariance(pose_key(keyframe))
        axes = np.kron(np.eye(2), self._state.keyframes["pose"][keyframe, :3, :3])
        return keyframe, rotated(axes, self._newest_covariance)

    def point_covariance(self, landmark: int) -> Floats:
        """Return a landmark's covariance in the map frame, given the keyframes that are held still."""
        if landmark in self._tracks:
            return self._covariance(point_key(landmark))
        return self._state.own_position(self._state.tracks_of(landmark))[1]

    def _covariance(self, key: int) -> Floats:
        with solver_failures():
            covariance = self.isam.marginalCovariance(key)
        if not np.isfinite(covariance).all():
            raise SmootherError("a covariance is not finite")
        return covariance


def parting(before: Floats, after: Floats) -> float:
    """Return how far the arcs between these poses part from the straight lines that points take in a linear step."""
    turns = np.linalg.norm(after[..., :3, :3] - before[..., :3, :3], axis=(-2, -1)) / np.sqrt(2.0)
    return float((turns * lengths(after[..., :3, 3] - before[..., :3, 3])).max(initial=0.0) / 2.0)
