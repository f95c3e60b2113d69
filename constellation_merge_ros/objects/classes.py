"""Class as evidence: each landmark's votes, and which classes the detector mistakes for each other."""

from collections.abc import Iterable
from fnmatch import fnmatchcase

import numpy as np

from ..model.state import MapState
from ..records import Flags, Floats, Ints

_MISTAKEN, _PRIOR_OBJECTS = 0.02, 5.0
"""How often any class is taken for any other before that is learnt, and for how many objects this guess counts."""


class Confusion:
    """The chance that another look at an object gives each class, given what one look gave."""

    def __init__(self, state: MapState, strict: bool) -> None:
        self._state, self._strict = state, strict
        self._matrix, self._learnt_from = np.zeros((0, 0)), (0, 0)

    def matrix(self) -> Floats:
        """Return the (c, c) confusion matrix, learnt from the latest landmarks. Each row's largest entry is 1."""
        state = self._state
        sizes = len(state.tracks) // 8, len(state.labels)
        if sizes != self._learnt_from:
            landmarks = np.unique(state.tracks["landmark"][-200:])
            shares, same = self.shares(landmarks[landmarks >= 0]), np.eye(len(state.labels))
            counts = shares.T @ shares + _PRIOR_OBJECTS * np.maximum(same, _MISTAKEN)
            self._matrix, self._learnt_from = counts / counts.max(axis=1, keepdims=True), sizes
        return self._matrix

    def shares(self, landmarks: Ints) -> Floats:
        """Return (n, c): each class's share of each landmark's detections."""
        unique, rows = np.unique(landmarks, return_inverse=True)
        votes = [[0] * len(self._state.labels) for _ in unique]
        for row, landmark in zip(votes, unique.tolist(), strict=True):
            for track in self._state.tracks_of(landmark):
                for label, count in self._state.votes[track].items():
                    row[label] += count
        counts = np.array(votes, float).reshape(len(unique), len(self._state.labels))
        return (counts / np.maximum(counts.sum(axis=1, keepdims=True), 1.0))[rows]

    def of_detections(self, detected: Ints, tracked: Ints) -> Floats:
        """Return the log chance of each detection's class, given its track's; 0 at best."""
        if (same := detected == tracked).all():
            return np.zeros(len(same))
        chances = np.log(self.matrix()[tracked, detected])
        if self._state.unique:
            chances[self._numbered(detected, tracked)] = -np.inf
        chances[same] = 0.0
        return chances

    def of_landmarks(self, newer: Ints, older: Ints) -> Floats:
        """Return the log chance of each newer landmark's classes, given the older's. `strict` is the paper's U2."""
        labels = self._state.tracks["label"]
        agreement, differ = np.zeros(len(newer)), np.flatnonzero(labels[newer] != labels[older])
        if self._strict:
            agreement[differ] = -np.inf
        elif len(differ):
            chances = self.shares(older[differ]) @ self.matrix()
            agreement[differ] = np.log((chances * self.shares(newer[differ])).sum(axis=1) / chances.max(axis=1))
            agreement[differ[self._numbered(labels[newer[differ]], labels[older[differ]])]] = -np.inf
        return agreement

    def _numbered(self, one: Ints, other: Ints) -> Flags:
        """Flag the pairs with a numbered marker. A misread one is better mapped twice than taken for its neighbour."""
        return self._state.is_unique(one) | self._state.is_unique(other)


def mark_unique(state: MapState, patterns: tuple[str, ...], labels: Iterable[int]) -> None:
    """Note which of these classes fit the patterns."""
    state.unique.update(label for label in labels if any(fnmatchcase(state.labels[label], one) for one in patterns))
