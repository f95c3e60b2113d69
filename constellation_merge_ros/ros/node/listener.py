"""The node's input topics, fed through the intake to the worker."""

import math
import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
from rclpy.node import Node
from rosbags.serde import SerdeError

from ...arrays.geometry import inverse
from ...config import Config
from ...errors import ParameterError, UserError
from ...inputs.messages import typestore as types
from ...inputs.messages.detectors import may_carry_boxes
from ...inputs.messages.intake import Intake, Records
from ...records import Break, Odometry, Scan
from ..worker.backlog import Backlog
from ..worker.protocol import Pause
from .broadcaster import Broadcaster
from .detector_subscription import DetectorSubscription
from .hints import hint_from
from .subscription import LATCHED, RELIABLE, Subscription, drain_in_batches, keep_draining

MAX_MESSAGE_BYTES = 4 << 20
_MIN_PAUSE_S = 0.5
_INITIAL_POSE = "geometry_msgs/msg/PoseWithCovarianceStamped"


class Listener:
    """Subscribes while the node is active."""

    def __init__(self, node: Node, config: Config, backlog: Backlog, broadcaster: Broadcaster) -> None:
        self.intake = Intake(config, partial(_warn, node))
        self.subscriptions: dict[Subscription, Callable[[Any], Records]] = {}
        self.moved = -math.inf
        """When the last usable odometry came, on the steady clock."""
        self._node, self._config, self._backlog, self._broadcaster = node, config, backlog, broadcaster
        self._broadcast: Odometry | None = None
        self._queued: Odometry | None = None
        """The sample that the engine applies a hint to: the last that was queued, or else the first."""
        self._queued_breaks = 0
        self._heard: float | None = None
        self._main_camera: Any = None
        """The last message on camera_info, which also serves boxes that come on `detections`."""

    def open(self) -> None:
        """Subscribe to everything."""
        intake, (topics_3d, cameras) = self.intake, sensor_topics(self._node, self._config)
        self._subscribe("/tf_static", types.TRANSFORMS, partial(intake.transforms, static=True), LATCHED)
        self._subscribe("/tf", types.TRANSFORMS, self._transforms)
        self._subscribe("label_info", types.LABEL_INFO, intake.label_info, RELIABLE)
        self._subscribe("initialpose", _INITIAL_POSE, self._initial_pose)
        for topic, info_topic in cameras:
            name, info_name = map(self._node.resolve_topic_name, (topic, info_topic))
            take = partial(self._camera_info, name, info_name == self._node.resolve_topic_name("camera_info"))
            self._subscribe(info_topic, types.CAMERA_INFO, take, RELIABLE)
            self._subscribe_detector(topic, types.DETECTIONS_2D)
        for topic in topics_3d:
            self._subscribe_detector(topic, types.DETECTIONS_3D)
        if self._config.odometry.source != "tf":
            self._subscribe("odom", types.ODOMETRY, intake.odometry)

    def close(self) -> None:
        """Unsubscribe, and pass on what was held back."""
        while self.subscriptions:
            self.subscriptions.popitem()[0].close()
        self.flush()

    def tick(self) -> None:
        """Follow the publishers, and notice a pause in the odometry."""
        self._broadcaster.look_for_subscribers()
        self._drain(self.subscriptions)
        for subscription in self.subscriptions:
            subscription.follow()
            for type_name, advice in subscription.missing.items():
                self.intake.notice(f"missing {type_name}", advice)
        if self._heard and time.monotonic() - self._heard > max(self._config.detections.max_delay, _MIN_PAUSE_S):
            self.flush()

    def flush(self) -> None:
        """Stop waiting for late messages."""
        self._pass_on(self.intake.flush())
        self._backlog.put(Pause())
        self._heard = None

    def odometry_name(self) -> str:
        """Where odometry is expected."""
        topic, tf = (self._node.resolve_topic_name(name) for name in ("odom", "/tf"))
        return {"topic": topic, "tf": tf}.get(self._config.odometry.source, f"{topic} or {tf}")

    def _subscribe(self, topic: str, type_name: str, take: Callable[[Any], Records], state: Any = None) -> None:
        self.subscriptions[Subscription(self._node, topic, type_name, self._wake, state)] = take

    def _subscribe_detector(self, topic: str, usual_type: str) -> None:
        subscription = DetectorSubscription(self._node, topic, usual_type, self._wake)
        is_main = subscription.name == self._node.resolve_topic_name("detections")
        self.subscriptions[subscription] = partial(self._detections, subscription, is_main)

    def _wake(self) -> None:
        if self._broadcaster.look_for_subscribers():
            keep_draining(self._node, self.subscriptions, self._drain)
        else:
            drain_in_batches(self.subscriptions, self._drain)

    def _drain(self, subscriptions: Iterable[Subscription]) -> None:
        """Take all that waits, in order of arrival. The executor takes turns, which would leave a fast topic behind."""
        waiting = [(*message, subscription) for subscription in subscriptions for message in subscription.drain()]
        for _, payload, subscription in sorted(waiting, key=lambda entry: entry[0]):
            self._receive(subscription, payload)

    def _receive(self, subscription: Subscription, payload: bytes) -> None:
        """Messages are decoded here: it is quicker than in rclpy, and a huge one can be refused unread."""
        topic, type_name = subscription.name, subscription.carried
        if len(payload) > MAX_MESSAGE_BYTES:
            advice = f"A message on {topic} has {len(payload)} bytes, and the limit is {MAX_MESSAGE_BYTES}; send less."
            self.intake.drop("message_too_large", 1, advice)
            return
        try:
            message = subscription.decode(payload)
        except (SerdeError, AssertionError, ValueError):
            advice = f"A message on {topic} does not have the layout of {type_name}; check its publisher's version."
            self.intake.drop("message_unreadable", 1, advice)
            return
        self._pass_on(self.subscriptions[subscription](message))

    def _camera_info(self, boxes_topic: str, is_main: bool, message: Any) -> Records:
        if is_main:
            self._main_camera = message
        return self.intake.camera_info(boxes_topic, message)

    def _detections(self, subscription: Subscription, is_main: bool, message: Any) -> Records:
        records: Records = []
        if is_main and self._main_camera is not None and may_carry_boxes(subscription.carried):
            records += self.intake.camera_info(subscription.name, self._main_camera)
        return records + self.intake.detections(subscription.name, subscription.carried, message)

    def _transforms(self, message: Any) -> Records:
        message.transforms = [one for one in message.transforms if not self._broadcaster.is_own(one)]
        return self.intake.transforms(message, static=False) if message.transforms else []

    def _initial_pose(self, message: Any) -> Records:
        if self.intake.breaks != self._queued_breaks:  # A hint cannot be moved back across a break.
            self._pass_on(self.intake.flush())
        latest, base_from_queued = self.intake.latest, np.eye(4)
        if latest is not None and self._queued is not None:
            base_from_queued = inverse(latest.odom_from_base) @ self._queued.odom_from_base
        try:
            self._backlog.put(hint_from(message, self._config.map_frame, base_from_queued))
        except UserError as error:
            self.intake.drop("initialpose_invalid", 1, str(error))
        return []

    def _pass_on(self, records: Records) -> None:
        latest = self.intake.latest
        if latest is not None and latest is not self._broadcast:
            self._broadcast, self._queued = latest, self._queued or latest
            self._heard = self.moved = time.monotonic()
            self._broadcaster.move(latest, self.intake.breaks, self.intake.odom_frame)
        for record in records:
            if isinstance(record, Odometry):
                self._queued = record
                self._queued_breaks += record.after is not Break.NONE
            if not self._backlog.put(record) and isinstance(record, Scan):
                advice = (
                    "Mapping cannot keep up, so detections are shed and odometry is kept; "
                    "lower the detector's rate, or raise minimum_travel_distance or merging.period."
                )
                self.intake.drop("overload", len(record.points), advice)
        if records:
            self._heard = self._heard or time.monotonic()


