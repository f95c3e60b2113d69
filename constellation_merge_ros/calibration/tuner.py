"""Keeps the parameters in force in step with what the drive shows."""

from contextlib import suppress

import numpy as np

from ..config import Config
from ..model.calibration import ODOMETRY_SIGMAS
from ..objects.scene import Scene
from .choosing import choose, slowness
from .measuring import measure_robot, revisit_noise
from .values import tuned, value_of

_FIRST, WINDOW = 16, 2000
"""The first measurement waits for 16 keyframes, and nothing is learnt from more than the newest 2000."""
_PATIENCE = 128
"""Stated sigmas are lowered only after so many keyframes, unless revisits show that they are too wide."""


class Tuner:
    """Learns the parameters in force. The scene holds the user's values, and the state's tuning what is learnt."""

    def __init__(self, scene: Scene) -> None:
        self._scene, self._state = scene, scene.state

    def is_due(self) -> bool:
        """Say whether the drive has grown enough to learn more."""
        return self._state.keyframes_made >= max(self._state.tuning.due_at, self._state.bias.since + _FIRST)

    def learn(self, apply: bool) -> Config:
        """Measure, and with `apply` change the values that are contradicted. Returns the parameters to use."""
        state, tuning, given, config = self._state, self._state.tuning, self._scene.given, self._scene.config
        count, driven, found = len(state.keyframes), state.keyframes_made - state.bias.since, {}
        first = max(state.robot_start(), count - WINDOW)
        with suppress(np.linalg.LinAlgError):
            found = measure_robot(state, first, given, config)
        tuning.measured |= found
        if apply and found:
            if revisits := revisit_noise(state, first):
                tuning.slow = slowness(config, found, revisits)
            # Wide sigmas only cost evidence. Markers need little, and revisits may yet show that they are right.
            waited = (
                tuning.slow or count - first >= _PATIENCE or any(one in ODOMETRY_SIGMAS for one, _ in tuning.changes)
            )
            values = choose(given, config, found, tuning.slow, bool(waited) and len(state.unique) < len(state.labels))
            tuning.changes = {name: (value_of(given, name), value) for name, value in values.items()}
        new = tuned(given, tuning)
        steady = bool(found) and new == config
        tuning.settled |= steady
        tuning.changed_at = tuning.changed_at if new == config else state.hypotheses
        tuning.due_at = state.keyframes_made + int(np.clip(driven * (1.0 if steady else 0.4), _FIRST, WINDOW))
        return new
