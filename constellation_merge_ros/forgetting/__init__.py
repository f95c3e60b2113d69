"""Keeps the map's size in step with its area: visits to well-known places are folded into the rest."""

from copy import deepcopy
from dataclasses import dataclass

import numpy as np

from ..arrays.solver import SmootherError
from ..backend.estimator import Estimator
from ..merging.stretch import window_of
from ..model.run import OpenRun
from ..model.state import MapState
from ..records import Ints
from .choice import Choice, choose
from .folding import fold
from .pruning import heirs, prune

_SETTLING = 3.0
"""This many of the latest stretches are never forgotten, because they are still being merged and rechecked."""


@dataclass(frozen=True)
class Forgotten:
    """The state as it was, what stays of it, and the track that takes the place of each."""

    before: MapState
    choice: Choice
    heirs: Ints


class Forgetter:
    """Looks for visits to spare whenever the map has grown by some share. A fixed map forgets nothing."""

    def __init__(self, estimator: Estimator, run: OpenRun) -> None:
        self._estimator, self._scene, self._state, self._run = estimator, estimator.scene, estimator.state, run
        self._due_at = 0

    def update(self) -> Forgotten | None:
        """Forget what the map can spare, if it is time for that."""
        keyframes, estimator = self._state.keyframes, self._estimator
        if len(keyframes) <= self._due_at or estimator.frozen.keyframes or estimator.diverged or not self._run.latest:
            return None
        self._due_at, travel = len(keyframes) * 9 // 8 + 16, keyframes["travel"]
        settled = int(travel.searchsorted(travel[-1] - _SETTLING * window_of(self._scene.config)))
        choice = choose(
            self._state, self._scene.max_range, keyframes.rows(self._run.held["keyframe"]).min(initial=settled)
        )
        return self.forget(choice) if choice else None

    def forget(self, choice: Choice) -> Forgotten | None:
        """Fold the visits that the choice leaves out into the rest. If that fails, nothing has changed."""
        self._estimator.polish()
        state, forgotten = self._state, Forgotten(deepcopy(self._state), choice, heirs(self._state, choice.tracks))
        try:
            prune(state, choice, forgotten.heirs)
            fold(state, self._scene.max_range)
        except (SmootherError, np.linalg.LinAlgError):
            vars(state).update(vars(forgotten.before))
            self._estimator.recoveries += 1
            return None
        self._scene.renew(self._scene.config)
        self._estimator.rebuild()
        self._due_at = len(state.keyframes) * 3 // 2
        return forgotten
