"""The robot's pose, and map to odom at its own rate."""

import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from ...arrays.geometry import inverse
from ...backend.uncertainty import PoseUncertainty
from ...config import Config
from ...outputs import topics
from ...records import Floats, Odometry

_RIVAL_MEMORY_S = 5.0


class Broadcaster:
    """Publishes from a thread of its own, on the steady clock: neither a slow callback nor /clock can hold TF up."""

    def __init__(self, config: Config, publish: Callable[[str, bytes], None]) -> None:
        self.config = config
        self._publish = publish
        self._lock = threading.Lock()
        self._map_from_odom: Floats = np.eye(4)
        self._uncertainty = PoseUncertainty()
        self._placed = False
        self._sample: Odometry | None = None
        self._odom_frame, self._breaks = "", 0
        self._own_stamps_ns: deque[int] = deque(maxlen=4096)
        self._rival_seen = -_RIVAL_MEMORY_S
        self._failure = ""
        self._stopping = threading.Event()
        self._thread: threading.Thread | None = None

    def start(self) -> None:
        """Begin to publish map to odom."""
        self._stopping.clear()
        self._thread = threading.Thread(target=self._run, name="map_to_odom", daemon=True)
        self._thread.start()

    def stop(self) -> None:
        """Stop publishing it."""
        self._stopping.set()
        if self._thread:
            self._thread.join()

    def move(self, sample: Odometry, breaks: int, odom_frame: str) -> None:
        """Publish the pose for new odometry. Across a break it stays put until the engine knows better."""
        with self._lock:
            if self._sample is not None and breaks != self._breaks:
                map_from_base = self._map_from_odom @ self._sample.odom_from_base
                self._map_from_odom = map_from_base @ inverse(sample.odom_from_base)
                self._uncertainty = PoseUncertainty()
            self._sample, self._breaks, self._odom_frame = sample, breaks, odom_frame
            map_from_odom, uncertainty = self._map_from_odom, self._uncertainty
        for topic, payload in topics.pose_payloads(sample, map_from_odom, uncertainty, self.config).items():
            self._publish(topic, payload)

    def correct(self, map_from_odom: Floats, uncertainty: PoseUncertainty, breaks: int, placed: bool) -> None:
        """Take the engine's correction, unless it is for an odometry frame that has jumped since.

        One that is not `placed` is a guess, which publish_tf_while_lost may withhold.
        """
        with self._lock:
            if breaks == self._breaks:
                self._map_from_odom, self._uncertainty, self._placed = map_from_odom, uncertainty, placed
            else:
                self._placed &= placed

    def lose(self) -> None:
        """The correction in force is only a guess from now on."""
        with self._lock:
            self._uncertainty, self._placed = PoseUncertainty(), False

    def is_map_to_odom(self, transform: Any) -> bool:
        """Whether a received transform is the one that this node publishes. Notes if another node sent it."""
        frames = transform.header.frame_id.lstrip("/"), transform.child_frame_id.lstrip("/")
        if frames != (self.config.map_frame.lstrip("/"), self._odom_frame):
            return False
        with self._lock:
            if transform.header.stamp.sec * 10**9 + transform.header.stamp.nanosec not in self._own_stamps_ns:
                self._rival_seen = time.monotonic()
        return True

    def problems(self) -> list[str]:
        """What is wrong now."""
        if failure := self._failure:
            return [f"map to odom cannot be published: {failure}"]
        if not self.config.publish_tf or time.monotonic() - self._rival_seen > _RIVAL_MEMORY_S:
            return []
        frames = f"{self.config.map_frame} to {self._odom_frame}"
        cure = "set publish_tf: false on one of them, or launch a ZED's wrapper with publish_map_tf:=false"
        return [f"another node publishes {frames} too; {cure}"]

    def _run(self) -> None:
        due = time.monotonic()
        while not self._stopping.wait(due - time.monotonic()):
            try:
                self._broadcast(self.config)
                self._failure = ""
            except Exception as error:  # The thread would end, and TF with it, while the diagnostics said OK.
                self._failure = repr(error)
            due = max(due + self.config.transform_period, time.monotonic())

    def _broadcast(self, config: Config) -> None:
        with self._lock:
            sample, map_from_odom, odom_frame = self._sample, self._map_from_odom, self._odom_frame
            if sample is None or not config.publish_tf or odom_frame == config.map_frame:
                return
            if not (self._placed or config.publish_tf_while_lost):
                return
            self._own_stamps_ns.appendleft(topics.transform_stamp_ns(sample, config))
        self._publish("/tf", topics.transform_payload(sample, map_from_odom, odom_frame, config))
