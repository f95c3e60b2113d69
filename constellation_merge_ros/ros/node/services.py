"""The operator's services. Each waits for the worker without holding up the node."""

from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from functools import partial
from typing import Any, Literal

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from rclpy.task import Future as RosFuture

from ...errors import EditError, UserError
from ...outputs.message_types import PACKAGE
from ..interfaces import ros_type
from ..worker.protocol import Request
from .landmark_services import answer_query, change_from
from .wiring import Wiring

Handler = Callable[[Wiring, Any, Any], Awaitable[str]]
"""Takes the request and the response, and returns what to say on success. Raises UserError."""


class Services:
    """They exist as long as the node. While it is unconfigured they refuse."""

    def __init__(self, node: Node) -> None:
        self._node, self._group = node, ReentrantCallbackGroup()
        self.wiring: Wiring | None = None
        """What carries requests out."""
        self.unanswered = 0
        decide, file = f"{PACKAGE}/srv/DecideMerge", f"{PACKAGE}/srv/MapFile"
        self._offer("~/accept_merge", decide, partial(self._decide, "accept", "accepted"))
        self._offer("~/reject_merge", decide, partial(self._decide, "reject", "rejected"))
        self._offer("~/undo_merge", decide, partial(self._decide, "undo", "undone"))
        self._offer("~/reset", "std_srvs/srv/Trigger", self._reset)
        self._offer("~/relocalize", "std_srvs/srv/Trigger", self._relocalize)
        self._offer("~/save_map", file, self._save)
        self._offer("~/load_map", file, self._load)
        self._offer("~/edit_landmark", f"{PACKAGE}/srv/EditLandmark", self._edit)
        self._offer("~/find_landmarks", f"{PACKAGE}/srv/FindLandmarks", self._find, logged=False)

    def _offer(self, name: str, type_name: str, handle: Handler, logged: bool = True) -> None:
        async def answer(request: Any, response: Any) -> Any:
            self.unanswered += 1
            try:
                if self.wiring is None:
                    raise UserError("the node is not configured; send it the configure transition first")
                response.success, response.message = True, await handle(self.wiring, request, response)
            except UserError as error:
                response.success, response.message = False, str(error)
            finally:
                self.unanswered -= 1
            if logged:
                self._node.get_logger().info(f"{name[2:]}: {response.message}")
            return response

        self._node.create_service(ros_type(type_name), name, answer, callback_group=self._group)

    async def _done(self, pending: Future[str]) -> None:
        """Wait for the worker. Raises UserError if it refuses."""
        executor = self._node.executor
        future = RosFuture(executor=executor)

        def finish(done: Future[str]) -> None:
            future.set_result(done.result())
            executor.wake()

        pending.add_done_callback(finish)
        if refusal := await future:
            raise UserError(refusal)

    async def _decide(
        self, action: Literal["accept", "reject", "undo"], outcome: str, wiring: Wiring, request: Any, _: Any
    ) -> str:
        await self._done(wiring.supervisor.ask(Request(action, hypothesis_id=request.id)))
        return f"hypothesis {request.id} is {outcome}"

    async def _reset(self, wiring: Wiring, request: Any, _: Any) -> str:
        await self._done(wiring.files.reset())
        return "the map is empty"

    async def _relocalize(self, wiring: Wiring, request: Any, _: Any) -> str:
        await self._done(wiring.supervisor.ask(Request("relocalize")))
        return "the pose is forgotten; status tells when the robot is found"

    async def _save(self, wiring: Wiring, request: Any, _: Any) -> str:
        path, pending = wiring.files.save(request.path)
        await self._done(pending)
        return f"saved {path}"

    async def _load(self, wiring: Wiring, request: Any, _: Any) -> str:
        path, pending = wiring.files.load(request.path)
        await self._done(pending)
        return f"loaded {path}"

    async def _edit(self, wiring: Wiring, request: Any, response: Any) -> str:
        response.id = -1
        change = change_from(request)
        if change.name and wiring.listener.intake.has_frame(change.name):
            raise EditError(f"{change.name!r} is a frame of the robot's TF tree, so it cannot be a landmark's name")
        asked = Request("edit", change=change)
        await self._done(wiring.files.edit(asked))
        response.id = asked.outcome["id"]
        return f"{request.action}: done for landmark {response.id}"

    async def _find(self, wiring: Wiring, request: Any, response: Any) -> str:
        if not wiring.active or wiring.objects is None:
            raise UserError("the node is not active, or has not yet published its map")
        place = robot[1][:3, 3] if (robot := wiring.broadcaster.robot()) else None
        return answer_query(request, response, wiring.objects, place, wiring.files.config.map_frame)
