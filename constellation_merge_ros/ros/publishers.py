"""The node's output topics."""

import time

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile

from ..outputs import topics
from .interfaces import ros_type
from .protocol import Viewers

_PACE_BYTES_PER_S = 5e7
_DEPTHS = {"~/markers": 20, "~/pose": 100, "/tf": 100}


class Publishers:
    """Sends messages that are serialised already. Any thread may publish."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._viewer_ids: set[bytes] = set()
        self._viewer_count = self._arrivals = 0
        self._handles = {}
        for topic, type_name in (topics.LATCHED | topics.STREAMED).items():
            durability = DurabilityPolicy.TRANSIENT_LOCAL if topic in topics.LATCHED else DurabilityPolicy.VOLATILE
            qos = QoSProfile(depth=_DEPTHS.get(topic, 1), durability=durability)
            self._handles[topic] = node.create_publisher(ros_type(type_name), topic, qos)

    def publish(self, topic: str, payload: bytes) -> None:
        """Send one message."""
        self._handles[topic].publish(payload)

    def publish_map(self, payloads: dict[str, bytes]) -> None:
        """Largest first, with pauses: Fast DDS's shared memory holds 512 kB, and overwrites what is still unread."""
        for topic, payload in sorted(payloads.items(), key=lambda entry: -len(entry[1])):
            self.publish(topic, payload)
            time.sleep(len(payload) / _PACE_BYTES_PER_S)

    def viewers(self) -> Viewers:
        """The graph tells one viewer from the next, but may list one before it is connected: so both are watched."""
        markers = self._handles["~/markers"]
        ids = {bytes(viewer.endpoint_gid) for viewer in self._node.get_subscriptions_info_by_topic(markers.topic_name)}
        count = markers.get_subscription_count()
        self._arrivals += bool(ids - self._viewer_ids) or count > self._viewer_count
        self._viewer_ids, self._viewer_count = ids, count
        return Viewers(count > 0, self._arrivals)

    def close(self) -> None:
        """Withdraw the topics."""
        for handle in self._handles.values():
            self._node.destroy_publisher(handle)
