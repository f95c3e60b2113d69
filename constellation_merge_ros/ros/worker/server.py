"""The process that holds the engine. GTSAM keeps the GIL through a long update, so a thread would not do."""

import contextlib
import os
import signal
import socket
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from ...config import Config
from ...engine import Engine
from ...errors import UserError
from ...outputs import topics
from ...outputs.markers import Markers
from ...records import Odometry, Scan
from ...views import Localization, MapView, Status
from . import channel
from .numbering import NumberedEngine, pairs_of
from .orders import Orders
from .protocol import Batch, Hint, Item, Pairs, Pause, Reply, Request, Start, Viewers

_MAP_SHARE, _PUBLISHING_SHARE = 0.03, 0.1
"""Of the time, at most: for the topics that repeat the whole map, and with the markers, which closures all move,
and the checkpoint that a new proposal needs. So a large map is published less often than publish_period."""


class Publishing:
    """Decides when the map is worth publishing, and serialises it."""

    def __init__(self, config: Config) -> None:
        self._frame, self._period = config.map_frame, config.publish_period
        self._markers = Markers(self._frame)
        self._revision: int | None = None
        self._arrivals = 0
        self._due = 0.0
        self.seconds = 0.0

    def refresh(self) -> None:
        """Publish at the next chance, whatever the revision."""
        self._revision, self._due = None, 0.0

    def payloads(
        self, engine: Engine, revision: int, viewers: Viewers, secure: Callable[[MapView], None]
    ) -> dict[str, bytes]:
        """What is to be published now. `secure` is shown it first, and its time counts as publishing."""
        began, changed, arrived = time.monotonic(), revision != self._revision, viewers.arrivals != self._arrivals
        if not arrived and not (changed and began >= self._due):
            return {}
        worked, view = time.thread_time(), engine.view()
        payloads = topics.map_payloads(view, self._frame) if changed else {}
        on_map = time.thread_time() - worked
        secure(view)
        if viewers.present:
            payloads |= topics.marker_payloads(self._markers, view, whole=arrived)
        else:
            self._markers = Markers(self._frame)
        self._revision, self._arrivals = revision, viewers.arrivals
        spent = time.monotonic() - began
        self._due = began + max(self._period, on_map / _MAP_SHARE, spent / _PUBLISHING_SHARE)
        self.seconds += spent
        return payloads


class Worker:
    """Carries batches out."""

    def __init__(self, start: Start) -> None:
        self._config, self._running = start.config, start.resume
        if start.checkpoint:
            self._engine = NumberedEngine.opened(start.checkpoint, start.config, start.resume)
        else:
            self._engine = NumberedEngine(start.config)
        self._engine.follow(start.ids)
        self._inherited = start.ids
        self._secured: set[tuple[int, Pairs]] = set()
        """Proposals that the checkpoint is known to hold."""
        self._decided: Pairs = frozenset()
        self._publishing = Publishing(start.config)
        self._orders = Orders()
        if start.hint:
            self._apply(start.hint)
        if start.search:
            self._apply(Request("relocalize"))

    def reply(self, batch: Batch) -> Reply:
        """Apply the items, then save and publish as the batch asks."""
        self._decided = frozenset()
        refusals = [self._apply(item) for item in batch.items]
        reply = Reply(self._engine.progress(), refusal="".join(refusals), uncertainty=self._engine.uncertainty())
        state, has_odometry = reply.progress.state, self._orders.odom_from_base is not None
        reply.placed = state is Localization.LOCALIZED or (state is Localization.UNCERTAIN and has_odometry)
        self._orders.note(state)
        if batch.checkpoint and not reply.refusal:
            self._checkpoint(batch.checkpoint, reply)
        if batch.viewers:
            secure = partial(self._secure, batch.spare, reply)
            reply.payloads = self._publishing.payloads(self._engine, reply.progress.revision, batch.viewers, secure)
        reply.publishing_seconds = self._publishing.seconds
        reply.ids, reply.decided = self._engine.ids, self._decided
        return reply

    def _secure(self, spare: Path | None, reply: Reply, view: MapView) -> None:
        """See to it that the proposals about to be published outlive this worker, where a checkpoint can hold them."""
        self._engine.give_out(max((one.id for one in view.hypotheses), default=0))
        if spare is None or self._config.localization_only:
            return
        proposals = {(one.id, pairs_of(one)) for one in view.hypotheses if one.status is Status.PROPOSED}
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
            case "relocalize":
                self._engine.relocalize()
                self._orders.searching()
            case _:
                self._decided = self._engine.decide(request)
        self._publishing.refresh()

    def _replace(self, engine: NumberedEngine, request: Request) -> None:
        self._engine, self._running, self._secured, self._orders = engine, False, set(), Orders()
        if request.replayed:
            engine.follow(self._inherited)

    def _checkpoint(self, path: Path, reply: Reply) -> None:
        try:
            self._engine.save(path)
        except UserError as error:
            reply.checkpoint_failure = str(error)
            return
        reply.restart = self._orders.handed_on(Start(self._config, path, self._running), reply.progress)


def serve(descriptor: int) -> None:
    """Answer the node until it hangs up."""
    for number in (signal.SIGINT, signal.SIGTERM):  # the node ends this process, after the last save
        signal.signal(number, signal.SIG_IGN)
    os.nice(5)  # on a busy machine the node, which publishes TF, goes first
    with socket.socket(fileno=descriptor) as node, contextlib.suppress(EOFError, ConnectionError):
        worker = Worker(channel.receive(node))
        while True:
            channel.send(node, worker.reply(channel.receive(node)))
