"""iSAM2 over the map's state. It holds nothing of its own, so it can always be rebuilt."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from ..arrays.geometry import assemble, lengths, rotated, rotations_of, transform, turn_vectors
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
_WAIT_SCALE, _WAIT_IF_STRAINED = 400, 1 / 200
"""Far from the origin the slightest turn moves every variable past the threshold, though a shift that neighbours
share leaves their factors linear. So after relinearising n variables, the next (n / scale)^2 updates go without;
but no more than this share of n, where the linearisation is strained or matters more."""
_LINEAR_TURN = 0.06
_LARGE = 4000
"""With more variables, steps are repeated only where they are not linear, and small changes are not passed on."""
_TIE, _WILDFIRE, _CATCH_UP, _PARTING = 0.05, 0.2, 0.15, 0.5
"""In thresholds of relinearisation: the sigma of a tie; the change at which back-substitution stops; how much of its
lag each update makes up; and how far a linear step may part poses from points."""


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
        self.large = _is_large(state, frozen)
        """It is dear to relinearise or to read all of it."""
        if self.large:
            steps = gtsam.ISAM2GaussNewtonParams()
            steps.setWildfireThreshold(_WILDFIRE * self._shift)
            parameters.setOptimizationParams(steps)
        parameters.relinearizeSkip = 1 << 30 if _CAN_DEFER else 1
        parameters.findUnusedFactorSlots = True
        self.isam = gtsam.ISAM2(parameters)
        self._keyframes, self._observations = frozen.keyframes, frozen.observations
        self._points: set[int] = set()
        self._point_of: dict[int, int] = {}
        """The variable that holds each track's factors: the landmark that it had when they were first made."""
        self._relinearized = self._wait = 0
        """How many variables were last relinearised, and how many more updates go without."""
        self._renewed: set[int] = set()
        self._rekeyed: set[int] = set()
        self._restepped: set[int] = set()
        self._new_ties: dict[int, int] = {}
        self._removals: list[int] = []
        self._pulls: list[int] = []
        self._slots: dict[int, list[int]] = {}
        self._step_slots: dict[int, int] = {}
        self._tie_slots: dict[int, int] = {}

    def tie(self, former: Iterable[int]) -> None:
        """Have the next update hold these former landmarks to the ones that they were merged into.

        A tie is linear, so it holds however far apart the two visits were linearised. A rebuild makes them one point.
        """
        landmark_of = self._state.tracks["landmark"]
        self._new_ties.update((point, int(landmark_of[point])) for point in former if point in self._points)

    def rekey(self, tracks: list[int]) -> None:
        """Have the next update move factors to their tracks' present landmarks. Give all tracks of the former ones."""
        landmark_of = self._state.tracks["landmark"]
        for track in tracks:
            self._point_of.pop(track, None)
            self._new_ties.pop(track, None)
            if track in self._tie_slots:
                self._removals.append(self._tie_slots.pop(track))
        if (landmark_of[tracks] >= 0).any():
            self._wait = 0
        self._rekeyed.update(tracks)
        self.renew(tracks)

    def renew(self, tracks: Iterable[int]) -> None:
        """Have the next update make these tracks' factors anew."""
        self._renewed.update(tracks)

    def restep(self, keyframes: Iterable[int]) -> None:
        """Have the next update renew the odometry into these keyframes."""
        self._restepped.update(keyframe for keyframe in keyframes if keyframe in self._step_slots)

    def update(self, pulled: Ints | None = None) -> int:
        """Take in what the state has gained. Returns how many variables were relinearised.

        `pulled` pairs of landmarks are drawn together, from any distance, until `let_go`.
        """
        state, graph, values = self._state, gtsam.NonlinearFactorGraph(), gtsam.Values()
        added, pairs = range(self._keyframes, len(state.keyframes)), [] if pulled is None else pulled.tolist()
        if self._restepped or (added and state.keyframes["run"][added[0] - 1] != state.keyframes["run"][-1]):
            self._wait = 0
        if pairs and _CAN_DEFER:
            self._wait = max(self._wait, 1)
        linearized_from_map, strained = self._lag()
        ties, held, removals = self._new_ties, [*sorted(self._restepped), *added], self._removals
        removals += [slot for track in sorted(self._renewed) for slot in self._slots.pop(track, [])]
        removals += [self._step_slots[keyframe] for keyframe in sorted(self._restepped)]
        self._points -= {one for one in self._rekeyed if state.tracks["landmark"][one] != one and one not in ties}
        rows, points = self._rows_due()
        factors = make.observation_factors(state, rows, points) if len(rows) else []
        for _, factor in factors:
            graph.add(factor)
        for one, other in pairs:
            graph.add(make.pull_factor(one, other, self._shift))
        for one, other in ties.items():
            graph.add(make.pull_factor(one, other, _TIE * self._shift))
        for point in set(points.tolist()).union(ties.values(), *pairs) - self._points:
            self._add_point(point, linearized_from_map, graph, values)
        for keyframe in added:
            values.insert(pose_key(keyframe), gtsam.Pose3(linearized_from_map @ state.keyframes["pose"][keyframe]))
        for keyframe in held:
            graph.add(self._holder(keyframe))
        self._keyframes, self._observations = len(state.keyframes), len(state.observations)
        self._renewed, self._rekeyed, self._restepped, self._new_ties, self._removals = set(), set(), set(), {}, []
        result = self._solve(graph, values, removals)
        # The depth of a ray and the weight of an anchor depend on where they are linearised.
        if self._wait and (strained or state.anchors or state.observations["ray"][rows].any()):
            self._wait = min(self._wait, int(_WAIT_IF_STRAINED * self._relinearized))
        slots = list(result.getNewFactorsIndices())
        for (track, _), slot in zip(factors, slots, strict=False):
            self._slots.setdefault(track, []).append(slot)
        self._pulls += slots[len(factors) : len(factors) + len(pairs)]
        self._tie_slots.update(zip(ties, slots[len(factors) + len(pairs) :], strict=False))
        self._step_slots.update(zip(held, slots[len(slots) - len(held) :], strict=True))
        return int(result.getVariablesRelinearized())

    def _rows_due(self) -> tuple[Ints, Ints]:
        """The observations that need a factor, and the variable of each."""
        state, first = self._state, self._frozen.observations
        renewed = [row for track in sorted(self._renewed) for row in state.rows_of[track]]
        old = [row for row in renewed if first <= row < self._observations]
        rows = np.array([*range(self._observations, len(state.observations)), *old], int)
        rows = rows[state.tracks["landmark"][state.observations["track"][rows]] >= 0]
        tracks = state.observations["track"][rows]
        points = map(self._point_of.setdefault, tracks.tolist(), state.tracks["landmark"][tracks].tolist())
        return rows, np.fromiter(points, int)

    def _lag(self) -> tuple[Floats, bool]:
        """The motion that takes new variables to where they are linearised, and whether that is strained.

        They lag behind their estimates nearly as the newest pose does, so that they fit their neighbours.
        """
        newest = self._keyframes - 1
        if not self._wait or newest < self._frozen.keyframes:
            return np.eye(4), False
        pose = self._state.keyframes["pose"][newest]
        linearized = self.isam.getLinearizationPoint().atPose3(pose_key(newest)).matrix()
        turn, shift = turn_vectors(linearized[:3, :3] @ pose[:3, :3].T), linearized[:3, 3] - pose[:3, 3]
        rotation = rotations_of(_shortened(turn, _CATCH_UP * _RELINEARIZE_TURN))
        place = pose[:3, 3] + _shortened(shift, _CATCH_UP * self._shift)
        return assemble(rotation, place - rotation @ pose[:3, 3]), self._is_strained(linearized, pose)

    def _is_strained(self, linearized: Floats, poses: Floats) -> bool:
        """The step between these poses is too long to be linear."""
        turns, parting = step_sizes(linearized, poses)
        return bool(turns > _LINEAR_TURN or parting > _PARTING * self._shift)

    def pending(self) -> bool:
        """The state has changed since the last update."""
        added = self.keyframes_behind() or self._observations < len(self._state.observations)
        return bool(added or self._renewed or self._restepped or self._new_ties or self._removals)

    def keyframes_behind(self) -> int:
        """How many keyframes the state has gained since the last update."""
        return len(self._state.keyframes) - self._keyframes

    def _add_point(self, landmark: int, lag: Floats, graph: gtsam.NonlinearFactorGraph, values: gtsam.Values) -> None:
        self._points.add(landmark)
        if self.isam.valueExists(point_key(landmark)):
            return
        position = self._state.tracks["position"][landmark]
        values.insert(point_key(landmark), transform(lag, position))
        if landmark < self._frozen.tracks:
            graph.add(make.point_prior(landmark, position, 0.2 * self._shift))

    def _holder(self, keyframe: int) -> gtsam.NonlinearFactor:
        """The factor that holds a keyframe: odometry, or for the first of a run a prior."""
        state = self._state
        if np.isfinite(state.keyframes["step_variances"][keyframe, 0]):
            return make.odometry_factor(state, keyframe)
        run, pose = state.keyframes["run"][keyframe], state.keyframes["pose"][keyframe]
        if state.run_pieces[run] in state.anchored_pieces():
            tilt_sigma = 1e-3 if state.keyframes["planar"][keyframe] else 0.05
            return make.upright_prior(keyframe, pose, 1e2 * self._shift, tilt_sigma)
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
            options.removeFactorIndices, options.force_relinearize = removals, not self._wait
            result = self.isam.update(graph, values, options)
        if self._wait:
            self._wait -= 1
        else:
            self._relinearized = result.getVariablesRelinearized()
            self._wait = self._relinearized**2 // _WAIT_SCALE**2
        return result

    def converge(self, rounds: int = _MAX_ROUNDS) -> None:
        """Iterate until nothing needs relinearising, or a large map's step is linear; at most this many rounds."""
        for round_ in range(rounds):
            if self.large and not self.pending() and self._is_linear():
                break
            self._wait = 0
            if not self.update() and round_:
                break

    def _linearized(self) -> Floats:
        return _poses_in(self.isam.getLinearizationPoint())

    def _is_linear(self) -> bool:
        with _failures():
            return not self._is_strained(self._linearized(), _poses_in(self.isam.calculateEstimate()))

    def is_outgrown(self) -> bool:
        """The map has become large since this was built."""
        return not self.large and _is_large(self._state, self._frozen)

    def prefers_ties(self) -> bool:
        """Merges should be tied: rekeying needs both visits linearised in one place, which is not due or is dear."""
        return self._wait > 0 or self.large

    def let_go(self) -> None:
        """Have the next update end the pull. Its landmarks must be joined by then."""
        self._removals, self._pulls = self._removals + self._pulls, []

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
        poses[self._frozen.keyframes : self._keyframes] = _poses_in(values)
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
        poses = self._state.keyframes["pose"]
        poses[:], self._state.tracks["position"][:] = self.estimate()
        if self._wait and self._is_strained(self._linearized(), poses[self._frozen.keyframes : self._keyframes]):
            self._wait = 0

    def needs_pull(self, pairs: Ints) -> bool:
        """Some of these landmarks are too far apart to be joined at the present linearisation."""
        allowed = 3.0 * self._shift + 3.0 * np.sqrt(self._state.tracks["view_variance"][pairs[:, 0]])
        return bool((self._gaps(pairs) > allowed).any())

    def needs_long_pull(self, pairs: Ints) -> bool:
        """They are so far apart that one linear step will not bring them together."""
        return bool(self._gaps(pairs).max() > _LONG_PULL * self._shift)

    def _gaps(self, pairs: Ints) -> Floats:
        return lengths(np.subtract(*self._state.tracks["position"][pairs.T]))


def _is_large(state: MapState, frozen: Frozen) -> bool:
    landmarks = len(np.unique(state.tracks["landmark"][frozen.tracks :]))
    return _CAN_DEFER and len(state.keyframes) - frozen.keyframes + landmarks > _LARGE


def step_sizes(before: Floats, after: Floats) -> tuple[float, float]:
    """The largest turn among these poses, and how far their arcs part from the straight lines that points take."""
    turns = np.linalg.norm(after[..., :3, :3] - before[..., :3, :3], axis=(-2, -1)) / np.sqrt(2.0)
    return float(turns.max()), float((turns * lengths(after[..., :3, 3] - before[..., :3, 3])).max() / 2.0)


def _shortened(vector: Floats, by: float) -> Floats:
    return vector * (1.0 - by / max(float(lengths(vector)), by))


def _poses_in(values: gtsam.Values) -> Floats:
    flat = gtsam.utilities.extractPose3(values).reshape(-1, 12)
    return assemble(flat[:, :9].reshape(-1, 3, 3), flat[:, 9:])


def _finite(array: Floats) -> Floats:
    if not np.isfinite(array).all():
        raise SmootherError("the estimate is not finite")
    return array
