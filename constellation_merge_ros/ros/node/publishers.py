"""The node's output topics."""

import time

from rclpy.context import Context
from rclpy.node import Node
from rclpy.parameter import Parameter
from rclpy.qos import DurabilityPolicy, QoSProfile

from ...outputs import topics
from ..interfaces import ros_type
from ..worker.protocol import Viewers

_PACE_BYTES_PER_S = 5e7
_DEPTHS = {"~/markers": 20, "~/pose": 100, "~/pose_with_covariance": 100, "/tf": 100} | dict.fromkeys(
    topics.IDENTIFIED.values(), 100
)


class Publishers:
    """Sends messages that are serialised already. Any thread may publish."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self._viewer_ids: set[bytes] = set()
        self._viewer_count = self._arrivals = 0
        self._handles = {}
        self._tf_node = _tf_node(node)
        for topic, type_name in (topics.LATCHED | topics.STREAMED | topics.LIVE_ONLY).items():
            durability = DurabilityPolicy.TRANSIENT_LOCAL if topic in topics.LATCHED else DurabilityPolicy.VOLATILE
            qos = QoSProfile(depth=_DEPTHS.get(topic, 1), durability=durability)
            if topic == "/tf":
                self._handles[topic] = self._tf_node.create_publisher(
                    ros_type(type_name), node.resolve_topic_name(topic), qos
                )
            else:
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
        return Viewers(count > 0, self._arrivals, any(map(self.is_heard, topics.IDENTIFIED.values())))

    def is_heard(self, topic: str) -> bool:
        """Whether a topic has a subscriber."""
        return bool(self._handles[topic].get_subscription_count())

    def close(self) -> None:
        """Withdraw the topics."""
        for handle in self._handles.values():
            self._node.destroy_publisher(handle)
        self._tf_node.destroy_node()
        self._tf_node.context.try_shutdown()


def _tf_node(node: Node) -> Node:
    """A DDS participant of its own, with its own buffers, so that a large map message cannot overwrite a transform."""
    context = Context()
    context.init(args=[], initialize_logging=False, domain_id=node.context.get_domain_id())
    return Node(
        f"{node.get_name()}_tf",
        namespace=node.get_namespace(),
        context=context,
        enable_rosout=False,
        start_parameter_services=False,
        parameter_overrides=[Parameter("start_type_description_service", value=False)],
    )