def sensor_topics(node: Node, config: Config) -> tuple[list[str], list[tuple[str, str]]]:
    """The 3D topics, and each camera's two topics, without repeats. Raises ParameterError."""
    cameras = [("detections_2d", "camera_info")]
    for entry in config.detections.extra_cameras:
        topic, _, info_topic = (part.strip() for part in entry.partition(":"))
        if not topic or not info_topic:
            raise ParameterError(f'detections.extra_cameras has {entry!r}; write "DETECTIONS_TOPIC:CAMERA_INFO_TOPIC"')
        cameras.append((topic, info_topic))
    topics_3d = {_resolved(node, topic): topic for topic in ("detections", *config.detections.extra_topics)}
    by_name = {_resolved(node, topic): (topic, info_topic) for topic, info_topic in cameras}
    names = [*topics_3d, *by_name, *{_resolved(node, info_topic) for _, info_topic in cameras}, _resolved(node, "odom")]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ParameterError(f"{repeated[0]} is named for two kinds of input; a topic has one type")
    return list(topics_3d.values()), list(by_name.values())


def _resolved(node: Node, topic: str) -> str:
    try:
        return node.resolve_topic_name(topic)
    except (RuntimeError, ValueError) as error:
        raise ParameterError(f"{topic!r} in detections.extra_topics or extra_cameras is no topic name") from error


def _warn(node: Node, text: str) -> None:
    node.get_logger().warning(text)
