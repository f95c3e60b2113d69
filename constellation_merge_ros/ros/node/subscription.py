"""A subscription whose QoS follows its publishers."""

import math
import time
from collections.abc import Callable, Collection, Iterable
from typing import Any

from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile, ReliabilityPolicy

from ...inputs.messages.cdr import read_directly
from ...outputs.message_types import store
from ..interfaces import ros_type
from .arrival import arrival_ns

try:
    from rclpy.event_handler import SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import SubscriptionEventCallbacks

_DEPTH = 1000
_TURN_NS, _LULL_NS = 40_000_000, 12_000_000
"""The executor gets a turn after the first time, or once no message has come for the second."""
_GATHER_S, _GATHERINGS = 0.04, 2
"""Input that nobody waits for is read this often, and the executor gets a turn after so many readings."""
RELIABLE = (ReliabilityPolicy.RELIABLE, DurabilityPolicy.VOLATILE)
LATCHED = (ReliabilityPolicy.RELIABLE, DurabilityPolicy.TRANSIENT_LOCAL)
_BEST_EFFORT = (ReliabilityPolicy.BEST_EFFORT, DurabilityPolicy.VOLATILE)


class Subscription:
    """Calls `wake` when it has messages for `drain`.

    A best-effort subscription hears every publisher but may lose messages, so this one is reliable until a
    best-effort publisher appears. A topic that holds `state` is also asked for what its publishers latched.
    """

    def __init__(
        self, node: Node, topic: str, type_name: str, wake: Callable[[], None], state: tuple | None = None
    ) -> None:
        self.name, self.type_name = node.resolve_topic_name(topic), type_name
        self.carried = type_name
        """The type that is subscribed to now."""
        self.count, self.heard = 0, -math.inf
        self.other_types: set[str] = set()
        self.missing: dict[str, str] = {}
        """What to say of each published type that could be read if its package were installed."""
        self._node, self._topic, self._wake, self._holds_state = node, topic, wake, state is not None
        self._taken: list[tuple[int, bytes]] = []
        self._handles: dict[tuple, Any] = {}
        self._first_policies = state or RELIABLE
        self.follow()

    def follow(self) -> None:
        """Look at the publishers, and subscribe anew if one of them cannot be heard."""
        publishers = self._node.get_publishers_info_by_topic(self.name)
        self._choose_type({publisher.topic_type for publisher in publishers})
        if not self._handles:
            self._subscribe(self._first_policies)
        for profile in (publisher.qos_profile for publisher in publishers if publisher.topic_type == self.carried):
            if profile.reliability == ReliabilityPolicy.BEST_EFFORT:
                self._subscribe(_BEST_EFFORT)
            elif self._holds_state:
                self._subscribe(LATCHED if profile.durability == DurabilityPolicy.TRANSIENT_LOCAL else RELIABLE)

    def drain(self) -> list[tuple[int, bytes]]:
        """The serialised messages that wait, each with the time at which it arrived."""
        taken, self._taken = self._taken, []
        began_ns, time_ns = time.time_ns(), 0
        for subscription in self._handles.values():
            with subscription.handle:
                while len(taken) <= _DEPTH and (one := subscription.handle.take_message(subscription.msg_type, True)):
                    time_ns = arrival_ns(one[1], began_ns, time_ns)
                    taken.append((time_ns, one[0]))
        if taken:
            self.count, self.heard = self.count + len(taken), time.monotonic()
        return taken

    def handles(self) -> list[Any]:
        """What a wait set takes."""
        return [subscription.handle for subscription in self._handles.values()]

    def decode(self, payload: bytes) -> Any:
        """The message, as the intake takes it. Raises SerdeError, AssertionError or ValueError."""
        message = read_directly(payload, self.carried)
        return store().deserialize_cdr(payload, self.carried) if message is None else message

    def close(self) -> None:
        """Stop listening."""
        while self._handles:
            self._node.destroy_subscription(self._handles.popitem()[1])

    def _choose_type(self, published: set[str]) -> None:
        self.other_types = published - {self.carried}

    def _subscribe(self, policies: tuple) -> None:
        if policies in self._handles:
            return
        if not self._holds_state:  # two subscriptions would bring a measurement twice
            self.close()
        self._handles[policies] = self._node.create_subscription(
            ros_type(self.carried),
            self._topic,
            self._take,
            QoSProfile(depth=_DEPTH, reliability=policies[0], durability=policies[1]),
            event_callbacks=SubscriptionEventCallbacks(use_default_callbacks=False),
            raw=True,
        )

    def _take(self, payload: bytes) -> None:
        self._taken.append((0, payload))
        self._wake()


Drain = Callable[[Iterable[Subscription]], None]


def drain_in_batches(subscriptions: Collection[Subscription], drain: Drain) -> None:
    """Call `drain` now, and again after short pauses while messages keep coming.

    Waking up costs more than a message of odometry, so this serves wherever no output follows each message.
    """
    drain(subscriptions)
    for _ in range(_GATHERINGS):
        heard = sum(subscription.count for subscription in subscriptions)
        time.sleep(_GATHER_S)
        drain(subscriptions)
        if sum(subscription.count for subscription in subscriptions) <= heard + 1:
            return


def keep_draining(node: Node, subscriptions: Collection[Subscription], drain: Drain) -> None:
    """Call `drain` with all subscriptions now, and with those that get a message in the next moment.

    A turn of rclpy's executor costs more than a message of odometry, since it gathers all of the node's services and
    timers anew. So at a high rate it gets a turn for several messages, and none of them is delayed.
    """
    drain(subscriptions)
    handles = [handle for subscription in subscriptions for handle in subscription.handles()]
    owners = {handle.pointer: subscription for subscription in subscriptions for handle in subscription.handles()}
    until_ns = time.monotonic_ns() + _TURN_NS
    waiting = rclpy_implementation.WaitSet(len(handles), 0, 0, 0, 0, 0, node.context.handle)
    try:
        while (left_ns := until_ns - time.monotonic_ns()) > 0:
            waiting.clear_entities()
            for handle in handles:
                waiting.add_subscription(handle)
            waiting.wait(min(left_ns, _LULL_NS))
            if not (ready := waiting.get_ready_entities("subscription")):
                return
            drain(dict.fromkeys(owners[pointer] for pointer in ready))
    finally:
        waiting.destroy_when_not_in_use()
