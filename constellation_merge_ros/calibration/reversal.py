"""Whether the odometry turns and drives the way that a sensor sees. Like wrong axes, this needs no map."""

from collections import deque
from dataclasses import dataclass
from itertools import product

import numpy as np

from ..arrays.geometry import assemble, inverse, lengths, motion_between, transposed
from ..records import Flags, Floats, Scan
from ..sensors.mounts import optical_axis

_SIGNS = np.array(list(product((1.0, -1.0), repeat=3)))
"""Each way to read the odometry: the signs of its x, its y and its heading. The first is as given."""
_MIRROR = np.outer([1.0, -1.0, 1.0], [1.0, -1.0, 1.0])
_SWEEP, _DISTINCT = 0.15, 0.1
"""As shares of the objects' range: how far they move within a pair of scans, and how far two readings must part."""
_RAY_RANGE_M, _RAY_DEPTHS_M = 5.0, np.geomspace(1.0, 60.0, 24)
"""A ray's object is taken to be this far to choose pairs, and may be at any of these depths to fit."""
_POINTS, _VOTES = 12, 12


@dataclass(frozen=True)
class Reversal:
    """What the odometry does the opposite way to what a sensor sees."""

    turns: bool
    drives: bool
    by_sensor: bool = False
    """Another sensor agrees with the odometry, so the fault is this one's."""


class Directions:
    """Each pair of one sensor's scans votes between the odometry as given and each reading that differs from it."""

    def __init__(self) -> None:
        self.refuted: Flags = np.arange(len(_SIGNS)) == 0
        """The readings that have once lost to the odometry as given. A later mishap cannot revive them."""
        self.proven: Flags = np.zeros(len(_SIGNS), bool)
        self._first: Scan | None = None
        self._votes = [deque[int](maxlen=2 * _VOTES) for _ in _SIGNS]
        self._misfits = np.zeros(len(_SIGNS))

    def forget_motion(self) -> None:
        """The next pose does not follow from the last."""
        self._first = None

    def add(self, scan: Scan) -> None:
        """Take a scan that has detections."""
        if self.refuted.all():
            return
        first = self._first = self._first or scan
        reach = _RAY_RANGE_M if first.focal_length else max(float(np.median(lengths(first.points))), 1e-6)
        distance, turn = motion_between(first.odom_from_base, scan.odom_from_base)
        if (sweep := distance / reach + turn) < _SWEEP:
            return
        self._first = scan
        # No camera sees behind itself. Positions that lie there are on the wrong axes, whatever the odometry does.
        ahead = scan.points @ (optical_axis(scan.base_from_sensor) @ scan.base_from_sensor[:3, :3])
        if sweep < 6.0 * _SWEEP and (ahead > 0.0).any():
            self._vote(*_compared(first, scan))

    def reversal(self) -> Reversal | None:
        """Return what all the readings that fit best have in common, if any is proven."""
        if not self.proven.any():
            return None
        fitting = _SIGNS[~self.refuted & (self._misfits <= 1.2 * self._misfits[~self.refuted].min())]
        drives, _, turns = (fitting < 0.0).all(axis=0).tolist()
        return Reversal(turns, drives or not turns)

    def _vote(self, misfits: Floats, partings: Floats) -> None:
        self._misfits += np.minimum(misfits, _SWEEP)
        for number in np.flatnonzero(~self.refuted & (partings > _DISTINCT)).tolist():
            given, other, votes = misfits[0], misfits[number], self._votes[number]
            clear = min(given, other) < min(partings[number] / 4.0, max(given, other) / 2.0)
            votes.append(int(np.sign(given - other)) * int(clear))
            won, lost = votes.count(1), votes.count(-1)
            self.refuted[number] = lost >= _VOTES * 2 // 3 and lost > 3 * won
            self.proven[number] |= won >= _VOTES and won > 6 * lost
        self.proven &= ~self.refuted


def _compared(first: Scan, second: Scan) -> tuple[Floats, Floats]:
    """For each reading, return how far the objects seem to move, and how far it puts them from the first reading.

    Both are shares of their range.
    """
    before, after = (_read(one.odom_from_base) @ one.base_from_sensor for one in (first, second))
    steps, points = inverse(before) @ after, second.points[:: -(-len(second.points) // _POINTS)]
    turned, shifts = points @ transposed(steps[:, :3, :3]), steps[:, None, :3, 3]
    if second.focal_length:
        rays = turned[:, :, None] * _RAY_DEPTHS_M[:, None] + shifts[:, None]
        cosines = (rays / np.maximum(lengths(rays), 1e-9)[..., None] @ first.points.T).max(axis=(2, 3))
        misfits, places = np.arccos(np.clip(cosines, -1.0, 1.0)), turned + shifts / _RAY_RANGE_M
    else:
        ranges = np.maximum(lengths(points), 1e-6)
        misfits = lengths((turned + shifts)[:, :, None] - first.points).min(axis=2) / ranges
        places = (turned + shifts) / ranges[:, None]
    return np.median(misfits, axis=1), np.median(lengths(places - places[0]), axis=1)


def _read(pose: Floats) -> Floats:
    """Return a pose under each reading."""
    rotations = np.where(_SIGNS[:, 2, None, None] < 0.0, _MIRROR, 1.0) * pose[:3, :3]
    return assemble(rotations, np.column_stack([_SIGNS[:, :2] * pose[:2, 3], np.full(len(_SIGNS), pose[2, 3])]))
