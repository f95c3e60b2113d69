"""A subscription to detections, whose type follows its publishers."""

from collections.abc import Callable
from typing import Any

from rclpy.node import Node

from ...inputs.messages.detectors import DETECTORS
from ...inputs.messages.typestore import DETECTIONS_2D, DETECTIONS_3D
from ..interfaces.installed import installed_store
from .subscription import Subscription

_READABLE = {DETECTIONS_3D, DETECTIONS_2D, *DETECTORS}


class DetectorSubscription(Subscription):
    """Has `type_name` until the topic's publishers all have another, and keeps that while one of them does."""

    def __init__(self, node: Node, topic: str, type_name: str, wake: Callable[[], None]) -> None:
        self._failures: dict[str, str] = {}
        super().__init__(node, topic, type_name, wake)

    def decode(self, payload: bytes) -> Any:
        """A detector's own type is decoded as it is installed."""
        if self.carried in DETECTORS:
            return installed_store(self.carried).deserialize_cdr(payload, self.carried)
        return super().decode(payload)

    def _choose_type(self, published: set[str]) -> None:
        if self.carried not in published and (usable := sorted(filter(self._loads, published & _READABLE))):
            self.close()  # DDS allows a process one type for a topic
            self.carried = usable[0]
        self.missing = {name: advice for name, advice in self._failures.items() if name in published}
        self.other_types = published - {self.carried, *self.missing}

    def _loads(self, type_name: str) -> bool:
        if type_name in DETECTORS and type_name not in self._failures:
            try:
                installed_store(type_name)
            except (ImportError, AttributeError) as error:
                self._failures[type_name] = (
                    f"{self.name} carries {type_name}, and this node cannot load the package "
                    f"{DETECTORS[type_name].package} ({error}); "
                    "install it or source its workspace, then restart the node."
                )
        return type_name not in self._failures
