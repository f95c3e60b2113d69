"""The process that holds the engine. GTSAM keeps the GIL through a long update, so a thread would not do."""

import contextlib
import os
import signal
import socket
import time
from functools import partial
from pathlib import Path

from ...config import Config
from ...errors import UserError
from ...fleet.matches import FLEET_IDS
from ...fleet.member import Member
from ...records import Odometry, Scan
from ...views import Localization, MapView, Status
from . import channel
from .numbering import NumberedEngine, pairs_of
from .orders import Orders
from .protocol import Batch, Hint, Item, Pairs, Pause, Reply, Request, Start
from .publishing import Publishing


class Worker:
    """Carries batches out."""

    def __init__(self, start: Start) -> None:
        self._config, self._running = start.config, start.resume
        if start.checkpoint:
            self._engine = NumberedEngine.opened(start.checkpoint, start.config, start.resume)
        else:
            self._engine = NumberedEngine(start.config)
        self._engine.follow(start.ids)
        self._saved = start.saved
        self._member = self._new_member()
        self._inherited = start.ids
        self._secured: set[tuple[int, Pairs]] = set()
        """Proposals that the checkpoint is known to hold."""
        self._decided: Pairs = frozenset()
        self._publishing, self._outcome = Publishing(start.config), dict[str, int]()
        self._orders = Orders()
        if start.hint:
            self._apply(start.hint)
        if start.search:
            self._apply(Request("relocalize"))

    def _new_member(self) -> Member | None:
        """The fleet is in no checkpoint: to the others this is a robot that has restarted, and it catches up."""
        if not self._config.fleet.enabled:
            return None
        return Member(self._engine, self._config.fleet.name, time.time_ns(), self._saved, lambda text: None)

    def reply(self, batch: Batch) -> Reply:
        """Apply the items, then save and publish as the batch asks."""
        self._decided, self._outcome = frozenset(), {}
        self._engine.identified = [] if batch.viewers and batch.viewers.of_detections else None
        refusals = [self._apply(item) for item in batch.items]
        sent = self._member.talk(batch.heard, time.monotonic()) if self._member and batch.viewers else []
        reply = Reply(self._engine.progress(), refusal="".join(refusals), uncertainty=self._engine.uncertainty())
        state, has_odometry = reply.progress.state, self._orders.odom_from_base is not None
        reply.placed = state is Localization.LOCALIZED or (state is Localization.UNCERTAIN and has_odometry)
        reply.fleet, reply.to_fleet = self._member.status() if self._member else None, sent
        self._orders.note(state)
        if batch.checkpoint and not reply.refusal:
            self._checkpoint(batch.checkpoint, reply)
        if batch.viewers:
            secure = partial(self._secure, batch.spare, reply)
            self._publishing.fill(reply, self._engine, batch.viewers, secure)
        reply.publishing_seconds = self._publishing.seconds
        reply.ids, reply.decided, reply.outcome = self._engine.ids, self._decided, self._outcome
        return reply

    def _secure(self, spare: Path | None, reply: Reply, view: MapView) -> None:
        """See to it that the proposals about to be published outlive this worker, where a checkpoint can hold them."""
        own = [one for one in view.hypotheses if one.id < FLEET_IDS]
        self._engine.give_out(max((one.id for one in own), default=0))
        if spare is None or self._config.localization_only:
            return
        proposals = {(one.id, pairs_of(one)) for one in own if one.status is Status.PROPOSED}
        if not (proposals <= self._secured or reply.restart or reply.checkpoint_failure):
            self._checkpoint(spare, reply)
        if reply.restart:
            self._secured = proposals

    def _apply(self, item: Item) -> str:
        match item:
            case Odometry():
                self._engine.add(item)
                self._orders.moved(item.odom_from_base)
                self._running = True
            case Scan():
                self._engine.add(item)
            case Pause():
                self._engine.update()
            case Config():
                self._engine.reconfigure(item)
                self._config = item
                self._publishing.refresh()
            case Hint():
                self._engine.hint(item.map_from_base, item.position_sigma, item.rotation_sigma)
                self._orders.hinted(item)
            case Request():
                try:
                    self._serve(item)
                except UserError as error:
                    return str(error)
        return ""

    def _serve(self, request: Request) -> None:
        match request.action:
            case "save":
                self._engine.save(request.path)
                return
            case "load":
                self._replace(NumberedEngine.opened(request.path, self._config), request)
            case "reset":
                self._replace(NumberedEngine(self._config), request)
            case "edit":
                found = self._engine.change(request.change)
                self._outcome["id"] = found.id if found else -1 if request.change.id is None else request.change.id
            case "relocalize":
                self._engine.relocalize()
                self._orders.searching()
            case _:
                self._decided = self._engine.decide(request)
        self._publishing.refresh()

    def _replace(self, engine: NumberedEngine, request: Request) -> None:
        self._engine, self._running, self._secured, self._orders = engine, False, set(), Orders()
        self._saved = request.action == "load"
        self._member = self._new_member()
        if request.replayed:
            engine.follow(self._inherited)

    def _checkpoint(self, path: Path, reply: Reply) -> None:
        try:
            self._engine.save(path)
        except UserError as error:
            reply.checkpoint_failure = str(error)
            return
        reply.restart = self._orders.handed_on(
            Start(self._config, path, self._running, saved=self._saved), reply.progress
        )


def serve(descriptor: int) -> None:
    """Answer the node until it hangs up."""
    for number in (signal.SIGINT, signal.SIGTERM):  # the node ends this process, after the last save
        signal.signal(number, signal.SIG_IGN)
    os.nice(5)  # on a busy machine the node, which publishes TF, goes first
    with socket.socket(fileno=descriptor) as node, contextlib.suppress(EOFError, ConnectionError):
        worker = Worker(channel.receive(node))
        while True:
            channel.send(node, worker.reply(channel.receive(node)))
