"""Puts odometry and detections into the order of their stamps, holding each no longer than needed."""

import heapq
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count

from ...records import Break, Floats, Odometry, Scan
from .detection_array import DetectionArray
from .drops import Drops
from .limits import MAX_WAIT_NS, MAX_WAITING_DETECTIONS, MAX_WAITING_MESSAGES, SECOND_NS
from .odometry_buffer import OdometryBuffer


class NotYet(Exception):
    """A message needs a transform or a calibration that may still arrive."""


@dataclass(frozen=True)
class Arrival:
    """A detection array that waits for its turn."""

    stamp_ns: int
    topic: str
    frame: str
    sensor: str
    array: DetectionArray


@dataclass
class _Pace:
    """How one sensor's messages come in."""

    last_ns: int
    heard_ns: int = 0
    """The newest odometry's stamp when the last message came."""
    latency_ns: float = 0.0
    disorder_ns: float = 0.0
    stamps_ns: deque[int] = field(default_factory=lambda: deque(maxlen=64))


class Timeline:
    """`convert(arrival, odom_from_base, patient)` makes the scan, or None. While `patient` it may raise NotYet."""

    def __init__(
        self, max_delay_s: float, convert: Callable[[Arrival, Floats, bool], Scan | None], drops: Drops
    ) -> None:
        self.odometry = OdometryBuffer()
        self._delay_ns = round(max_delay_s * SECOND_NS)
        self._convert, self._drops = convert, drops
        self._arrivals: list[tuple[int, int, Arrival]] = []
        self._order = count()
        self._waiting_detections = 0
        self._late: deque[tuple[int, Arrival]] = deque()
        """Kept for a moment, as they may be the first of a new run whose odometry is yet to come."""
        self._paces: dict[str, _Pace] = {}
        self._released_ns = self._newest_ns = self._start_ns = 0
        self._restarted = False

    def add_odometry(self, sample: Odometry) -> list[Odometry | Scan]:
        """Take a sample. Returns what had to leave before it; `release` gives the rest."""
        records = self._restart(sample) if sample.after is Break.RESTART else []
        self._start_ns = self._start_ns or sample.stamp_ns
        self._newest_ns = sample.stamp_ns
        self.odometry.append(sample)
        return records

    def insert_odometry(self, sample: Odometry) -> bool:
        """Take a sample that comes after a newer one, if there is still time and it fits."""
        return self.odometry.insert(sample, self._released_ns)

    def add_arrival(self, arrival: Arrival) -> None:
        """Take a detection array, unless its stamp rules it out."""
        ahead_ns = arrival.stamp_ns - self._newest_ns if self._newest_ns else 0
        if ahead_ns > (self._delay_ns + SECOND_NS if self._restarted and self._settling() else MAX_WAIT_NS):
            self._drop("detections_ahead", arrival, self._ahead_advice(arrival))
            return
        if ahead_ns > self._delay_ns + SECOND_NS * (1.0 + self.odometry.period_s):
            self._drops.notice("detections_ahead", self._ahead_advice(arrival))
        pace = self._paces.setdefault(arrival.sensor, _Pace(arrival.stamp_ns))
        if ahead_ns >= -self._delay_ns:
            pace.latency_ns = max(0.999 * pace.latency_ns, -ahead_ns)
            pace.disorder_ns = max(0.999 * pace.disorder_ns, 2 * (pace.last_ns - arrival.stamp_ns))
        pace.last_ns, pace.heard_ns = arrival.stamp_ns, self._newest_ns
        if arrival.stamp_ns in pace.stamps_ns and ahead_ns >= -self._delay_ns:
            advice = f"Stamps repeat on {arrival.topic}; publish one array for each image or scan, with its stamp."
            self._drop("detections_repeated", arrival, advice)
        elif arrival.stamp_ns < max(self._released_ns, self._start_ns - self._delay_ns):
            self._late.append((self._newest_ns, arrival))
            self._waiting_detections += len(arrival.array)
        else:
            pace.stamps_ns.append(arrival.stamp_ns)
            heapq.heappush(self._arrivals, (arrival.stamp_ns, next(self._order), arrival))
            self._waiting_detections += len(arrival.array)
        self._shed()

    def release(self, everything: bool = False) -> list[Odometry | Scan]:
        """The records that no message still to come can precede, or `everything` that has odometry."""
        while self._late and (everything or self._late[0][0] < self._newest_ns - SECOND_NS // 2):
            self._drop_late()
        overdue_ns = self._newest_ns if everything else self._newest_ns - self._delay_ns
        until_ns = max(overdue_ns, self._complete_until())
        records: list[Odometry | Scan] = []
        while True:
            next_scan_ns = self._arrivals[0][0] if self._arrivals else until_ns + 1
            if sample := self.odometry.pop_until(min(until_ns, next_scan_ns)):
                self._released_ns = sample.stamp_ns
                records.append(sample)
                continue
            if next_scan_ns > until_ns:
                return records
            try:
                records += self._scan(self._arrivals[0][2], patient=next_scan_ns > overdue_ns)
            except NotYet:
                return records
            self._pop()

    def discard(self) -> None:
        """Count what still waits for odometry as dropped."""
        while self._arrivals:
            advice = "Detections come after the last odometry, and cannot be placed."
            self._drop("detections_after_odometry", self._pop(), advice)

    def waiting_span_s(self) -> float:
        """From the oldest array that waits to the last that came."""
        last_ns = max((pace.last_ns for pace in self._paces.values()), default=0)
        return (last_ns - self._arrivals[0][0]) / SECOND_NS if self._arrivals else 0.0

    def silences_s(self) -> dict[str, float]:
        """For each sensor, how far odometry has gone on since it was last heard."""
        return {
            sensor: (self._newest_ns - max(pace.heard_ns, self._start_ns)) / SECOND_NS
            for sensor, pace in self._paces.items()
        }

    def _settling(self) -> bool:
        """Early in a run, a slow sensor may not have been heard yet."""
        return self._newest_ns - self._start_ns < self._delay_ns

    def _complete_until(self) -> int:
        if not self._paces or self._settling():
            return 0
        until_ns = self.odometry.complete_until()
        for pace in self._paces.values():
            if self._newest_ns - pace.heard_ns > self._delay_ns:
                until_ns = min(until_ns, self._newest_ns - round(2 * pace.latency_ns) - SECOND_NS // 4)
            else:
                until_ns = min(until_ns, pace.last_ns - round(pace.disorder_ns))
        return until_ns

    def _scan(self, arrival: Arrival, patient: bool) -> list[Scan]:
        odom_from_base = self.odometry.pose_at(arrival.stamp_ns)
        if odom_from_base is None:
            advice = "Detections fall before the first odometry or into a gap in it, and cannot be placed."
            self._drop("detections_without_odometry", arrival, advice)
            return []
        scan = self._convert(arrival, odom_from_base, patient)
        if scan is None:
            return []
        self._released_ns = scan.stamp_ns
        return [scan]

    def _restart(self, sample: Odometry) -> list[Odometry | Scan]:
        early = [arrival for _, arrival in self._late]
        self._waiting_detections -= sum(len(arrival.array) for arrival in early)
        self._late.clear()
        records = self.release(everything=True)
        early += [self._pop() for _ in range(len(self._arrivals))]
        self._paces.clear()
        self.odometry, self._released_ns, self._restarted = OdometryBuffer(), 0, True
        self._start_ns = self._newest_ns = sample.stamp_ns
        for arrival in early:
            self.add_arrival(arrival)
        return records

    def _shed(self) -> None:
        while (
            len(self._arrivals) + len(self._late) > MAX_WAITING_MESSAGES
            or self._waiting_detections > MAX_WAITING_DETECTIONS
        ):
            if self._late:
                self._drop_late()
            else:
                advice = "Too many detections wait for odometry, and the oldest are dropped; check that it comes."
                self._drop("detections_overflow", self._pop(), advice)

    def _pop(self) -> Arrival:
        arrival = heapq.heappop(self._arrivals)[2]
        self._waiting_detections -= len(arrival.array)
        return arrival

    def _drop_late(self) -> None:
        heard_ns, arrival = self._late.popleft()
        self._waiting_detections -= len(arrival.array)
        late_ns = heard_ns - arrival.stamp_ns
        cure = "raise detections.max_delay, or give both one clock (use_sim_time)"
        cure = cure if late_ns > self._delay_ns else "later ones will be waited for"
        advice = f"Detections on {arrival.topic} came {late_ns / SECOND_NS:.2f} s after their odometry; {cure}."
        self._drop("detections_late", arrival, advice)

    def _ahead_advice(self, arrival: Arrival) -> str:
        return (
            f"Detections on {arrival.topic} are stamped {(arrival.stamp_ns - self._newest_ns) / SECOND_NS:.1f} s "
            "after the newest odometry; check that odometry still comes, and that both use one clock (use_sim_time)."
        )

    def _drop(self, reason: str, arrival: Arrival, advice: str) -> None:
        self._drops.drop(reason, len(arrival.array), advice)
