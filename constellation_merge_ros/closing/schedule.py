"""Which earlier stretches of travel get another look."""

from collections import deque

import numpy as np

from ..model.state import MapState
from ..records import Ints

_PATROL = 40
"""What was in doubt may have become clear, so every this many keyframes an earlier stretch gets another look."""


class Schedule(deque[int]):
    """A queue of the keyframes at which those stretches end, none of them before `first`."""

    def __init__(self, state: MapState, first: int, window: float) -> None:
        super().__init__()
        self._state, self._first, self.window = state, first, window
        self._forgotten = int(state.keyframes["skipped"].sum())
        self._patrolled = (len(state.keyframes) + self._forgotten) // _PATROL

    def add(self, keyframe: int) -> None:
        """Queue a stretch, unless one near it waits already."""
        travel = self._state.keyframes["travel"]
        if all(abs(travel[keyframe] - travel[other]) > 0.3 * self.window for other in self):
            self.append(keyframe)

    def add_before(self, keyframe: int) -> None:
        """Queue the stretch that a merge at this keyframe has brought within reach."""
        if (earlier := self._earlier(keyframe)) >= self._first:
            self.add(earlier)

    def add_all(self, first: int) -> None:
        """Queue every stretch from a keyframe on, and nothing else."""
        keyframe = len(self._state.keyframes) - 1
        self.clear()
        while keyframe >= max(first, self._first):
            self.append(keyframe)
            keyframe = self._earlier(keyframe)

    def patrol(self) -> None:
        """Now and then queue some stretch, if none waits. Steps of the golden ratio spread the picks evenly."""
        newest = len(self._state.keyframes) - 1
        if not self and (turn := (newest + self._forgotten) // _PATROL) > self._patrolled:
            self.append(self._first + int((turn * 0.6180339887) % 1.0 * (newest - self._first)))
            self._patrolled = turn

    def renumber(self, keyframes: Ints) -> None:
        """Follow the state's keyframes to their new numbers."""
        waiting, self._forgotten = keyframes[list(self)].tolist(), int(self._state.keyframes["skipped"].sum())
        self.clear()
        self.extend(dict.fromkeys(waiting))

    def _earlier(self, keyframe: int) -> int:
        travel = self._state.keyframes["travel"]
        return min(int(np.searchsorted(travel, travel[keyframe] - 0.6 * self.window)), keyframe - 1)
