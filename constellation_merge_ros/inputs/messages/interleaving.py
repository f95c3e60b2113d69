"""Tells two sources apart that publish odometry on one topic, and keeps to one of them."""

from collections import deque

import numpy as np

from ...records import Floats, Odometry
from .drops import Drops
from .limits import SECOND_NS

_LEAST_LEAP = 0.1
"""Sources that are closer than this, in metres and radians, pass for one."""
_RETURNS = 8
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
        self._recent: deque[tuple[int, Floats]] = deque(maxlen=_MAX_SAMPLES)
        self._back = np.zeros(6)
        """The leap from the last sample's source to the other."""
        self._returns = self._leapt_ns = 0
        self._on_other = False

    def passes(self, sample: Odometry, followed: Odometry | None) -> bool:
        """Say whether a sample is of the source to keep to. `followed` is the last one that was believed."""
        place = _place(sample)
        if abs(sample.stamp_ns - self._leapt_ns) > _MEMORY_NS:
            self._returns, self._on_other = 0, False
        if self._recent:
            leap = place - self._recent[-1][1]
            if self._returns >= _RETURNS:
                if _size(leap - self._back) < _size(leap):
                    self._back, self._leapt_ns, self._on_other = -leap, sample.stamp_ns, not self._on_other
            elif _size(leap) > _LEAST_LEAP and self._is_return(sample.stamp_ns, place):
                alike = min(_size(leap - self._back), _size(leap + self._back)) < 0.75 * _size(leap)
                self._back, self._leapt_ns, self._returns = -leap, sample.stamp_ns, self._returns * alike + 1
                if self._returns >= _RETURNS and followed:
                    self._on_other = _size(place - leap - _place(followed)) < _size(place - _place(followed))
        self._recent.append((sample.stamp_ns, place))
        self._drops.drop("odometry_other_source", self._on_other, _ADVICE)
        return not self._on_other

    def _is_return(self, stamp_ns: int, place: Floats) -> bool:
        """Say whether a sample lies far closer to an earlier one than to the last, and not because it came late."""
        stamps_ns, places = zip(*self._recent, strict=True)
        apart_ns, distances = np.abs(np.array(stamps_ns) - stamp_ns), np.linalg.norm(np.array(places) - place, axis=1)
        slower = 2.0 * distances * apart_ns[-1] <= distances[-1] * apart_ns
        return bool(((2.0 * distances < distances[-1]) & slower & (apart_ns <= _MEMORY_NS) & (apart_ns > 0)).any())


def _place(sample: Odometry) -> Floats:
    """Return the robot's position and the direction in which it points."""
    return sample.odom_from_base[:3, ::3].ravel()


def _size(leap: Floats) -> float:
    return float(leap @ leap) ** 0.5
