"""iSAM2 over the map's state. It holds nothing of its own, so it can always be rebuilt."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from ..arrays.geometry import assemble, lengths, rotated
from ..records import Floats, Ints
from . import factors as make
from .factors import gtsam, key_list, point_key, pose_key
from .state import MapState

_MAX_ROUNDS = 6
_RELINEARIZE_TURN = 0.02
_RELINEARIZE_SHIFT = 0.015
"""As a share of the sensor's range."""
_LONG_PULL = 15.0
"""In thresholds of relinearisation."""
_DIVERGED = 1e3
"""No sound step moves anything by this many times the sensor's range."""
_CAN_DEFER = hasattr(gtsam, "ISAM2UpdateParams")
_RELINEARIZED_PER_UPDATE = 200
"""Far from the origin the slightest turn moves every variable past the threshold. So after relinearising many,
updates go without until the average has fallen to this."""


class SmootherError(Exception):
    """GTSAM failed or diverged. The smoother is unusable until it is rebuilt."""


@contextmanager
def _failures() -> Iterator[None]:
    try:
        yield
    except (RuntimeError, IndexError, ValueError) as error:  # what GTSAM's exceptions become in Python
        raise SmootherError(str(error)) from error


@dataclass(frozen=True)
class Frozen:
    """How many keyframes, tracks and observations at the head of the state are a fixed map."""

    keyframes: int = 0
    tracks: int = 0
    observations: int = 0


