"""How far apart different objects of a class stand, learnt from those that were seen together."""

import numpy as np

from ..arrays.geometry import lengths
from ..records import Floats, Ints
from .state import MapState

_SAMPLE = 100
_FEW = 5


class Spacing:
    """The median distance to the nearest other object of each class. No noise parameter enters it."""

    def __init__(self, state: MapState, max_range: float) -> None:
        self._state, self._max_range = state, max_range
        self._known: dict[int, tuple[int, float]] = {}

    def of(self, labels: Ints) -> Floats:
        """The spacing of each of these classes, m. The class -1 stands for any."""
        classes, places = np.unique(labels, return_inverse=True)
        return np.array([self._of_class(label) for label in classes.tolist()])[places]

    def _of_class(self, label: int) -> float:
        tracks = np.flatnonzero(
            ((self._state.tracks["label"] == label) | (label < 0)) & self._state.tracks["confirmed"]
        )
        count = len(tracks) if len(tracks) < 32 else 1 << len(tracks).bit_length() - 1
        if self._known.get(label, (-1, 0.0))[0] != count:
            sample = tracks[: count : -(-count // _SAMPLE) or 1]
            distances = [self._nearest(track, label) for track in sample.tolist()]
            self._known[label] = count, float(np.median(distances + [0.15 * self._max_range] * _FEW))
        return self._known[label][1]

    def _nearest(self, track: int, label: int) -> float:
        tracks = self._state.tracks
        own, others = tracks["landmark"][track], tracks["landmark"][sorted(self._state.companions[track])]
        others = others[(others >= 0) & (others != own) & ((tracks["label"][others] == label) | (label < 0))]
        position = tracks["position"][own if own >= 0 else track]
        return float(lengths(tracks["position"][others] - position).min(initial=0.5 * self._max_range))
