"""The robot's pose, and at their own rate map to odom and the named landmarks' frames."""

import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np

from ...arrays.geometry import inverse
from ...backend.uncertainty import PoseUncertainty
from ...config import Config
from ...frames.easing import Easing
from ...outputs import topics
from ...outputs.messages import landmark_frames
from ...records import Floats, Odometry
from ...views import Landmarks

_RIVAL_MEMORY_S = 5.0


class Broadcaster:
    """Publishes from a thread of its own, on the steady clock: neither a slow callback nor /clock can hold TF up."""

    def __init__(
        self, config: Config, publish: Callable[[str, bytes], None], is_heard: Callable[[str], bool] = lambda _: True
    ) -> None:
        self.config = config
        self._publish, self._is_heard = publish, is_heard
        self._poses_heard = True
        self._lock = threading.Lock()
        self._map_from_odom: Floats = np.eye(4)
        self._uncertainty = PoseUncertainty()
        self._placed = False
        self._easing = Easing()
        self._eased: Floats = np.eye(4)
        """What is published of that correction so far."""
        self._frames: dict[str, Any] = {}
        self._names: set[str] = set()
        """The named landmarks' transforms, and every name that there has been."""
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
                map_from_base = self._eased @ self._sample.odom_from_base
                self._map_from_odom = map_from_base @ inverse(sample.odom_from_base)
                self._uncertainty = PoseUncertainty()
                self._easing.forget()
            self._sample, self._breaks, self._odom_frame = sample, breaks, odom_frame
            self._eased = map_from_odom = self._easing.eased(self._map_from_odom, sample, self.config)
            uncertainty, lag = self._uncertainty, self._easing.lag
        if self._poses_heard:
            for topic, payload in topics.pose_payloads(sample, map_from_odom, uncertainty, self.config, lag).items():
                self._publish(topic, payload)

    def look_for_subscribers(self) -> bool:
        """Say whether the poses have a subscriber. Until the next call, they are published only if so."""
        self._poses_heard = any(map(self._is_heard, topics.POSES))
        return self._poses_heard

    def correct(self, map_from_odom: Floats, uncertainty: PoseUncertainty, breaks: int, placed: bool) -> None:
        """Take the engine's correction, unless it is for an odometry frame that has jumped since.

        One that is not `placed` is a guess, which publish_tf_while_lost may withhold.
        """
        with self._lock:
            if breaks == self._breaks:
                if not self._placed:
                    self._easing.forget()
                self._map_from_odom, self._uncertainty, self._placed = map_from_odom, uncertainty, placed
                self._eased = (
                    self._easing.eased(map_from_odom, self._sample, self.config) if self._sample else map_from_odom
                )
            else:
                self._placed &= placed

    def lose(self) -> None:
        """The correction in force is only a guess from now on."""
        with self._lock:
            self._uncertainty, self._placed = PoseUncertainty(), False

    def name_landmarks(self, landmarks: Landmarks) -> None:
        """Publish these landmarks' names as frames from now on."""
        frames = landmark_frames(landmarks)
        with self._lock:
            self._frames, self._names = frames, self._names | frames.keys()

    def robot(self) -> tuple[Odometry, Floats] | None:
        """The latest odometry and the robot's pose in the map, unless that is a guess."""
        with self._lock:
            return (self._sample, self._eased @ self._sample.odom_from_base) if self._sample and self._placed else None

    def is_own(self, transform: Any) -> bool:
        """Whether a received transform is one that this node publishes. Notes if another node sends map to odom too."""
        parent, child = transform.header.frame_id.lstrip("/"), transform.child_frame_id.lstrip("/")
        if parent != self.config.map_frame.lstrip("/") or child != self._odom_frame:
            return parent == self.config.map_frame.lstrip("/") and child in self._names
        with self._lock:
            if transform.header.stamp.sec * 10**9 + transform.header.stamp.nanosec in self._own_stamps_ns:
                return True
            self._rival_seen = time.monotonic()
        return self.config.owns_map_frame

    def problems(self) -> list[str]:
        """What is wrong now."""
        if failure := self._failure:
            return [f"map to odom cannot be published: {failure}"]
        if not self.config.owns_map_frame or time.monotonic() - self._rival_seen > _RIVAL_MEMORY_S:
            return []
        frames = f"{self.config.map_frame} to {self._odom_frame}"
        cure = "set follow_map_frame: true here or publish_tf: false there"
        return [f"another node publishes {frames} too; {cure}, or launch a ZED's wrapper with publish_map_tf:=false"]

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
            sample, map_from_odom, odom_frame, frames = self._sample, self._eased, self._odom_frame, self._frames
            if sample is None:
                return
            sends = config.owns_map_frame and odom_frame != config.map_frame
            if sends := sends and (self._placed or config.publish_tf_while_lost):
                self._own_stamps_ns.appendleft(topics.transform_stamp_ns(sample, config))
        if sends:
            self._publish("/tf", topics.transform_payload(sample, map_from_odom, odom_frame, config))
        if frames:
            self._publish("/tf", topics.frames_payload(frames, sample, config))
