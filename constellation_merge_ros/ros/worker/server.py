"""The process that holds the engine. GTSAM keeps the GIL through a long update, so a thread would not do."""

import contextlib
import os
import signal
import socket
import time
from pathlib import Path

from ...config import Config
from ...engine import Engine
from ...errors import UserError
from ...outputs import topics
from ...outputs.markers import Markers
from ...records import Floats, Odometry, Scan
from . import channel
from .protocol import Batch, Hint, Item, Pause, Reply, Request, Start, Viewers

_MAP_SHARE, _PUBLISHING_SHARE = 0.03, 0.1
"""Of the time, at most: for the topics that repeat the whole map, and with the markers, which closures all move.
So a large map is published less often than publish_period."""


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

    def payloads(self, engine: Engine, revision: int, viewers: Viewers) -> dict[str, bytes]:
        """What is to be published now."""
        began, changed, arrived = time.monotonic(), revision != self._revision, viewers.arrivals != self._arrivals
        if not arrived and not (changed and began >= self._due):
            return {}
        worked, view = time.thread_time(), engine.view()
        payloads = topics.map_payloads(view, self._frame) if changed else {}
        on_map = time.thread_time() - worked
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
            self._engine = Engine.load(start.checkpoint, start.config, resume=start.resume)
        else:
            self._engine = Engine(start.config)
        self._publishing = Publishing(start.config)
        self._odom_from_base: Floats | None = None
        if start.hint:
            self._apply(start.hint)

    def reply(self, batch: Batch) -> Reply:
        """Apply the items, then save and publish as the batch asks."""
        refusals = [self._apply(item) for item in batch.items]
        reply = Reply(self._engine.progress(), refusal="".join(refusals), uncertainty=self._engine.uncertainty())
        if batch.checkpoint and not reply.refusal:
            self._checkpoint(batch.checkpoint, reply)
        if batch.viewers:
            reply.payloads = self._publishing.payloads(self._engine, reply.progress.revision, batch.viewers)
        reply.publishing_seconds = self._publishing.seconds
        return reply

    def _apply(self, item: Item) -> str:
        match item:
            case Odometry():
                self._engine.add(item)
                self._running, self._odom_from_base = True, item.odom_from_base
            case Scan():
                self._engine.add(item)
            case Pause():
                self._engine.update()
            case Config():
                self._engine.reconfigure(item)
                self._config = item
            case Hint():
                self._engine.hint(item.map_from_base, item.position_sigma, item.rotation_sigma)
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
                self._engine, self._running = Engine.load(request.path, self._config), False
            case "reset":
                self._engine, self._running = Engine(self._config), False
            case decision:
                getattr(self._engine, decision)(request.hypothesis_id)
        self._publishing.refresh()

    def _checkpoint(self, path: Path, reply: Reply) -> None:
        try:
            self._engine.save(path)
        except UserError as error:
            reply.checkpoint_failure = str(error)
            return
        hint, progress = None, reply.progress
        if self._config.localization_only and self._running and progress.localized and self._odom_from_base is not None:
            hint = Hint(progress.map_from_odom @ self._odom_from_base)
        reply.restart = Start(self._config, path, self._running, hint)


def serve(descriptor: int) -> None:
    """Answer the node until it hangs up."""
    for number in (signal.SIGINT, signal.SIGTERM):  # the node ends this process, after the last save
        signal.signal(number, signal.SIG_IGN)
    os.nice(5)  # on a busy machine the node, which publishes TF, goes first
    with socket.socket(fileno=descriptor) as node, contextlib.suppress(EOFError, ConnectionError):
        worker = Worker(channel.receive(node))
        while True:
            channel.send(node, worker.reply(channel.receive(node)))
