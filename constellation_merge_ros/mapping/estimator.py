"""Keeps the state's estimates up to date, whatever happens to the smoother."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

import numpy as np

from ..arrays.geometry import lengths, rotated
from ..records import Floats, Ints
from .smoother import Frozen, Smoother, SmootherError, step_sizes
from .state import MapState
from .uncertainty import PoseUncertainty

_Result = TypeVar("_Result")
_MAX_PARTING = 0.05
"""By how much a step may part poses from the points that they see, as a share of the sensor's range."""
_MAX_STRIDES = 12
_BATCH = 8
_LOG = logging.getLogger(__name__)


class AbandonedError(Exception):
    """A change to the map could not be solved. It has been taken back and counted."""


class Estimator:
    """Keeps the smoother in step with the state, and rebuilds it when it fails."""

    def __init__(self, state: MapState, max_range: float, frozen: Frozen) -> None:
        self.state, self.frozen, self.max_range = state, frozen, max_range
        self.smoother = Smoother(state, max_range, frozen)
        self.recoveries = 0
        self.diverged = False
        """No solve succeeds. The estimates stay as they were, and new keyframes follow the odometry."""
        self.unsolvable_changes = 0
        """How many changes were taken back because the map diverged with them."""
        self._retry_at = 0
        self._changing = False
        self._reads = 0
        self._careful_until = 0
        """QR is used while the state has fewer keyframes than this, and then until a loop closes.

        After a first failure it is given up at the first closure, which mostly ends the long chain that caused it.
        """
        self._careful = False

    def guarded(self, action: Callable[[], _Result]) -> _Result | None:
        """The result of an action on the smoother, or None if that failed and was rebuilt."""
        if self.diverged:
            return None
        try:
            return action()
        except self._recoverable() as error:
            self._count(error)
            self._be_careful()
            self.rebuild()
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

    def _be_careful(self) -> None:
        self._careful, self._careful_until = True, len(self.state.keyframes) * 5 // 4 if self.recoveries > 1 else 0

    def relax(self) -> bool:
        """Leave QR at the next rebuild, if its time is up. Says whether it is."""
        due = self._careful and len(self.state.keyframes) >= self._careful_until
        self._careful &= not due
        return due

    def rebuild(self) -> None:
        """Solve the state afresh. Where that fails use QR, then start again from odometry, and at last give up."""
        state = self.state
        poses, positions = state.keyframes["pose"].copy(), state.tracks["position"].copy()
        for from_odometry in [False] * (1 if self._careful else 2) + [True] * (not self._changing):
            try:
                if from_odometry:
                    state.dead_reckon(self.frozen.keyframes, self.frozen.tracks)
                self._solve_afresh()
                self.diverged = False
                return
            except self._recoverable():
                state.keyframes["pose"][:], state.tracks["position"][:] = poses, positions
                self._be_careful()
        self.diverged, self._retry_at = True, len(poses) * 5 // 4 + _BATCH

    def _solve_afresh(self) -> None:
        self._restart()
        if len(self.state.keyframes) > self.frozen.keyframes:
            self.stride()
            self.smoother.converge()
            self.smoother.read_all()

    def _restart(self, pulled: Ints | None = None) -> None:
        self.smoother = Smoother(self.state, self.max_range, self.frozen, self._careful)
        if self.smoother.pending():
            self.smoother.update(pulled)

    def stride(self, pulled: Ints | None = None) -> None:
        """Take the smoother's step from the state's estimate safely, where it is a long one.

        A step moves poses along arcs but points along straight lines, and where those part far, iSAM2 diverges.
        So the poses are taken, the points carried along with them, and the step is made again from there.
        """
        for _ in range(_MAX_STRIDES):
            before, after = self.state.keyframes["pose"], self.smoother.estimate()[0]
            if step_sizes(before, after)[1] < _MAX_PARTING * self.max_range:
                return
            self.state.move_keyframes(after)
            self._restart(pulled)

    def smooth(self) -> None:
        """Take in what the state has gained, and update the newest keyframe."""

        def step() -> None:
            self.smoother.update()
            self.smoother.read(np.array([len(self.state.keyframes) - 1]), np.zeros(0, int))

        if self.diverged and len(self.state.keyframes) >= self._retry_at:
            self.rebuild()
        elif self.smoother.pending():
            self.guarded(step)

    def keep_up(self) -> None:
        """Smooth between merge steps, once a batch of keyframes has gathered."""
        if self.smoother.keyframes_behind() >= _BATCH:
            self.smooth()

    def settle(self, rounds: int = 3) -> None:
        """Iterate towards the optimum, and bring the whole state up to date."""
        self.smooth()
        self.guarded(lambda: self.smoother.converge(rounds))
        self.guarded(self.smoother.read_all)
        self._reads = 0

    def polish(self) -> None:
        """Relinearise everything, which takes out the few centimetres that iSAM2's thresholds leave."""
        self.smooth()
        self.guarded(self.smoother.read_all)
        for _ in range(1 if self.smoother.large else 2):
            before = self.state.keyframes["pose"].copy()
            self.rebuild()
            if np.abs(self.state.keyframes["pose"] - before).max(initial=0.0) < 1e-3 * self.max_range:
                break

    def estimate(self) -> tuple[Floats, Floats]:
        """The present poses and positions, leaving the state as it is."""
        held = self.state.keyframes["pose"], self.state.tracks["position"]
        return self.guarded(self.smoother.estimate) or (held[0].copy(), held[1].copy())

    def uncertainty(self) -> PoseUncertainty:
        """Of the newest run's latest smoothed keyframe: the smoother's own, and what the bias leaves in doubt."""
        keyframes, bias = self.state.keyframes, self.state.bias
        if self.smoother.keyframes_behind() == len(keyframes):
            return PoseUncertainty(keyframes["odom_from_base"][0].copy(), np.zeros((6, 6)))
        if keyframes["run"][-1 - self.smoother.keyframes_behind()] == keyframes["run"][-1]:
            with suppress(SmootherError):
                keyframe, own = self.smoother.newest_covariance()
                covariance = own + rotated(bias.pose_effects, bias.covariance)
                return PoseUncertainty(keyframes["odom_from_base"][keyframe].copy(), covariance)
        return PoseUncertainty()

    def refresh(self, keyframe: int, reach: float) -> None:
        """Update the state's estimates around a keyframe, and now and then all of them."""
        self.smooth()
        poses, tracks = self.state.keyframes["pose"], self.state.tracks
        self._reads += 1
        if self._reads * 200 >= len(poses):
            self._reads = 0
            self.guarded(self.smoother.read_all)
            return
        centre, is_landmark = poses[keyframe, :3, 3], tracks["landmark"] == np.arange(len(tracks))
        keyframes = np.flatnonzero(lengths(poses[:, :3, 3] - centre) <= reach)
        landmarks = np.flatnonzero(is_landmark & (lengths(tracks["position"] - centre) <= reach + self.max_range))
        self.guarded(lambda: self.smoother.read(keyframes, landmarks))

    def reweigh(self, tracks: list[int]) -> None:
        """Renew the factors of tracks of boxes, whose noise is learnt as they go."""
        rays, rows_of = self.state.observations["ray"], self.state.rows_of
        self.smoother.renew(track for track in tracks if rays[rows_of[track][0]])

    def recalibrate(self, learn: Callable[[], bool]) -> bool:
        """Let `learn` work on the present estimate, and solve afresh if it says that it has changed the state."""
        self.smooth()
        self.guarded(self.smoother.read_all)
        if (changed := learn()) or self.smoother.is_outgrown():
            self.rebuild()  # Renewing all those factors in place would leave iSAM2 with a dense ordering.
        return changed

    def place(self, motion: Floats, sigmas: tuple[float, float]) -> None:
        """Move the newest piece to where an operator says it lies."""
        self.settle()
        self.state.move_piece(int(self.state.run_pieces[-1]), motion)
        self.state.hint = sigmas
        self.rebuild()
