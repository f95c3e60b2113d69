"""Whether a sensor's positions are in metres and on its frame's axes. If not, objects seem to move with the robot.

This needs no map, which such a fault prevents.
"""

from collections import defaultdict, deque
from dataclasses import dataclass, replace
from itertools import permutations, product

import numpy as np
from scipy.spatial.distance import cdist

from ..arrays.geometry import EYE, inverse, lengths, motion_between, transform
from ..records import Floats, Scan
from .reversal import Directions, Reversal

BODY_FROM_OPTICAL = np.array([[0.0, 0.0, 1.0], [-1.0, 0.0, 0.0], [0.0, -1.0, 0.0]])
_AXES = [
    EYE[list(order)] * np.array(signs)[:, None]
    for order in permutations(range(3))
    for signs in product((1, -1), repeat=3)
]
_SCALES = (1.0, 1000.0, 100.0, 10.0, 0.1, 0.01, 0.001, 0.3048, 0.0254)
_PAIRS, _POINTS, _TRAVEL_M = 20, 12, 1.0
_STILL, _MOVING = 0.35, 0.7
"""How far objects seem to move, as a share of the robot's own motion, if they are read rightly, and wrongly."""


@dataclass(frozen=True)
class Reading:
    """True positions are `scale * axes @ given`."""

    axes: Floats
    scale: float


class Conventions:
    """Compares pairs of scans that were taken a short way apart, until the sensor's positions have stood still once."""

    def __init__(self) -> None:
        self.wrong: dict[str, Reading | Reversal] = {}
        """How a sensor's positions or the odometry should have been read. Its scans are not used meanwhile."""
        self._misread: dict[str, Reading] = {}
        self._directions: dict[str, Directions] = defaultdict(Directions)
        self._settled: set[str] = set()
        self._first: dict[str, Scan] = {}
        self._pairs: dict[str, deque[tuple[Floats, Floats, Floats]]] = defaultdict(deque)

    def forget_motion(self) -> None:
        """The next pose does not follow from the last."""
        self._first.clear()
        for directions in self._directions.values():
            directions.forget_motion()

    def add(self, scan: Scan) -> None:
        """Take a scan that has detections."""
        self._directions[scan.sensor].add(scan)
        if scan.focal_length is None and scan.sensor not in self._settled:
            self._pair(scan)
        if fault := self._fault(scan.sensor):
            self.wrong[scan.sensor] = fault
        else:
            self.wrong.pop(scan.sensor, None)

    def _fault(self, sensor: str) -> Reading | Reversal | None:
        """Reversed odometry looks like a sensor that is mirrored or faces back. Another sensor tells them apart."""
        own, reading = self._directions[sensor], self._misread.get(sensor)
        if (reversal := own.reversal()) is None:
            return reading
        if any(other.refuted[own.proven].all() and not other.proven.any() for other in self._directions.values()):
            return reading or replace(reversal, by_sensor=True)
        return reversal

    def _pair(self, scan: Scan) -> None:
        first, pairs = self._first.setdefault(scan.sensor, scan), self._pairs[scan.sensor]
        start, end = (one.odom_from_base @ one.base_from_sensor for one in (first, scan))
        distance, turn = motion_between(start, end)
        if distance < _TRAVEL_M and turn < 0.3:
            return
        self._first[scan.sensor] = scan
        if _TRAVEL_M <= distance < 3.0 * _TRAVEL_M:
            pairs.append((first.points, scan.points[:: -(-len(scan.points) // _POINTS)], inverse(start) @ end))
        if len(pairs) >= _PAIRS:
            self._judge(scan.sensor)
            pairs.clear()

    def _judge(self, sensor: str) -> None:
        as_given = self._motion(sensor, EYE)
        if as_given <= _STILL:
            self._settled.add(sensor)
            self._misread.pop(sensor, None)
        if as_given < _MOVING or sensor in self._misread:
            return
        readings = [Reading(axes, scale) for scale in _SCALES for axes in _AXES]
        motions = np.array([self._motion(sensor, one.scale * one.axes) for one in readings])
        # In a crowd some object stands near any place. A true reading fits far worse had the robot gone the other way.
        for number in np.flatnonzero(motions <= _STILL).tolist():
            chance = self._motion(sensor, readings[number].scale * readings[number].axes, backwards=True)
            motions[number] = motions[number] if motions[number] / _STILL <= chance / _MOVING else np.inf
        if motions.min() <= _STILL:
            # A straight drive shows only which axis points ahead. Of readings that fit alike, the usual wins.
            fitting = [readings[number] for number in np.flatnonzero(motions <= 1.2 * motions.min()).tolist()]
            self._misread[sensor] = max(fitting, key=lambda one: ((one.axes == EYE).all(), is_optical_mix_up(one.axes)))

    def _motion(self, sensor: str, reading: Floats, backwards: bool = False) -> float:
        """How far objects seem to move under a reading, as a share of the robot's own motion."""
        shares = []
        for before, after, step in self._pairs[sensor]:
            expected = transform(inverse(step) if backwards else step, after @ reading.T)
            shares.append(cdist(expected, before @ reading.T).min(axis=1) / lengths(step[:3, 3]))
        return float(np.median(np.concatenate(shares)))


def is_optical_mix_up(axes: Floats) -> bool:
    """These axes take optical positions to a body frame, or the other way."""
    return bool((axes == BODY_FROM_OPTICAL).all() or (axes.T == BODY_FROM_OPTICAL).all())
