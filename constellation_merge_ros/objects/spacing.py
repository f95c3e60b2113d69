"""How far apart different objects of a class stand, learnt from those that were seen together."""

import numpy as np

from ..arrays.geometry import lengths
from ..merging.stretch import FEW
from ..model.state import MapState
from ..records import Floats, Ints

_SAMPLE = 100
_GUESSES = 5
"""The first guess at the spacing counts as this many objects."""


class Spacing:
    """The median distance to the nearest other object of each class. No noise parameter enters it.

    Objects farther apart than half the range are seldom seen together, and only their lowest decile is trusted.
    """

    def __init__(self, state: MapState, max_range: float) -> None:
        self._state, self._max_range = state, max_range
        self._known: dict[int, tuple[int, float]] = {}
        self._current: dict[int, float] = {}
        self._counted = -1, -1
        """The spacings that hold until the map has another number of tracks, or another revision."""

    def of(self, labels: Ints) -> Floats:
        """Return the spacing of each of these classes, m. The class -1 stands for any."""
        if self._counted != (stage := (len(self._state.tracks), self._state.revision)):
            self._counted, self._current = stage, {}
        for label in set(own := labels.tolist()) - self._current.keys():
            self._current[label] = self._of_class(label)
        return np.array([self._current[label] for label in own])

    def _of_class(self, label: int) -> float:
        tracks = np.flatnonzero(
            ((self._state.tracks["label"] == label) | (label < 0)) & self._state.tracks["confirmed"]
        )
        count = len(tracks) if len(tracks) < 32 else 1 << len(tracks).bit_length() - 1
        if self._known.get(label, (-1, 0.0))[0] != count:
            sample = tracks[: count : -(-count // _SAMPLE) or 1]
            distances = np.array([self._nearest(track, label) for track in sample.tolist()])
            median = np.median([*np.minimum(distances, 0.5 * self._max_range), *[0.15 * self._max_range] * _GUESSES])
            self._known[label] = count, float(max(median, np.sort([0.0, *distances])[len(sample) // 10]))
        return self._known[label][1]

    def _nearest(self, track: int, label: int) -> float:
        tracks = self._state.tracks
        together = sorted(self._state.companions[track])
        passed = np.arange(max(track - FEW // 2, 0), min(track + FEW // 2 + 1, len(tracks)))
        own, others = tracks["landmark"][track], tracks["landmark"][[*together, *passed]]
        distances = lengths(tracks["position"][others] - tracks["position"][own if own >= 0 else track])
        distinct = (np.arange(len(others)) < len(together)) | (distances > 0.5 * self._max_range)
        distinct &= (others >= 0) & (others != own) & ((tracks["label"][others] == label) | (label < 0))
        return float(distances[distinct].min(initial=2.0 * self._max_range))
