"""Keeps the parameters in force in step with what the drive shows."""

from contextlib import suppress
from copy import deepcopy
from dataclasses import replace

import numpy as np

from ..config import Config
from ..mapping.state import MapState
from ..mapping.tuning import Tuning
from ..records import Scan
from .choosing import choose
from .measuring import measure_robot
from .values import tuned, value_of

_FIRST, _WINDOW = 16, 2000
"""The keyframes that the first measurement waits for, and the newest that any is made from."""
_REHEARSAL = 256


class Tuner:
    """`given` holds the user's values. The state's tuning holds what is learnt."""

    def __init__(self, state: MapState, given: Config) -> None:
        self._state, self.given = state, given
        self.rehearsed = False

    def config(self) -> Config:
        """The parameters in force."""
        return tuned(self.given, self._state.tuning)

    def is_cautious(self) -> bool:
        """The noise in force is neither checked nor vouched for."""
        return not self._state.tuning.settled and not self.given.learning.holds("translation_sigma")

    def note(self, scan: Scan) -> None:
        """Take note of what kind of sensor this is."""
        if scan.focal_length is not None:
            self._state.tuning.sensors["focal_length", scan.sensor] = (scan.focal_length,)
        elif scan.covariances is not None:
            self._state.tuning.sensors["covariances", scan.sensor] = (1.0,)

    def is_due(self) -> bool:
        """The drive has grown enough to learn more."""
        return len(self._state.keyframes) >= max(self._state.tuning.due_at, self._state.bias.since + _FIRST)

    def learn(self, apply: bool = True) -> None:
        """Measure, and with `apply` change the values that are contradicted."""
        state, tuning, config = self._state, self._state.tuning, self.config()
        count, found = len(state.keyframes), {}
        with suppress(np.linalg.LinAlgError):
            found = measure_robot(state, max(state.bias.since, count - _WINDOW), self.given, config)
        tuning.measured |= found
        self.rehearsed |= count - state.bias.since >= _REHEARSAL
        if apply and found:
            values = choose(self.given, config, found)
            tuning.changes = {name: (value_of(self.given, name), value) for name, value in values.items()}
        steady = bool(found) and self.config() == config
        tuning.settled |= steady
        tuning.due_at = count + int(np.clip((count - state.bias.since) * (1.0 if steady else 0.4), _FIRST, _WINDOW))

    def for_second_pass(self, keyframes: int) -> Tuning:
        """For a state of so many keyframes. It is next measured once it has had time to say as much."""
        wait = min(_REHEARSAL, (len(self._state.keyframes) - keyframes) * 3 // 4)
        return replace(deepcopy(self._state.tuning), settled=True, due_at=keyframes + wait)
