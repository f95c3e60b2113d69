"""Keeps the parameters in force in step with what the drive shows."""

from contextlib import suppress
from copy import deepcopy
from dataclasses import replace

import numpy as np

from ..config import Config
from ..model.state import MapState
from ..model.tuning import Tuning
from ..records import Scan
from .choosing import choose, slowness
from .measuring import measure_robot, revisit_noise
from .values import ODOMETRY, tuned, value_of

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
        first = max(state.bias.since, count - _WINDOW)
        with suppress(np.linalg.LinAlgError):
            found = measure_robot(state, first, self.given, config)
        tuning.measured |= found
        self.rehearsed |= count - state.bias.since >= _REHEARSAL
        if apply and found:
            if revisits := revisit_noise(state, first):
                tuning.slow = slowness(config, found, revisits)
            # Wide sigmas only cost evidence. Markers need little, and revisits may yet show that they are right.
            waited = (
                bool(tuning.slow)
                or count - first >= _REHEARSAL // 2
                or any(name[0] in ODOMETRY for name in tuning.changes)
            )
            may_lower = waited and len(state.unique) < len(state.labels)
            values = choose(self.given, config, found, tuning.slow, may_lower)
            tuning.changes = {name: (value_of(self.given, name), value) for name, value in values.items()}
        steady = bool(found) and self.config() == config
        tuning.settled |= steady
        tuning.changed_at = tuning.changed_at if self.config() == config else state.hypotheses
        tuning.due_at = count + int(np.clip((count - state.bias.since) * (1.0 if steady else 0.4), _FIRST, _WINDOW))

    def for_second_pass(self, keyframes: int) -> Tuning:
        """For a state of so many keyframes. It is next measured once it has had time to say as much."""
        wait = min(_REHEARSAL, (len(self._state.keyframes) - keyframes) * 3 // 4)
        return replace(deepcopy(self._state.tuning), settled=True, changed_at=0, due_at=keyframes + wait)
