"""Keeps the state's estimates up to date, whatever happens to the smoother."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

import numpy as np

from ..arrays.geometry import motion_jacobian, rotated
from ..arrays.solver import SmootherError
from ..objects.scene import Scene
from ..records import Floats, Ints
from .atlas import Atlas
from .smoother import Frozen, Smoother, parting
from .uncertainty import PoseUncertainty

_Result = TypeVar("_Result")
_MAX_PARTING = 0.05
"""By how much a step may part poses from the points that they see, as a share of the sensor's range."""
_MAX_STRIDES = 12
_BATCH = 8
_ACTIVE = 200
"""The local maps that hold the newest so many keyframes are active. Older ones are let go in batches as large."""
_LOG = logging.getLogger(__name__)


class AbandonedError(Exception):
    """A change to the map could not be solved. It has been taken back and counted."""


class Estimator:
    """Keeps the smoother in step with the state, and rebuilds it when it fails."""

    def __init__(self, scene: Scene, frozen: Frozen) -> None:
        self.scene, self.state, self.frozen = scene, scene.state, frozen
        self.smoother = Smoother(self.state, scene.max_range, self._first_active(), frozen.tracks)
        self._atlas: Atlas | None = None
        self._read = True
        """The state holds the newest estimate."""
        self.recoveries = 0
        self.diverged = False
        """No solve succeeds. The estimates stay as they were, and new keyframes follow the odometry."""
        self.unsolvable_changes = 0
        """How many changes were taken back because the map diverged with them."""
        self._retry_at = 0
        self._changing = False
        self._careful = False
        """The present smoother factorises by QR, since Cholesky has refused it."""
        self.guarded(lambda: self.restart(self.smoother.first))  # A saved map stays as it is until there is news.

    def _first_active(self, newest: int = 0) -> int:
        """All that follows a fixed map is active, since no closure may bend that map."""
        oldest = len(self.state.keyframes) - max(newest, _ACTIVE)
        return self.frozen.keyframes or (self.state.key_of(oldest) if oldest > 0 else 0)

    def guarded(self, action: Callable[[], _Result]) -> _Result | None:
        """The result of an action on the smoother, or None if that failed and was rebuilt."""
        if self.diverged:
            return None
        try:
            return action()
        except self._recoverable() as error:
            self._count(error)
            self.rebuild(len(self.state.keyframes) - self.smoother.first, careful=True)
            return None

    def _recoverable(self) -> tuple[type[Exception], ...]:
        """QR may succeed where the smoother failed. Nothing mends a change whose own covariances are unsound."""
        return (SmootherError,) if self._changing else (SmootherError, np.linalg.LinAlgError)

    def _count(self, error: Exception) -> None:
        _LOG.info("a solve has failed: %s", " ".join(str(error).split())[:200])
        self.recoveries += 1

    @contextmanager
    def atomic(self) -> Iterator[None]:
        """Change merges or anchors wholly or not at all. Raises AbandonedError."""
        restore, was_diverged, self._changing = self.state.snapshot(), self.diverged, True
        try:
            yield
            if self.diverged and not was_diverged:
                raise SmootherError("the map diverges")
        except (SmootherError, np.linalg.LinAlgError) as error:
            self._changing = False
            self.unsolvable_changes += self.diverged
            self._count(error)
            restore()
            self.rebuild()
            raise AbandonedError(str(error)) from error
        finally:
            self._changing = False

    @contextmanager
    def attempt(self) -> Iterator[None]:
        """Leave the block, and count it, if its arithmetic fails. It may change the map only through `atomic`."""
        try:
            with suppress(AbandonedError):
                yield
        except np.linalg.LinAlgError as error:
            self._count(error)

    def rebuild(self, newest: int = 0, careful: bool = False) -> None:
        """Solve the active keyframes afresh, or at least so many of the newest.

        Where that fails, use QR; then start again from the odometry; and then give up.
        """
        state, first = self.state, self._first_active(newest)
        poses, positions = state.keyframes["pose"].copy(), state.tracks["position"].copy()
        for attempt in range(careful, 2 if self._changing else 3):
            self._careful = attempt > 0
            try:
                if attempt == 2:
                    state.dead_reckon(first, self.frozen.tracks)
                self._solve_afresh(first)
                self.diverged = False
                return
            except self._recoverable():
                state.keyframes["pose"][:], state.tracks["position"][:] = poses, positions
        self.diverged, self._retry_at = True, len(poses) * 5 // 4 + _BATCH

    def _solve_afresh(self, first: int) -> None:
        self.restart(first)
        if len(self.state.keyframes) > first:
            self.stride()
            self.smoother.converge()
            self.read()

    def restart(self, first: int, closing: Ints | None = None) -> None:
        """Begin a new smoother at the state's estimate. Raises SmootherError."""
        self.smoother = Smoother(self.state, self.scene.max_range, first, self.frozen.tracks, self._careful)
        self._atlas = None
        if self.smoother.keyframes_behind():
            self.smoother.update(closing)

    def read(self) -> None:
        """Write the smoother's estimate into the state. Raises SmootherError."""
        self.smoother.read(self.state.keyframes["pose"], self.state.tracks["position"])
        self._read = True

    def stride(self, closing: Ints | None = None) -> None:
        """Take the smoother's step from the state's estimate safely, where it is a long one.

        A step moves poses along arcs but points along straight lines, and where those part far, iSAM2 diverges.
        So the poses are taken, the points carried along with them, and the step is made again from there.
        """
        poses, first = self.state.keyframes["pose"], self.smoother.first
        for _ in range(_MAX_STRIDES):
            after = self.smoother.estimate()[0]
            if parting(poses[first:], after) < _MAX_PARTING * self.scene.max_range:
                return
            self.state.move_keyframes(np.concatenate([poses[:first], after]))
            self.restart(first, closing)

    def smooth(self) -> None:
        """Take in what the state has gained, and update the newest keyframe."""

        def step() -> None:
            self.smoother.update()
            self.smoother.read_newest()
            self._read = False

        if self.diverged and len(self.state.keyframes) >= self._retry_at:
            self.rebuild()
        elif self.smoother.pending() and len(self.state.keyframes) > self.smoother.first:
            self.guarded(step)

    def keep_up(self) -> None:
        """Smooth between merge steps, once a batch of keyframes has gathered."""
        if self.smoother.keyframes_behind() >= _BATCH:
            self.smooth()

    def refresh(self) -> None:
        """Bring the state's estimates up to date, and let go of the local maps that the robot has left behind."""
        self.smooth()
        if not self._read:
            self.guarded(self.read)
        if self._first_active() >= self.smoother.first + _ACTIVE and not self.diverged:
            self._careful = False
            self.guarded(lambda: self.restart(self._first_active()))

    def settle(self, rounds: int = 3) -> None:
        """Iterate towards the optimum, and bring the state's estimates up to date."""
        self.smooth()
        self.guarded(lambda: self.smoother.converge(rounds))
        self.guarded(self.read)

    def polish(self) -> None:
        """Solve the whole map from its measurements, which takes out what thresholds and held keyframes have left."""
        self.refresh()
        for _ in range(2):
            before = self.state.keyframes["pose"].copy()
            self.rebuild(len(before))
            if np.abs(self.state.keyframes["pose"] - before).max(initial=0.0) < 1e-3 * self.scene.max_range:
                break

    def estimate(self) -> tuple[Floats, Floats]:
        """Return the present poses and positions, leaving the state as it is."""
        poses, positions = self.state.keyframes["pose"].copy(), self.state.tracks["position"].copy()
        if not self._read:
            self.guarded(lambda: self.smoother.read(poses, positions))
        return poses, positions

    def _carried_covariance(self, points: Floats) -> Floats:
        """Return the (n, 6, 6) covariance that the held part of the map adds to poses at these points."""
        state, first, tracks = self.state, self.smoother.first, self.state.tracks
        if first == self.frozen.keyframes:
            return np.zeros((len(points), 6, 6))
        # The active keyframes hang on the held local map that they last shared a landmark with, or on their own start.
        seen = tracks["landmark"][(tracks["last"] >= first) & (tracks["landmark"] >= 0)]
        held = seen[tracks["last"][seen] < first]
        key = state.key_of(tracks["nearest"][held[-1]]) if len(held) else first
        self._atlas = self._atlas or Atlas(state, self.scene.max_range, np.array([first]))
        pose, carried = state.keyframes["pose"][key], np.tile(np.eye(6), (len(points), 1, 1))
        carried[:, 3:] = motion_jacobian(points - pose[:3, 3])
        return rotated(carried @ np.kron(np.eye(2), pose[:3, :3]), self._atlas.covariance(key))

    def point_covariances(self, landmarks: Ints) -> Floats:
        """Return the (n, 3, 3) covariances of landmarks in the map frame. Raises SmootherError."""
        own = np.array([self.smoother.point_covariance(landmark) for landmark in landmarks.tolist()])
        return own + self._carried_covariance(self.state.tracks["position"][landmarks])[:, 3:, 3:]

    def uncertainty(self) -> PoseUncertainty:
        """Return the covariance of the newest smoothed keyframe, with what the odometry's bias leaves in doubt."""
        keyframes, bias = self.state.keyframes, self.state.bias
        if self.smoother.keyframes_behind() == len(keyframes):
            return PoseUncertainty(keyframes["odom_from_base"][0].copy(), np.zeros((6, 6)))
        if keyframes["run"][-1 - self.smoother.keyframes_behind()] == keyframes["run"][-1]:
            with suppress(SmootherError):
                keyframe, own = self.smoother.newest_covariance()
                carried = self._carried_covariance(keyframes["pose"][[keyframe], :3, 3])[0]
                covariance = own + carried + rotated(bias.pose_effects, bias.covariance)
                return PoseUncertainty(keyframes["odom_from_base"][keyframe].copy(), covariance)
        return PoseUncertainty()

    def reweigh(self, tracks: list[int]) -> None:
        """Renew the factors of tracks of boxes, whose noise is learnt as they go."""
        ranged, rows_of = self.state.calibrated["ranged"], self.state.rows_of
        self.smoother.renew(track for track in tracks if not ranged[rows_of[track][0]])

    def place(self, motion: Floats, sigmas: tuple[float, float] | None) -> None:
        """Move the newest component to where an operator says it lies."""
        self.settle()
        self.state.move_component(int(self.state.run_components[-1]), motion)
        self.state.hint = sigmas
        self.rebuild()
