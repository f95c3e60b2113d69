"""Tells two sources apart that publish odometry on one topic, and keeps to one of them."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from ...records import Break, Floats, Odometry
from .drops import Drops
from .limits import SECOND_NS

_LEAST_LEAP = 0.1
"""Sources that are closer than this, in metres and radians, pass for one."""
_RETURNS, _ALIKE = 8, 0.3
"""It takes so many leaps in a row, each within this share of one of the two before."""
_MEMORY_NS = 2 * SECOND_NS
"""A source that has been silent for this long has stopped."""
_MAX_SAMPLES = 256
_ADVICE = (
    "The odometry leaps to and fro between two paths, so two nodes publish it. One of them is followed; "
    "give each its own topic and TF frame."
)


class Interleaving:
    """A robot cannot leap away and back by the same offset again and again. Until that shows, every sample passes."""

    def __init__(self, drops: Drops) -> None:
        self._drops = drops
        self._recent: deque[tuple[int, Floats, list[float]]] = deque(maxlen=_MAX_SAMPLES)
        """The stamp and the place of the latest samples, the place also as plain floats."""
        self._back = np.zeros(6)
        """The leap from the last sample's source to the other."""
        self._leaps: deque[Floats] = deque(maxlen=2)
        self._returns = self._leapt_ns = 0
        self._on_other = False

    def kept(self, sample: Odometry, followed: Odometry | None) -> Odometry | None:
        """Return the sample if it is of the source to keep to. `followed` is the last one that was believed."""
        place = _place(sample)
        numbers = place.tolist()
        if abs(sample.stamp_ns - self._leapt_ns) > _MEMORY_NS:
            if self._on_other:  # The source that was followed has stopped, and the other takes over.
                sample = replace(sample, after=Break.JUMP)
            self._returns, self._on_other = 0, False
        if self._recent and (self._returns >= _RETURNS or self._may_return(numbers)):
            leap = place - self._recent[-1][1]
            if self._returns >= _RETURNS:
                if _size(leap - self._back) < _size(leap):
                    self._back, self._leapt_ns, self._on_other = -leap, sample.stamp_ns, not self._on_other
            elif self._is_return(sample.stamp_ns, place):
                alike = any(_size(leap - one) < _ALIKE * _size(leap) for one in self._leaps)
                self._leaps.append(leap)
                self._back, self._leapt_ns, self._returns = -leap, sample.stamp_ns, self._returns * alike + 1
                self._on_other = self._returns >= _RETURNS and self._prefers_last(place, followed or sample)
        self._recent.append((sample.stamp_ns, place, numbers))
        self._drops.drop("odometry_other_source", self._on_other, _ADVICE)
        return None if self._on_other else sample

    def _prefers_last(self, place: Floats, followed: Odometry) -> bool:
        """Choose between the last sample's source and this one's: the faster, or else the one that was followed."""
        third, second, last = (self._recent[row][1] for row in (-3, -2, -1))
        step = _size(place - last) / 2.0
        if _size(last - second) < step or _size(second - third) < step:
            return _size(last - second) < step
        return _size(last - _place(followed)) < _size(place - _place(followed))

    def _may_return(self, place: list[float]) -> bool:
        """Rule out most samples of a robot that just drives: they step a short way, or on as the last one did."""
        last, second = self._recent[-1][2], self._recent[max(len(self._recent) - 2, 0)][2]
        if (leap := math.dist(place, last)) <= _LEAST_LEAP:
            return False
        return 2.0 * math.dist(place, [2.0 * one - other for one, other in zip(last, second, strict=True)]) > leap

    def _is_return(self, stamp_ns: int, place: Floats) -> bool:
        """Say whether a sample lies far closer to an earlier one than to the last, and not because it came late."""
        stamps_ns, places, _ = zip(*self._recent, strict=True)
        apart_ns, distances = np.abs(np.array(stamps_ns) - stamp_ns), np.linalg.norm(np.array(places) - place, axis=1)
        slower = 2.0 * distances * apart_ns[-1] <= distances[-1] * apart_ns
        # A robot that drives the same way again after a reset has not left that sample by the opposite leap.
        left = np.append(np.diff(places, axis=0) @ (place - places[-1]) < -0.25 * distances[-1] ** 2, False)
        return bool(((2.0 * distances < distances[-1]) & slower & left & (apart_ns <= _MEMORY_NS)).any())


def _place(sample: Odometry) -> Floats:
    """Return the robot's position and the direction in which it points."""
    return sample.odom_from_base[:3, ::3].ravel()


def _size(leap: Floats) -> float:
    return float(leap @ leap) ** 0.5
