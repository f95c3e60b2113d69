"""Publishes each array of detections again, once the worker has given its landmarks' ids."""

import threading
from collections import OrderedDict

from ...inputs.messages.timeline import Arrival
from ...outputs import topics
from ...outputs.identified import identified
from ...outputs.message_types import serialized
from ...records import Ints
from ..worker.backlog import MAX_SCANS
from .publishers import Publishers


class Echo:
    """Keeps the arrays while anyone listens, as many as may wait for the worker. Thread safe."""

    def __init__(self, publishers: Publishers) -> None:
        self.is_wanted = False
        self._publishers, self._lock = publishers, threading.Lock()
        self._waiting: OrderedDict[tuple[str, int], Arrival] = OrderedDict()

    def keep(self, arrival: Arrival) -> None:
        """Take an array as it comes."""
        with self._lock:
            if self.is_wanted:
                self._waiting.setdefault((arrival.sensor, arrival.stamp_ns), arrival)
            while len(self._waiting) > MAX_SCANS * self.is_wanted:
                self._waiting.popitem(last=False)

    def send(self, scans: list[tuple[str, int, Ints, Ints]]) -> None:
        """Publish those that the worker has mapped."""
        for sensor, stamp_ns, indices, ids in scans:
            with self._lock:
                arrival = self._waiting.pop((sensor, stamp_ns), None)
            if arrival:
                message = identified(arrival.array, indices, ids)
                self._publishers.publish(topics.IDENTIFIED[arrival.array.is_2d], serialized(message))
