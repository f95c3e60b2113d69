"""Keeps the state's estimates up to date, whatever happens to the smoother."""

import logging
from collections.abc import Callable
from contextlib import suppress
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


class Estimator:
    """Keeps the smoother in step with the state, and rebuilds it when it fails."""

    def __init__(self, state: MapState, max_range: float, frozen: Frozen) -> None:
        self.state, self.frozen, self.max_range = state, frozen, max_range
        self.smoother = Smoother(state, max_range, frozen)
        self.recoveries = 0
        self._reads = 0
        self._careful_until = 0
        """QR is used while the state has fewer keyframes than this, and then until a loop closes.

        After a first failure it is given up at the first closure, which mostly ends the long chain that caused it.
        """
        self._careful = False

    def guarded(self, action: Callable[[], _Result]) -> _Result | None:
        """The result of an action on the smoother, or None if that failed and was rebuilt."""
        try:
            return action()
        except SmootherError as error:
            _LOG.info("the smoother is rebuilt from the state after: %s", " ".join(str(error).split())[:200])
            self.recoveries += 1
            self._be_careful()
            self.rebuild()
            return None

    def _be_careful(self) -> None:
        self._careful, self._careful_until = True, len(self.state.keyframes) * 5 // 4 if self.recoveries > 1 else 0

    def relax(self) -> bool:
        """Leave QR at the next rebuild, if its time is up. Says whether it is."""
        due = self._careful and len(self.state.keyframes) >= self._careful_until
        self._careful &= not due
        return due

    def rebuild(self) -> None:
        """Solve the state afresh. Where that fails use QR, and at last start again from odometry."""
        for _ in range(1 if self._careful else 2):
            try:
                return self._solve_afresh()
            except SmootherError:
                self._be_careful()
        self.state.dead_reckon(self.frozen.keyframes, self.frozen.tracks)
        return self._solve_afresh()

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

        if self.smoother.pending():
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
        return self.guarded(self.smoother.estimate) or self.smoother.estimate()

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
