"""Estimates how late a sensor's stamps are: the lag of the odometry at which its objects stand most still.

The factor graph cannot show this. There a small delay averages the odometry's noise, and so seems to fit any robot.
"""

from collections import deque
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from ..arrays.geometry import interpolate, inverse, lengths, motion_between, transposed
from ..records import Floats, Odometry, Scan
from ..sensors.mounts import off_axis, optical_axis

FAR_S = 0.4
"""A longer delay is not made up for by the robot's velocity: each scan gets the pose at its true time."""
_NEAR_LAGS_S = np.arange(-15, 51) * 0.02
_APART_S, _POINTS, _LEAST_PAIRS, _PAIRS = 0.35, 12, 10, 1000
_PLENTY, _THINNING = 200, 5
"""After the first 200 pairs of scans, only one in 5 is used."""
_LEAST_S = 0.09
"""A shorter lag may just as well be an error in where the sensor sits."""
_LEAST_TURN = 0.03
_REACH = 0.1
"""A detection matches one of the other scan if it lies within this share of its range."""
_PROOF = 4.5
"""A lag must fit better than no lag by this many standard errors."""


class Delay:
    """Estimates the delay of one sensor with 3D detections, from its latest pairs of scans."""

    def __init__(self, lags_s: Floats = _NEAR_LAGS_S) -> None:
        self._lags_s = lags_s
        self._scans: deque[Scan] = deque()
        self._period_s, self._pairs, self._focal_error = 0.0, 0, 0.0
        self._outdated = False
        self._misfits: deque[Floats] = deque(maxlen=_PAIRS)

    def add(self, scan: Scan, recent: deque[Odometry], focal_error: float = 0.0) -> bool:
        """Add a scan. Says whether an earlier pair of scans has scored each lag. `recent` is the latest odometry."""
        if self._scans and 0 <= scan.stamp_ns - self._scans[-1].stamp_ns < _APART_S * 1e9:
            return False
        if self._scans and scan.stamp_ns < self._scans[-1].stamp_ns:
            self._scans.clear()
        if abs(focal_error - self._focal_error) > _REACH / 2.0:  # A wrong focal length mimics a lag in every turn.
            self._focal_error, self._outdated = focal_error, True
            self._misfits.clear()
        axis = optical_axis(scan.base_from_sensor) @ scan.base_from_sensor[:3, :3]
        points = scan.points + focal_error * off_axis(axis, scan.points) if focal_error else scan.points
        self._scans.append(replace(scan, points=points))
        # A pair waits until the odometry has come for the earliest stamps that are tried.
        if len(self._scans) < 4 or scan.stamp_ns - self._scans[2].stamp_ns < -self._lags_s[0] * 1e9:
            return False
        first, second = self._scans.popleft(), self._scans[1]
        if not recent or motion_between(first.odom_from_base, scan.odom_from_base)[1] < _LEAST_TURN:
            return False
        self._pairs += 1
        if self._pairs > _PLENTY and self._pairs % _THINNING:
            return False
        wanted = (
            np.array([[first.stamp_ns - scan.stamp_ns], [second.stamp_ns - scan.stamp_ns]]) * 1e-9 - self._lags_s
        ).ravel()
        samples = list(recent)
        seconds = (np.array([one.stamp_ns for one in samples]) - scan.stamp_ns) * 1e-9
        if wanted.min() <= seconds[0] or wanted.max() > seconds[-1]:
            return False
        rows, self._period_s = seconds.searchsorted(wanted), float(np.median(np.diff(seconds)))
        used, places = np.unique([rows - 1, rows], return_inverse=True)
        starts, ends = np.array([samples[row].odom_from_base for row in used.tolist()])[places.reshape(2, -1)]
        poses = interpolate(starts, ends, (wanted - seconds[rows - 1]) / (seconds[rows] - seconds[rows - 1]))
        before, after = poses.reshape(2, -1, 4, 4)
        steps = inverse(before @ first.base_from_sensor) @ after @ second.base_from_sensor
        points = second.points[:_POINTS] @ transposed(steps[:, :3, :3]) + steps[:, None, :3, 3]
        misfits = cdist(points.reshape(-1, 3), first.points).min(axis=1).reshape(len(points), -1)
        # An object that only one of the scans saw fits at no lag.
        reach = _REACH * lengths(second.points[:_POINTS])
        # Only a change in the rate of turn shows a lag, so a pair weighs as much as its turn depends on that.
        weight = np.sqrt(steps[:, :3, :3].var(axis=0).sum())
        self._misfits.append(weight * np.minimum(misfits / reach, 1.0).mean(axis=1))
        return True

    def interval(self) -> tuple[float, float, float] | None:
        """Return the best lag and the range of those that fit about as well, or None if the drive does not bound it."""
        if len(self._misfits) < _LEAST_PAIRS:
            return None
        misfits = np.array(self._misfits)
        best = int(misfits.mean(axis=0).argmin())
        losses = misfits - misfits[:, best, None]
        fitting = self._lags_s[losses.mean(axis=0) <= 2.0 * losses.std(axis=0) / np.sqrt(len(losses)) + 1e-9]
        blur = max(self._period_s / 2.0, self._lags_s[1] - self._lags_s[0])
        bounded = self._lags_s[0] < fitting[0] and fitting[-1] < self._lags_s[-1]
        return (float(self._lags_s[best]), float(fitting[0] - blur), float(fitting[-1] + blur)) if bounded else None

    def far_estimate(self, before: float) -> float:
        """Return the best lag if it or the one in force is far, and it is proven better. Otherwise the one in force."""
        if len(self._misfits) < _LEAST_PAIRS:
            return before
        misfits, is_far = np.array(self._misfits), abs(before) > FAR_S
        means, near = misfits.mean(axis=0), np.flatnonzero(np.abs(self._lags_s) <= FAR_S)
        best = int(means.argmin())
        rival = np.abs(self._lags_s - before).argmin() if is_far else near[means[near].argmin()]
        gains = misfits[:, rival] - misfits[:, best]
        proof = 2.0 if is_far and abs(self._lags_s[best] - before) < FAR_S else _PROOF
        proven = gains.mean() > proof * gains.std() / np.sqrt(len(gains)) + 1e-9
        return round(float(self._lags_s[best]), 3) if proven and 0 < best < len(means) - 1 else before

    def estimate(self, before: float) -> float:
        """Return the best lag, s, if it is proven better than the one in force, and otherwise the one in force."""
        before, self._outdated = before * (not self._outdated), False
        if len(self._misfits) < _LEAST_PAIRS:
            return before
        misfits = np.array(self._misfits)
        # Between two samples the odometry's noise is averaged too, so less than half their period shows nothing.
        best = np.where(
            (np.abs(self._lags_s) > max(self._period_s / 2.0, _LEAST_S)) | (self._lags_s == 0.0),
            misfits.mean(axis=0),
            np.inf,
        ).argmin()
        gains = misfits[:, np.abs(self._lags_s - before).argmin()] - misfits[:, best]
        proof = 1.0 if before else _PROOF
        return float(self._lags_s[best]) if gains.mean() > proof * gains.std() / np.sqrt(len(gains)) + 1e-9 else before
