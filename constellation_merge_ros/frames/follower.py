"""Maps in the frame of another localiser, such as AMCL, which owns map to odom."""

from collections import deque
from statistics import median

import numpy as np

from ..arrays.geometry import inverse, motion_between
from ..merging.stretch import window_of
from ..model.state import MapState
from ..records import Break, Floats, Odometry
from ..sensors.odometry import drift_variances
from ..slam import Slam
from ..views import Localization
from . import Frame
from .coincidences import coincidences
from .fixes import gap, in_their_frame

_LEAST_JUMP, _JITTERS = 0.01, 5.0
"""A jump is over this share of the sensor's range, and over so many times the localiser's usual correction."""
_SILENT = "No other node has given map to odom yet, which follow_map_frame needs."
_UNCHECKED = "The pose is the other localiser's, and the objects have not yet borne it out."


class Follower(Frame):
    """Notes the other localiser's pose at the keyframes. A jump of that pose never enters the map's own graph."""

    is_own = False

    def __init__(self, reach: float) -> None:
        self._reach = reach
        self._theirs: Floats | None = None
        self._changed_at: Floats = np.eye(4)
        """The odometry's pose when they last changed their correction."""
        self._corrections: deque[float] = deque([0.0], maxlen=25)
        self._guesses = 0
        """How many of the newest fixes were made with no change of their correction, and so are mere odometry."""
        self._due_at = -np.inf

    def follow(self, slam: Slam, sample: Odometry) -> None:
        state, theirs = slam.state, sample.map_from_odom
        self._reach, self._theirs = slam.scene.max_range, self._theirs if sample.after is Break.NONE else None
        if theirs is None or slam.run.stuck_ns:
            return
        fixes, keyframes, before = state.fixes, state.keyframes, self._theirs
        piece = int(fixes["piece"][-1]) if len(fixes) else 0
        if before is None or not np.allclose(theirs, before, rtol=0.0, atol=1e-9):
            piece += before is not None and self._is_jump(slam, theirs, before, sample.odom_from_base)
            if self._guesses and before is not None:
                fixes.keep(np.arange(len(fixes)) < len(fixes) - self._guesses)
            self._theirs, self._changed_at, self._guesses = theirs, sample.odom_from_base, 0
        elif len(fixes) and keyframes["travel"][-1] - keyframes["travel"][keyframes.rows(fixes["keyframe"][-1])] < (
            window_of(slam.scene.config)
        ):
            return
        else:
            self._guesses += 1
        if len(fixes) and fixes["keyframe"][-1] == keyframes["id"][-1] and fixes["piece"][-1] == piece:
            fixes.keep(np.arange(len(fixes)) < len(fixes) - 1)
        back = inverse(slam.frontend.taken(sample.odom_from_base)) @ keyframes["odom_from_base"][-1]
        fixes.append(keyframe=keyframes["id"][-1], pose=theirs @ sample.odom_from_base @ back, piece=piece)

    def _is_jump(self, slam: Slam, theirs: Floats, before: Floats, pose: Floats) -> bool:
        """Say whether a change of their correction is more than their jitter, and than the drift since the last."""
        change, config = float(gap(theirs @ pose, before @ pose, self._reach)), slam.scene.config
        distance, turn = motion_between(self._changed_at, pose)
        shift, swing = drift_variances(config.odometry, distance, turn)
        drift = config.merging.drift_margin * np.sqrt(shift + swing * distance**2)
        usual = max(_LEAST_JUMP * self._reach, _JITTERS * median(self._corrections))
        self._corrections.append(change)
        return bool(change > usual + drift)

    def close_loops(self, slam: Slam) -> None:
        travel = float(slam.state.keyframes["travel"][-1])
        if self._theirs is not None and (travel >= self._due_at or not slam.state.tracks["open"].any()):
            self._due_at = travel + 0.25 * self._reach
            jitter = median(self._corrections)
            slam.merge_newest(lambda stretch: coincidences(slam.state, stretch, self._motions(slam.state), jitter))

    def _motions(self, state: MapState) -> Floats:
        return self.poses(state, state.keyframes["pose"]) @ inverse(state.keyframes["pose"])

    def poses(self, state: MapState, own: Floats) -> Floats:
        return in_their_frame(state, own, self._reach)

    def map_from_odom(self, slam: Slam, own: Floats) -> Floats:
        return own if self._theirs is None else self._theirs

    def localization(self, own: tuple[Localization, str]) -> tuple[Localization, str]:
        if self._theirs is None:
            return Localization.LOST, _SILENT
        return (Localization.UNCERTAIN, _UNCHECKED) if own[0] is Localization.LOST else own
