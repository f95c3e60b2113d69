"""For how much of its time in view the detector holds a real object of each class."""

import numpy as np

from ..model.state import MapState
from ..records import Floats, Ints
from ..sensors.visibility import Visibility

_LOOSE, _UNSTEADY = 3.0, 0.1
"""The exponent before anything is learnt, and the share of objects that keep it, as when something hides them."""
_RECENT = 128


class Steadiness:
    """An object is tracked for a share s of its time in view, with a density of k s^(k - 1). Each class has its k."""

    def __init__(self, state: MapState, visibility: Visibility) -> None:
        self._state, self._visibility, self._learnt_at = state, visibility, (-1, -1)
        self._exponents: Floats = np.zeros(0)

    def shares(self, own: Ints) -> Floats:
        """Return the share of its time in the field of view, on its own pass, for which each track was held."""
        tracks, travel, reach = self._state.tracks, self._state.keyframes["travel"], self._visibility.max_range
        first, last = tracks["first"][own], np.where(tracks["open"][own], len(travel) - 1, tracks["last"][own])
        low, high = travel.searchsorted([travel[first] - reach, travel[last] + reach])
        keyframes = np.unique(np.concatenate([np.arange(*ends) for ends in zip(low, high, strict=True)]))
        rows, places = keyframes[:, None], tracks["position"][tracks["landmark"][own]]
        untracked = (rows >= low) & (rows < high) & ((rows < first) | (rows > last))
        missed = (untracked & self._visibility.in_field(places, keyframes)).sum(axis=0)
        return (last - first + 1) / (last - first + 1 + missed)

    def density(self, labels: Ints, shares: Floats) -> Floats:
        """Return the density of these shares among real objects of these classes."""
        if self._learnt_at != (stage := (len(self._state.tracks) // 16, len(self._state.labels))):
            self._learnt_at, self._exponents = stage, self._learn()
        loose, learnt = (exponent * shares ** (exponent - 1.0) for exponent in (_LOOSE, self._exponents[labels]))
        return _UNSTEADY * loose + (1.0 - _UNSTEADY) * learnt

    def _learn(self) -> Floats:
        """Fit the exponents to the longer half of the latest tracks, which are hardly clutter."""
        tracks, count = self._state.tracks, len(self._state.labels)
        own = np.flatnonzero((tracks["landmark"] >= 0) & ~tracks["open"])[-_RECENT:]
        if not len(own := own[np.argsort(tracks["detections"][own], kind="stable")[len(own) // 2 :]]):
            return np.full(count, _LOOSE)
        labels = tracks["label"][own]
        misses = np.bincount(labels, -np.log(self.shares(own)), count)
        return np.maximum((np.bincount(labels, minlength=count) + _LOOSE) / (misses + 1.0), _LOOSE)
