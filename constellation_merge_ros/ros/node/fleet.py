"""The fleet's one topic. Its messages stay bytes here, and the worker reads them."""

import time

from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy

from ...config import Config
from ...errors import ParameterError
from ...fleet.wire import TYPE, check_name
from ..interfaces import ros_type
from ..worker.backlog import Inbox

_QOS = QoSProfile(depth=500, reliability=ReliabilityPolicy.BEST_EFFORT)
"""The exchange asks again for what is lost, and a reliable publisher would wait for a robot that has left."""
_PACE_BYTES_PER_S = 2e7


def named(node: Node, config: Config) -> Config:
    """Return the parameters with the robot's name in the fleet filled in. Raises ParameterError."""
    if not config.fleet.enabled:
        return config
    check_name(name := config.fleet.name or node.get_namespace().strip("/"))
    return config.updated({"fleet.name": name})


class FleetTopic:
    """Raises ParameterError."""

    def __init__(self, node: Node, topic: str, inbox: Inbox) -> None:
        try:
            node.resolve_topic_name(topic)
        except (RuntimeError, ValueError) as error:
            raise ParameterError(f"fleet.topic is {topic!r}, which is no topic name") from error
        self._node, self._publisher = node, node.create_publisher(ros_type(TYPE), topic, _QOS)
        self._subscription = node.create_subscription(ros_type(TYPE), topic, inbox.put, _QOS, raw=True)

    def send(self, payloads: list[bytes]) -> None:
        """Publish messages, with pauses that keep a burst from overwriting the middleware's buffers."""
        for payload in payloads:
            self._publisher.publish(payload)
            time.sleep(len(payload) / _PACE_BYTES_PER_S)

    def close(self) -> None:
        """Withdraw from the topic."""
        self._node.destroy_subscription(self._subscription)
        self._node.destroy_publisher(self._publisher)