class Smoother:
    """Estimates the state's poses and landmarks. Methods raise SmootherError."""

    def __init__(self, state: MapState, max_range: float, frozen: Frozen, careful: bool = False) -> None:
        """A careful smoother factorises by QR: a third of the speed, but sound on chains that Cholesky refuses."""
        self._state, self._frozen, self._shift = state, frozen, _RELINEARIZE_SHIFT * max_range
        self._farthest = _DIVERGED * max_range
        thresholds = gtsam.ISAM2ThresholdMap()
        thresholds.insert(("x", np.array([_RELINEARIZE_TURN] * 3 + [self._shift] * 3)))
        thresholds.insert(("l", np.full(3, self._shift)))
        parameters = gtsam.ISAM2Params()
        parameters.setFactorization("QR" if careful else "CHOLESKY")
        parameters.setRelinearizeThreshold(thresholds)
        parameters.relinearizeSkip = 1 << 30 if _CAN_DEFER else 1
        parameters.findUnusedFactorSlots = True
        self.isam = gtsam.ISAM2(parameters)
        self._keyframes, self._observations = frozen.keyframes, frozen.observations
        self._points: set[int] = set()
        self._debt = 0
        self._rekeyed: set[int] = set()
        self._restepped: set[int] = set()
        self._step_slots: dict[int, int] = {}
        self._removals: list[int] = []
        self._pulls: list[int] = []
        self._slots: dict[int, list[int]] = {}

    def rekey(self, tracks: Iterable[int]) -> None:
        """Have the next update move these tracks' factors to their present landmarks."""
        self._rekeyed.update(tracks)

    def restep(self, keyframes: Iterable[int]) -> None:
        """Have the next update renew the odometry into these keyframes."""
        self._restepped.update(keyframe for keyframe in keyframes if keyframe in self._step_slots)

    def update(self, pulled: Ints | None = None) -> int:
        """Take in what the state has gained. Returns how many variables were relinearised.

        `pulled` pairs of landmarks are drawn together, from any distance, until `let_go`.
        """
        state, landmark_of = self._state, self._state.tracks["landmark"]
        graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
        rekeyed, removals, self._rekeyed, self._removals = sorted(self._rekeyed), self._removals, set(), []
        rows = list(range(self._observations, len(state.observations)))
        for track in rekeyed:
            removals += self._slots.pop(track, [])
            rows += [row for row in state.rows_of[track] if self._frozen.observations <= row < self._observations]
            if landmark_of[track] != track:
                self._points.discard(track)
        tracks = state.observations["track"][rows]
        rows = np.array(rows, int)[landmark_of[tracks] >= 0]
        factors = make.observation_factors(state, rows) if len(rows) else []
        for _, factor in factors:
            graph.add(factor)
        pairs = [] if pulled is None else pulled.tolist()
        for one, other in pairs:
            graph.add(make.pull_factor(one, other, self._shift))
        for landmark in set(landmark_of[tracks].tolist()).union(*pairs) - self._points - {-1}:
            self._add_point(landmark, graph, values)
        for keyframe in range(self._keyframes, len(state.keyframes)):
            values.insert(pose_key(keyframe), gtsam.Pose3(state.keyframes["pose"][keyframe]))
        held, self._restepped = [*sorted(self._restepped), *range(self._keyframes, len(state.keyframes))], set()
        removals += [self._step_slots[keyframe] for keyframe in held if keyframe < self._keyframes]
        for keyframe in held:
            graph.add(self._holder(keyframe))
        self._keyframes, self._observations = len(state.keyframes), len(state.observations)
        if pairs:
            self._debt = 1
        result = self._solve(graph, values, removals)
        slots = list(result.getNewFactorsIndices())
        for (track, _), slot in zip(factors, slots, strict=False):
            self._slots.setdefault(track, []).append(slot)
        self._step_slots.update(zip(held, slots[len(slots) - len(held) :], strict=True))
        self._pulls += slots[len(factors) : len(factors) + len(pairs)]
        return int(result.getVariablesRelinearized())

    def pending(self) -> bool:
        """The state has changed since the last update."""
        added = self.keyframes_behind() or self._observations < len(self._state.observations)
        return bool(added or self._rekeyed or self._restepped)

    def keyframes_behind(self) -> int:
        """How many keyframes the state has gained since the last update."""
        return len(self._state.keyframes) - self._keyframes

    def _add_point(self, landmark: int, graph: gtsam.NonlinearFactorGraph, values: gtsam.Values) -> None:
        self._points.add(landmark)
        if self.isam.valueExists(point_key(landmark)):
            return
        position = self._state.tracks["position"][landmark]
        values.insert(point_key(landmark), position)
        if landmark < self._frozen.tracks:
            graph.add(make.point_prior(landmark, position, 0.2 * self._shift))

    def _holder(self, keyframe: int) -> gtsam.NonlinearFactor:
        """The factor that holds a keyframe: odometry, or for the first of a run a prior."""
        state = self._state
        if np.isfinite(state.keyframes["step_variances"][keyframe, 0]):
            return make.odometry_factor(state, keyframe)
        run, pose = state.keyframes["run"][keyframe], state.keyframes["pose"][keyframe]
        if state.run_pieces[run] in state.anchored_pieces():
            return make.upright_prior(keyframe, pose, 1e2 * self._shift, 1e-3 if state.planar else 0.05)
        if state.run_pieces[run] == run:
            return make.pose_prior(keyframe, pose, 1e-3, 1e-4)
        if any(keyframe == start for start, _ in state.ties):
            return make.pose_prior(keyframe, pose, 2.0 * self._shift, 0.02)
        return make.pose_prior(
            keyframe, pose, 1e4 * self._shift, 3.0
        )  # Merges hold this run; they may leave an axis free.

    def _solve(self, graph: gtsam.NonlinearFactorGraph, values: gtsam.Values, removals: list[int]) -> gtsam.ISAM2Result:
        with _failures():
            if not _CAN_DEFER:
                return self.isam.update(graph, values, key_list(removals))
            options = gtsam.ISAM2UpdateParams()
            options.removeFactorIndices, options.force_relinearize = removals, self._debt <= 0
            result = self.isam.update(graph, values, options)
        self._debt = max(self._debt, 0) + result.getVariablesRelinearized() - _RELINEARIZED_PER_UPDATE
        return result

    def converge(self, rounds: int = _MAX_ROUNDS) -> None:
        """Iterate until nothing needs relinearising, for at most this many rounds."""
        for round_ in range(rounds):
            self._debt = 0
            if not self.update() and round_:
                break

    def let_go(self) -> None:
        """Have the next update end the pull. Its landmarks must be joined by then."""
        self._removals, self._pulls = self._pulls, []

    def read(self, keyframes: Ints, landmarks: Ints) -> None:
        """Copy the estimates of some keyframes and landmarks into the state."""
        keyframes = keyframes[keyframes >= self._frozen.keyframes]
        landmarks = landmarks[landmarks >= self._frozen.tracks]
        with _failures():
            poses = [self.isam.calculateEstimatePose3(pose_key(keyframe)).matrix() for keyframe in keyframes.tolist()]
            points = [self.isam.calculateEstimatePoint3(point_key(landmark)) for landmark in landmarks.tolist()]
        for column, rows, values in (
            (self._state.keyframes["pose"], keyframes, poses),
            (self._state.tracks["position"], landmarks, points),
        ):
            column[rows] = self._sound(np.reshape(values, (-1, *column.shape[1:])), column[rows])

    def _sound(self, estimate: Floats, before: Floats) -> Floats:
        if not np.abs(estimate - before).max(initial=0.0) < self._farthest:
            raise SmootherError("the estimate has diverged")
        return estimate

    def estimate(self) -> tuple[Floats, Floats]:
        """The state's columns of poses and positions, with the present estimate wherever there is one."""
        poses, positions = self._state.keyframes["pose"].copy(), self._state.tracks["position"].copy()
        with _failures():
            values = self.isam.calculateEstimate()
        flat = gtsam.utilities.extractPose3(values).reshape(-1, 12)
        poses[self._frozen.keyframes : self._keyframes] = assemble(flat[:, :9].reshape(-1, 3, 3), flat[:, 9:])
        landmarks = np.array(sorted(self._points), int)
        points = gtsam.utilities.extractPoint3(values).reshape(-1, 3)
        free = landmarks >= self._frozen.tracks
        positions[landmarks[free]] = points[free]
        return self._sound(poses, self._state.keyframes["pose"]), self._sound(positions, self._state.tracks["position"])

    def newest_covariance(self) -> tuple[int, Floats]:
        """The newest keyframe that it holds, and that pose's covariance on the map's axes."""
        keyframe = self._keyframes - 1
        with _failures():
            own = _finite(self.isam.marginalCovariance(pose_key(keyframe)))
        return keyframe, rotated(np.kron(np.eye(2), self._state.keyframes["pose"][keyframe, :3, :3]), own)

    def point_covariances(self, landmarks: Ints) -> Floats:
        """(n, 3, 3) in the map frame."""
        with _failures():
            return _finite(np.array([self.isam.marginalCovariance(point_key(one)) for one in landmarks.tolist()]))

    def read_all(self) -> None:
        """Copy the whole estimate into the state."""
        self._state.keyframes["pose"][:], self._state.tracks["position"][:] = self.estimate()

    def needs_pull(self, pairs: Ints) -> bool:
        """Some of these landmarks are too far apart to be joined at the present linearisation."""
        allowed = 3.0 * self._shift + 3.0 * np.sqrt(self._state.tracks["view_variance"][pairs[:, 0]])
        return bool((self._gaps(pairs) > allowed).any())

    def needs_long_pull(self, pairs: Ints) -> bool:
        """They are so far apart that one linear step will not bring them together."""
        return bool(self._gaps(pairs).max() > _LONG_PULL * self._shift)

    def _gaps(self, pairs: Ints) -> Floats:
        return lengths(np.subtract(*self._state.tracks["position"][pairs.T]))


def _finite(array: Floats) -> Floats:
    if not np.isfinite(array).all():
        raise SmootherError("the estimate is not finite")
    return array
