"""The bounded queues in front of the worker."""

import threading
import time
from collections import deque

from ...fleet.wire import MAX_BYTES
from ...records import Break, Odometry, Scan
from .protocol import Item, Request

MAX_SCANS = 1000
MAX_DETECTIONS = 100_000
MAX_ODOMETRY = 20_000
_BATCH, _BATCH_SCANS = 100, 12
"""The most items in a batch, and the most scans among them."""
_GATHER_S, _PROMPT_GATHER_S = 0.2, 0.08
"""An exchange with the worker costs as much as mapping a scan, so quick input is gathered for the first time, or for
the second while somebody waits for each scan's result."""
_MAX_HEARD, _MAX_HEARD_BYTES = 4000, 1 << 25


class Backlog:
    """Items in the order they came. When it is full it refuses scans and thins odometry. Thread safe."""

    def __init__(self) -> None:
        self._items: deque[Item] = deque()
        self._ready = threading.Condition()
        self._scans = self._detections = self._odometry = 0
        self._taken_s = 0.0

    def __len__(self) -> int:
        return len(self._items)

    def put(self, item: Item) -> bool:
        """False for a scan that there is no room for."""
        with self._ready:
            if isinstance(item, Scan) and (self._scans >= MAX_SCANS or self._detections >= MAX_DETECTIONS):
                return False
            if self._odometry >= MAX_ODOMETRY:
                self._thin_odometry()
            self._items.append(item)
            self._count(item, 1)
            if len(self._items) == 1 or self._is_full() or not isinstance(item, Odometry | Scan):
                self._ready.notify()
        return True

    def _is_full(self) -> bool:
        return len(self._items) >= _BATCH or self._scans >= _BATCH_SCANS

    def _is_urgent(self) -> bool:
        return self._is_full() or not all(isinstance(item, Odometry | Scan) for item in self._items)

    def take(self, timeout_s: float, prompt: bool = False) -> list[Item]:
        """The oldest items, or one `Request` alone. Empty if nothing came in time."""
        batch: list[Item] = []
        with self._ready:
            if self._ready.wait_for(self.__len__, timeout_s):
                due_s = self._taken_s + (_PROMPT_GATHER_S if prompt else _GATHER_S)
                self._ready.wait_for(self._is_urgent, due_s - time.monotonic())
                self._taken_s = time.monotonic()
            if self._items and isinstance(self._items[0], Request):
                return [self._items.popleft()]
            scans_left = self._scans - _BATCH_SCANS
            while self._items and len(batch) < _BATCH and self._scans > scans_left:
                if isinstance(self._items[0], Request):
                    break
                batch.append(self._items.popleft())
                self._count(batch[-1], -1)
        return batch

    def _count(self, item: Item, sign: int) -> None:
        if isinstance(item, Scan):
            self._scans += sign
            self._detections += sign * len(item.points)
        elif _follows_on(item):
            self._odometry += sign

    def _thin_odometry(self) -> None:
        """Odometry is cumulative, so a sample between two others can go and the motion stays."""
        items, kept, skipped = list(self._items), deque[Item](), False
        for item, following in zip(items, [*items[1:], None], strict=True):
            skipped = not skipped and _follows_on(item) and _follows_on(following)
            if skipped:
                self._count(item, -1)
            else:
                kept.append(item)
        self._items = kept


class Inbox:
    """The fleet's messages. What there is no room for is lost, and the fleet asks for it again. Thread safe."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._heard: list[tuple[float, bytes]] = []
        self._bytes = 0

    def put(self, payload: bytes) -> None:
        """Take one as it comes. Of one that is too large, only enough is kept to show that."""
        with self._lock:
            if len(self._heard) < _MAX_HEARD and self._bytes < _MAX_HEARD_BYTES:
                self._heard.append((time.monotonic(), payload[: MAX_BYTES + 1]))
                self._bytes += len(self._heard[-1][1])

    def take(self) -> list[tuple[float, bytes]]:
        """All that wait, each with the time at which it came."""
        with self._lock:
            heard, self._heard, self._bytes = self._heard, [], 0
        return heard


def _follows_on(item: Item | None) -> bool:
    return isinstance(item, Odometry) and item.after is Break.NONE
