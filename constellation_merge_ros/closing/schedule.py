"""When a step is due, and which earlier stretches of travel get another look."""

import numpy as np

from ..merging.stretch import FEW, window_of
from ..model.run import OpenRun
from ..objects.scene import Scene

_PATROL = 40
"""What was in doubt may have become clear, so every this many keyframes an earlier stretch gets another look."""
_IDLE_PERIODS, _NEW_GROUND, _NEW_TRACKS = 3.0, 0.5, FEW // 2
"""A step waits for up to so many periods, until this share of the range has been driven or so many tracks are new."""
_SMALL_MAP = 256
"""With fewer keyframes it never waits: there is little to save, and the robot is still being learnt."""


class Schedule:
    """Keeps the run's backlog: the keyframes at which those stretches end, none of them before `first`."""

    def __init__(self, scene: Scene, run: OpenRun, first: int) -> None:
        self._scene, self._state, self._run, self._first = scene, scene.state, run, first
        self._patrolled = scene.state.keyframes_made // _PATROL
        self._stepped = (0, 0, 0)
        """How many keyframes, tracks and observations there were at the last step."""

    def is_due(self, stamp_ns: int, busy: bool) -> bool:
        """Say whether it is time for a step: a period has passed, or several while little is new."""
        periods = abs(stamp_ns - self._run.stepped_ns) * 1e-9 / self._scene.config.merging.period
        return periods >= _IDLE_PERIODS or (periods >= 1.0 and (busy or bool(self._run.backlog) or self._has_news()))

    def _has_news(self) -> bool:
        keyframes, tracks = self._state.keyframes, self._state.tracks
        if not self._stepped[0] or len(keyframes) < _SMALL_MAP:
            return True
        moved = keyframes["travel"][-1] - keyframes["travel"][keyframes.rows(self._stepped[0] - 1)]
        entered = np.count_nonzero(tracks["confirmed"][tracks.rows(self._stepped[1]) :])
        return bool(moved >= _NEW_GROUND * self._scene.max_range or entered >= _NEW_TRACKS)

    def begin_step(self, stamp_ns: int) -> bool:
        """Note that a step begins. Says whether it has anything to work on."""
        state, before, self._run.stepped_ns = self._state, self._stepped, stamp_ns
        self._stepped = state.keyframes_made, state.tracks_made, len(state.observations)
        return self._stepped != before or bool(self._run.ended or self._run.backlog)

    def hurry(self) -> None:
        """Have the next step run, though no measurement is new."""
        self._stepped = (0, 0, 0)

    def add(self, keyframe: int) -> None:
        """Queue a stretch, unless one near it waits already."""
        keyframes, travel = self._state.keyframes, self._state.keyframes["travel"]
        gaps = np.abs(travel[keyframes.rows(self._run.backlog)] - travel[keyframe])
        if (gaps > 0.3 * window_of(self._scene.config)).all():
            self._run.backlog.append(int(keyframes["id"][keyframe]))

    def add_before(self, keyframe: int) -> None:
        """Queue the stretch that a merge at this keyframe has brought within reach."""
        if (earlier := self._earlier(keyframe)) >= self._first:
            self.add(earlier)

    def add_all(self, first: int = 0) -> None:
        """Queue every stretch from a keyframe on, and nothing else."""
        keyframe, self._run.backlog = len(self._state.keyframes) - 1, []
        while keyframe >= max(first, self._first):
            self._run.backlog.append(int(self._state.keyframes["id"][keyframe]))
            keyframe = self._earlier(keyframe)

    def patrol(self) -> None:
        """Now and then queue some stretch, if none waits. Steps of the golden ratio spread the picks evenly."""
        if not self._run.backlog and (turn := (self._state.keyframes_made - 1) // _PATROL) > self._patrolled:
            self.add(self._first + int((turn * 0.6180339887) % 1.0 * (len(self._state.keyframes) - 1 - self._first)))
            self._patrolled = turn

    def take(self) -> int:
        """Return the keyframe that has waited longest. One that was forgotten gives way to the next."""
        return int(self._state.keyframes.rows(self._run.backlog.pop(0)))

    def _earlier(self, keyframe: int) -> int:
        travel = self._state.keyframes["travel"]
        return min(int(travel.searchsorted(travel[keyframe] - 0.6 * window_of(self._scene.config))), keyframe - 1)
