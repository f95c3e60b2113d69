"""The operator's services. Each waits for the worker without holding up the node."""

from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any, Literal

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from rclpy.task import Future as RosFuture

from ...errors import UserError
from ...outputs.message_types import PACKAGE
from ..interfaces import ros_type
from ..worker.protocol import Request
from ..worker.supervisor import Supervisor
from .map_files import MapFiles

Asked = tuple[str, Future[str]]
"""What to say on success, and the worker's refusal."""


class Services:
    """They exist as long as the node. While it is unconfigured they refuse."""

    def __init__(self, node: Node) -> None:
        self._node, self._group = node, ReentrantCallbackGroup()
        self._targets: tuple[Supervisor, MapFiles] | None = None
        self.unanswered = 0
        decide, file = f"{PACKAGE}/srv/DecideMerge", f"{PACKAGE}/srv/MapFile"
        self._offer("~/accept_merge", decide, partial(_decide, "accept", "accepted"))
        self._offer("~/reject_merge", decide, partial(_decide, "reject", "rejected"))
        self._offer("~/undo_merge", decide, partial(_decide, "undo", "undone"))
        self._offer("~/reset", "std_srvs/srv/Trigger", _reset)
        self._offer("~/relocalize", "std_srvs/srv/Trigger", _relocalize)
        self._offer("~/save_map", file, _save)
        self._offer("~/load_map", file, _load)

    def connect(self, targets: tuple[Supervisor, MapFiles] | None) -> None:
        """Say who carries requests out."""
        self._targets = targets

    def _offer(self, name: str, type_name: str, ask: Callable[[Supervisor, MapFiles, Any], Asked]) -> None:
        async def answer(request: Any, response: Any) -> Any:
            self.unanswered += 1
            try:
                if self._targets is None:
                    raise UserError("the node is not configured; send it the configure transition first")
                success, pending = ask(*self._targets, request)
                refusal = await self._awaitable(pending)
            except UserError as error:
                success, refusal = "", str(error)
            finally:
                self.unanswered -= 1
            response.success, response.message = not refusal, refusal or success
            self._node.get_logger().info(f"{name[2:]}: {response.message}")
            return response

        self._node.create_service(ros_type(type_name), name, answer, callback_group=self._group)

    def _awaitable(self, pending: Future[str]) -> RosFuture:
        executor = self._node.executor
        future = RosFuture(executor=executor)

        def finish(done: Future[str]) -> None:
            future.set_result(done.result())
            executor.wake()

        pending.add_done_callback(finish)
        return future


def _decide(
    action: Literal["accept", "reject", "undo"], outcome: str, supervisor: Supervisor, _: MapFiles, request: Any
) -> Asked:
    return f"hypothesis {request.id} is {outcome}", supervisor.ask(Request(action, hypothesis_id=request.id))


def _reset(_: Supervisor, files: MapFiles, request: Any) -> Asked:
    return "the map is empty", files.reset()


def _relocalize(supervisor: Supervisor, _: MapFiles, request: Any) -> Asked:
    return "the pose is forgotten; status tells when the robot is found", supervisor.ask(Request("relocalize"))


def _save(_: Supervisor, files: MapFiles, request: Any) -> Asked:
    path, pending = files.save(request.path)
    return f"saved {path}", pending


def _load(_: Supervisor, files: MapFiles, request: Any) -> Asked:
    path, pending = files.load(request.path)
    return f"loaded {path}", pending
