"""The bond by which Nav2's lifecycle manager knows that the node is alive."""

import uuid

from rclpy.clock import Clock, ClockType
from rclpy.node import Node

from ...inputs.messages.typestore import DEFINITIONS
from ..interfaces import ensure_package, ros_type

_TIMEOUT_S = 4.0


class Bond:
    """Beats while the node is active. The manager makes a new bond at each activation. Raises SetupError."""

    def __init__(self, node: Node, period_s: float) -> None:
        ensure_package("bond", DEFINITIONS / "bond")
        self._node, self._period_s, self._instance = node, period_s, ""
        self._publisher = node.create_publisher(ros_type("bond/msg/Status"), "bond", 5)
        self._timer = node.create_timer(
            period_s, lambda: self._beat(True), clock=Clock(clock_type=ClockType.STEADY_TIME)
        )
        self._timer.cancel()

    def form(self) -> None:
        """Begin to beat."""
        self._instance = str(uuid.uuid4())
        self._timer.reset()
        self._beat(True)

    def end(self) -> None:
        """Tell the manager that the bond is over."""
        if self._instance:
            self._timer.cancel()
            self._beat(False)
            self._instance = ""

    def close(self) -> None:
        """Withdraw the topic."""
        self._node.destroy_timer(self._timer)
        self._node.destroy_publisher(self._publisher)

    def _beat(self, active: bool) -> None:
        status = self._publisher.msg_type(id=self._node.get_name(), instance_id=self._instance, active=active)
        status.header.stamp = self._node.get_clock().now().to_msg()
        status.heartbeat_timeout, status.heartbeat_period = _TIMEOUT_S, self._period_s
        self._publisher.publish(status)
