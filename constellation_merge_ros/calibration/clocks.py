"""Gives each scan of a sensor whose clock is far off the robot's pose at the time when it was really taken."""

import heapq
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count

import numpy as np

from ..arrays.geometry import interpolate
from ..config import SENSOR_VALUES
from ..records import Break, Odometry, Scan
from .delay import FAR_S, Delay
from .learner import Learner

_REACH_S = 3.0
_LAGS_S = np.arange(-75, 76) * _REACH_S / 75
_MEMORY_NS = round((2.0 * _REACH_S + 4.0) * 1e9)
_MAX_WAITING = 10_000


class Clocks:
    """Passes records on in the order of their true times, and at once while no clock is far off.

    A scan that is stamped early waits for its odometry. For one that is stamped late, all else waits.
    """

    def __init__(self, recall: Callable[[], list[Odometry | Scan]]) -> None:
        """`recall` gives back the records that were passed on and are not yet in the map."""
        self._recall = recall
        self._recent: deque[Odometry] = deque()
        self._searches = defaultdict[str, Delay](lambda: Delay(_LAGS_S))
        self._delays_ns: dict[str, int] = {}
        self._waiting: list[tuple[int, bool, int, Odometry | Scan]] = []
        self._order, self._passed_ns = count(), 0

    def add(self, record: Odometry | Scan, learner: Learner) -> Iterator[Odometry | Scan]:
        """Yield the records whose turn has come."""
        if isinstance(record, Scan):
            record = self._restamped(record, learner)
        else:
            if record.after is not Break.NONE:
                yield from self.flush()
                self._recent.clear()
                self._passed_ns = 0
            self._recent.append(record)
            while record.stamp_ns - self._recent[0].stamp_ns > _MEMORY_NS:
                self._recent.popleft()
        if not self._waiting and not any(self._delays_ns.values()):
            self._passed_ns = record.stamp_ns
            yield record
            return
        self._queue(record)
        yield from self._release(self._recent[-1].stamp_ns - max(0, *self._delays_ns.values()) if self._recent else 0)

    def flush(self) -> Iterator[Odometry | Scan]:
        """Yield all that waits, but for scans that were taken after the last odometry."""
        yield from self._release(np.inf)

    def _queue(self, record: Odometry | Scan) -> None:
        heapq.heappush(self._waiting, (record.stamp_ns, isinstance(record, Scan), next(self._order), record))

    def _release(self, until_ns: float) -> Iterator[Odometry | Scan]:
        while self._waiting and (self._waiting[0][0] <= until_ns or len(self._waiting) > _MAX_WAITING):
            record: Odometry | Scan | None = heapq.heappop(self._waiting)[-1]
            if isinstance(record, Scan) and record.retimed:
                record = self._placed(record)
            if record:
                self._passed_ns = record.stamp_ns
                yield record

    def _restamped(self, scan: Scan, learner: Learner) -> Scan:
        """Search for the sensor's delay, and return the scan with its true stamp if that is far off."""
        delay, search = learner.delay_of(scan.sensor), self._searches[scan.sensor]
        if scan.focal_length is None and len(scan.points) and search.add(scan, self._recent):
            found = float(np.clip(search.far_estimate(delay), *SENSOR_VALUES["delay"]))
            if found != delay:
                learner.set_clock(scan.sensor, found, search.interval())
                delay = learner.delay_of(scan.sensor)
        was_near = self._delays_ns.get(scan.sensor) == 0
        self._delays_ns[scan.sensor] = round(delay * 1e9) * (abs(delay) > FAR_S)
        if was_near and self._delays_ns[scan.sensor]:
            for record in self._recall():  # The turn that has shown the clock also looks like a knock, and so waits.
                self._passed_ns = min(self._passed_ns, record.stamp_ns)
                self._queue(self._at_true_time(record) if isinstance(record, Scan) else record)
        return self._at_true_time(scan)

    def _at_true_time(self, scan: Scan) -> Scan:
        if scan.retimed or not (delay_ns := self._delays_ns[scan.sensor]):
            return scan
        own_ns = scan.stamp_ns if scan.header_stamp_ns is None else scan.header_stamp_ns
        return replace(scan, stamp_ns=scan.stamp_ns - delay_ns, header_stamp_ns=own_ns, retimed=True)

    def _placed(self, scan: Scan) -> Scan | None:
        """Return the scan with the pose at its stamp, unless the odometry lacks that or the map is past it."""
        after = None
        for before in reversed(self._recent) if scan.stamp_ns >= self._passed_ns else ():
            if before.stamp_ns == scan.stamp_ns:
                return replace(scan, odom_from_base=before.odom_from_base)
            if before.stamp_ns < scan.stamp_ns:
                if after is None:
                    break
                share = (scan.stamp_ns - before.stamp_ns) / (after.stamp_ns - before.stamp_ns)
                return replace(scan, odom_from_base=interpolate(before.odom_from_base, after.odom_from_base, share))
            after = before
        return None
