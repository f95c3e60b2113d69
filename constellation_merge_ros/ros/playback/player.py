"""Publish a bag, where `ros2 bag play` is not installed."""

import time
from collections.abc import Callable
from typing import Any

from rclpy.duration import Duration
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from tqdm import tqdm

from ...errors import BagError
from ...inputs.bags.reader import Bag
from ...inputs.messages.typestore import LABEL_INFO
from ...outputs import messages, topics
from ...outputs.message_types import kind, serialized
from ..interfaces import ros_type

_DEPTH = 1000
_CLOCK_PERIOD_S = 0.01
_FIRST_SUBSCRIBER_S = 10.0
_SETTLING_S = 1.0
"""The subscribers are taken to be all there once none has come for this long."""
_DELIVERY_S = 10.0


class Player:
    """Sends each message as it lies in the bag, with /clock. Raises BagError."""

    def __init__(self, node: Node, bag: Bag, rate: float, stopped: Callable[[], bool]) -> None:
        self._node, self._bag, self._rate, self._stopped = node, bag, rate, stopped
        self._publishers: dict[str, Any] = {}
        self._latched: set[str] = set()
        for topic, type_name in bag.topics.items():
            if topic != "/clock":
                self._advertise(topic, type_name)
        if not self._publishers:
            raise BagError("the bag has no topic of a type that is installed")
        self._clock = node.create_publisher(ros_type("rosgraph_msgs/msg/Clock"), "/clock", 1)
        self._clock_due = 0.0

    def play(self, loop: bool) -> None:
        """Wait for subscribers, publish, and wait until they have it all."""
        self._await_subscribers()
        played = self._lap(skipped=set())
        while played and loop and not self._stopped():
            self._lap(skipped=self._latched)
        for topic, publisher in self._publishers.items():
            if not self._stopped() and not publisher.wait_for_all_acked(Duration(seconds=_DELIVERY_S)):
                self._node.get_logger().warning(f"a subscriber has not confirmed the last messages on {topic}")

    def _advertise(self, topic: str, type_name: str) -> None:
        try:
            message_type = ros_type(type_name)
        except (ImportError, AttributeError):
            self._node.get_logger().warning(f"leaving out {topic}: its type {type_name} is not installed")
            return
        if topic.endswith("tf_static") or type_name == LABEL_INFO:
            self._latched.add(topic)
        durability = DurabilityPolicy.TRANSIENT_LOCAL if topic in self._latched else DurabilityPolicy.VOLATILE
        qos = QoSProfile(depth=_DEPTH, durability=durability)
        if topics.is_map(topic, type_name):  # a map, which RViz asks for as latched
            qos = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        self._publishers[topic] = self._node.create_publisher(message_type, topic, qos)

    def _await_subscribers(self) -> None:
        began = changed = time.monotonic()
        count = 0
        while not self._stopped():
            now, connected = time.monotonic(), sum(one.get_subscription_count() for one in self._publishers.values())
            if connected != count:
                changed, count = now, connected
            if count and now - changed > _SETTLING_S:
                return
            if now - began > _FIRST_SUBSCRIBER_S + (_SETTLING_S if count else 0.0):
                if not count:
                    self._node.get_logger().warning("nothing subscribes to the bag's topics; playing all the same")
                return
            time.sleep(0.05)

    def _lap(self, skipped: set[str]) -> bool:
        began, first_ns = time.monotonic(), None
        for topic, _, time_ns, payload in tqdm(self._bag.raw(), total=self._bag.count, unit="msg", disable=None):
            if first_ns is None:
                began, first_ns = time.monotonic(), time_ns
            self._run_clock(time_ns, began + (time_ns - first_ns) * 1e-9 / self._rate)
            if self._stopped():
                break
            if topic in self._publishers and topic not in skipped:
                self._publishers[topic].publish(bytes(payload))
        return first_ns is not None

    def _run_clock(self, until_ns: int, due: float) -> None:
        """Publish /clock until the next message is due."""
        while not self._stopped():
            now = time.monotonic()
            if now >= self._clock_due:
                clock_ns = until_ns - round(max(due - now, 0.0) * self._rate * 1e9)
                self._clock.publish(serialized(kind("rosgraph_msgs/Clock")(messages.time(clock_ns))))
                self._clock_due = now + _CLOCK_PERIOD_S
            if now >= due:
                return
            time.sleep(min(due, self._clock_due) - now)
