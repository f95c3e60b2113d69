"""Notices that a sensor has been knocked into another direction during the drive.

Objects that all swing about the sensor may also mean a ramp, or a slip of the heading. Only after a knock do they go on
to stream past it from another direction than before.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np

from ..arrays.geometry import EYE, lengths, motion_between
from ..config import Config
from ..merging.noise import SLACK
from ..records import Floats
from .scan_pairs import View, course_evidence, sudden_turn

_LEAST = np.radians(4.0)
_CLOSE_NS, _SWEEP = 10**9, 0.12
"""Two views are close within this time. A pair is made once the robot has driven this share of the objects' range."""
_PAIRS, _LEAST_PAIRS, _LEAST_AFTER_SWING = 60, 8, 3
_PROOF, _DISPROOF, _PROOF_IN_HINDSIGHT = 8.0, -3.0, 40.0
"""Log likelihood ratios. In hindsight any time and any turn are tried, so more is asked."""
_PRIOR = EYE / 0.3**2


@dataclass(frozen=True)
class ScanTime:
    """A scan's stamp, and how many scans the map had made before it."""

    stamp_ns: int
    scans_made: int


class KnockWatch:
    """Watches one sensor with 3D detections, until it has found a knock."""

    def __init__(self) -> None:
        self.swing: tuple[ScanTime, Floats] | None = None
        """When the objects swung about the sensor, and by which turn, while the cause is in doubt."""
        self._last: View | None = None
        self._first: tuple[ScanTime, View] | None = None
        self._pairs: deque[tuple[ScanTime, Floats]] = deque(maxlen=_PAIRS)
        self._since_swing, self._ratio = 0, 0.0

    def forget_motion(self) -> None:
        """The next pose does not follow from the last."""
        self._last = self._first = self.swing = None

    def add(self, view: View, now: ScanTime, config: Config) -> tuple[ScanTime, Floats] | None:
        """Take a view. Returns when the sensor was knocked and by which turn, once that is proven."""
        last, self._last = self._last, view
        comparable = last and len(self._pairs) >= _LEAST_AFTER_SWING and view.stamp_ns - last.stamp_ns <= _CLOSE_NS
        if last and comparable and (turn := sudden_turn(last, view, _LEAST)) is not None:
            self._note_swing(now, turn)
        began, first = self._first = self._first or (now, view)
        distance, angle = motion_between(first.odom_from_sensor, view.odom_from_sensor)
        if distance < _SWEEP * first.median_range and angle < 0.3:
            return None
        self._first = now, view
        if (evidence := course_evidence(first, view, config)) is None:
            return None
        self._pairs.append((began, evidence))
        self._since_swing += 1
        return self._after_swing(*self.swing) if self.swing else self._in_hindsight()

    def _note_swing(self, now: ScanTime, turn: Floats) -> None:
        """A sensor that is far askew makes objects swing in turns, which must not displace the swing that set it so."""
        if not self.swing or self._ratio <= 0.0 or lengths(turn) > lengths(self.swing[1]):
            self.swing, self._since_swing, self._ratio, self._first = (now, turn), 0, 0.0, None

    def _after_swing(self, moment: ScanTime, turn: Floats) -> tuple[ScanTime, Floats] | None:
        changes, information = _changes(np.array([evidence for _, evidence in self._pairs]))
        change, weights = changes[-self._since_swing], information[-self._since_swing]
        self._ratio = ratio = turn @ weights @ (change - turn / 2.0)
        if ratio < _DISPROOF or self._since_swing > 2 * _LEAST_PAIRS:
            self.swing = None
        return (moment, turn) if ratio > _PROOF and self._since_swing >= _LEAST_AFTER_SWING else None

    def _in_hindsight(self) -> tuple[ScanTime, Floats] | None:
        """Look for a change of the course where too few objects were in view to see them swing."""
        if len(self._pairs) < 2 * _LEAST_PAIRS or self._since_swing % (_LEAST_PAIRS // 2):
            return None
        evidence = np.array([one for _, one in self._pairs])
        changes, information = _changes(evidence)
        ratios = np.einsum("ni,nij,nj->n", changes, information, changes) / 2.0
        change, split = changes[ratios.argmax()], int(ratios.argmax()) + 1
        if ratios.max() < _PROOF_IN_HINDSIGHT or min(split, len(evidence) - split) < _LEAST_PAIRS:
            return None
        # A few bad pairs are no knock. Nearly all must lie on their own side of the middle.
        middle = _estimates(evidence[:split].sum(axis=0))[0] + change / 2.0
        later = (evidence[..., 3] - evidence[..., :3] @ middle) @ change > 0.0
        agreed = min(later[split:].mean(), 1.0 - later[:split].mean()) >= 0.85
        return (self._pairs[split][0], change) if agreed and lengths(change) >= _LEAST else None


def _estimates(evidence: Floats) -> tuple[Floats, Floats]:
    covariances = np.linalg.inv(evidence[..., :3] + _PRIOR)
    return (covariances @ evidence[..., 3:])[..., 0], covariances


def _changes(evidence: Floats) -> tuple[Floats, Floats]:
    """For each split of some pairs in two, return the change of the turn and its information.

    The noise is scaled to what neighbouring pairs differ by.
    """
    sums = np.cumsum(evidence, axis=0)
    (before, early), (after, late) = _estimates(sums[:-1]), _estimates(sums[-1] - sums[:-1])
    own, spreads = _estimates(evidence)
    steps = np.diff(own, axis=0)
    scatter = np.median(np.einsum("ni,nij,nj->n", steps, np.linalg.inv(spreads[1:] + spreads[:-1]), steps))
    return after - before, np.linalg.inv(early + late) / max(scatter / 1.4, SLACK**-2)
