"""The odometry that has not been passed on yet, and the robot's pose between its samples."""

from bisect import bisect_left
from collections import deque

from ...arrays.geometry import motion_between
from ...records import Break, Floats, Odometry
from .fields import pose_between
from .limits import MAX_WAITING_MESSAGES, SECOND_NS

_LONGEST_GAP_S = 0.5
"""Odometry is not interpolated across a longer gap, unless it is always that slow or the robot stood still."""


class OdometryBuffer:
    """The samples of one run, by stamp."""

    def __init__(self) -> None:
        self.period_s = 0.0
        """The usual time between samples."""
        self._waiting: deque[Odometry] = deque()
        self._passed: Odometry | None = None
        self._previous_ns = self._newest_ns = 0
        self._disorder_ns = 0.0

    def append(self, sample: Odometry) -> None:
        """Take the newest sample."""
        self._waiting.append(sample)
        self._previous_ns, self._newest_ns = self._newest_ns, sample.stamp_ns
        self._disorder_ns *= 0.999

    def insert(self, sample: Odometry, released_ns: int) -> bool:
        """Take an older sample, if nothing later has been released and it lies on the way between its neighbours."""
        if sample.stamp_ns in (self._previous_ns, self._newest_ns):
            return False
        self._disorder_ns = max(self._disorder_ns, 1.5 * (self._newest_ns - sample.stamp_ns))
        place = bisect_left(self._waiting, sample.stamp_ns, key=lambda one: one.stamp_ns)
        if sample.stamp_ns <= released_ns or place == len(self._waiting):
            return False
        start, end = self._waiting[place - 1] if place else self._passed, self._waiting[place]
        if start is None or end.after is not Break.NONE or end.stamp_ns == sample.stamp_ns:
            return False
        miss = motion_between(_between(start, end, sample.stamp_ns), sample.odom_from_base)
        fits = sum(miss) <= 0.02 + 0.75 * sum(motion_between(start.odom_from_base, end.odom_from_base))
        if fits:
            self._waiting.insert(place, sample)
        return fits

    def complete_until(self) -> int:
        """The stamp before which no sample is expected any more. One that seems to be missing may yet come."""
        skipped = self._newest_ns - self._previous_ns > 1.5 * self.period_s * SECOND_NS
        return min(self._previous_ns if skipped else self._newest_ns, self._newest_ns - round(self._disorder_ns))

    def pop_until(self, stamp_ns: int) -> Odometry | None:
        """The oldest sample, if it is no later than the stamp or too many wait."""
        if not self._waiting or (self._waiting[0].stamp_ns > stamp_ns and len(self._waiting) <= MAX_WAITING_MESSAGES):
            return None
        self._passed = self._waiting.popleft()
        return self._passed

    def pose_at(self, stamp_ns: int) -> Floats | None:
        """odom_from_base, once the samples up to the stamp are popped. None where it would be a guess."""
        start = self._passed
        if start is None or stamp_ns < start.stamp_ns:
            return None
        if stamp_ns == start.stamp_ns:
            return start.odom_from_base
        end = self._waiting[0]
        gap = end.stamp_ns - start.stamp_ns > max(_LONGEST_GAP_S, 3.0 * self.period_s) * SECOND_NS
        if end.after is not Break.NONE or (
            gap and sum(motion_between(start.odom_from_base, end.odom_from_base)) > 0.05
        ):
            return None
        return _between(start, end, stamp_ns)


def _between(start: Odometry, end: Odometry, stamp_ns: int) -> Floats:
    share = (stamp_ns - start.stamp_ns) / (end.stamp_ns - start.stamp_ns)
    return pose_between(start.odom_from_base, end.odom_from_base, share)
