"""The thread that feeds the worker, and replaces it when it dies or hangs."""

import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress

from ...config import Config
from ...errors import SetupError
from ...records import Break, Odometry, Scan
from ...views import Localization
from .answers import Answers
from .backlog import Backlog, Inbox
from .checkpoints import Checkpoints, clear_dead_checkpoints
from .patience import Patience
from .process import WorkerHung, WorkerLost, WorkerProcess
from .protocol import Batch, Hint, Item, Reply, Request, Viewers

_IDLE_S = 0.1
_DEATHS_BEFORE_SUSPICION = 2
"""Work that was under way at this many deaths in a row is cut down to its odometry, parameters and hints."""
_LOSSES_BEFORE_REFUSING = 3
"""Once this many workers in a row are lost, nobody is kept waiting for the next."""


class Supervisor:
    """`report(reply, breaks)` is called in its thread; `breaks` counts the odometry breaks that the reply knows of.

    So is `doubt(state, reason)`, when the last reply ceases to hold: until the next, the state is no better than that.
    """

    def __init__(
        self,
        config: Config,
        report: Callable[[Reply, int], None],
        warn: Callable[[str], None],
        doubt: Callable[[Localization, str], None] = lambda state, reason: None,
    ) -> None:
        self._report, self._warn, self._doubt = report, warn, doubt
        for kept in clear_dead_checkpoints():
            self._say(f"a node that was killed had not saved its map; it is kept as {kept}, to load or to delete")
        self.backlog, self.inbox, self.checkpoints = Backlog(), Inbox(), Checkpoints(config)
        self.patience = Patience(config.worker_timeout)
        self.viewers: Viewers | None = None
        self.restarts = self.suspect_detections = 0
        self.recovering = ""
        """What became of the last worker, while a new one restores the map."""
        self.fault = ""
        """What is failing in this thread now."""
        self.mishap = "", 0.0
        """The last hang or fault that has passed, and when on the steady clock."""
        self.busy_since: float | None = None
        self._answers = Answers()
        self._breaks = self._deaths = self._losses = 0
        self._traced = ""
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="supervisor", daemon=True)
        self.worker = WorkerProcess(self.patience)

    def start(self) -> None:
        """Wait until the first worker is ready. Raises SetupError."""
        while True:
            try:
                self._report(self.worker.exchange(Batch([]), self.checkpoints.start), 0)
                break
            except WorkerHung as error:
                if self.patience.hangs >= _LOSSES_BEFORE_REFUSING:
                    raise SetupError(f"the worker process did not start: it {error}") from error
                self._say(f"the worker {error} as it started; trying a new one")
                self.worker, self.restarts = WorkerProcess(self.patience), self.restarts + 1
            except WorkerLost as error:
                raise SetupError(f"the worker process did not start: it {error}; its own message is above") from error
        self._thread.start()

    def is_running(self) -> bool:
        """False once a fault has stopped mapping for good."""
        return self._thread.is_alive()

    def ask(self, request: Request) -> Future[str]:
        """Queue a request behind the input so far. The result is empty, or says why it was refused."""
        answer = self._answers.expect(request)
        if not answer.done():
            self.backlog.put(request)
        return answer

    def close(self, keep_unsaved: bool = False) -> None:
        """End the worker, and refuse what is still waiting. A checkpoint that is newer than any save can be kept."""
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join(1.0)
        while self._thread.is_alive():
            self.worker.kill()
            self._thread.join(0.1)
        self.worker.close()
        self._answers.refuse_all("the node is shutting down", final=True)
        if kept := self.checkpoints.close(keep_unsaved or bool(self.fault)):
            self._say(f"the map was not saved; its last checkpoint is kept as {kept}, to load or to delete")

    def _run(self) -> None:
        try:
            while not self._closing.is_set():
                viewers = self.viewers
                items = self.backlog.take(_IDLE_S, prompt=bool(viewers and viewers.of_detections))
                self.busy_since = time.monotonic()
                if items and isinstance(items[0], Request):
                    self._serve(items[0])
                else:
                    self._feed(items)
                self.busy_since = None
        except BaseException as error:
            self.recovering, self.busy_since = "", None
            self.fault = f"mapping has stopped after a fault in the node ({error!r}); restart the node"
            try:
                self._doubt(Localization.UNCERTAIN, "Mapping has stopped after a fault, so nothing checks the pose.")
                self._trace(self.fault)
            finally:
                self._answers.refuse_all(self.fault, final=True)

    def _feed(self, items: list[Item]) -> None:
        viewers = self.viewers
        while not self._closing.is_set():
            try:
                reply = self.worker.exchange(self._batch(items, viewers, forced=False))
                self.checkpoints.note(items, reply)
            except Exception as error:
                self._recover(self._loss(error))
                if self._deaths >= _DEATHS_BEFORE_SUSPICION:
                    items, viewers = self._without_detections(items), None
                    self.checkpoints.postpone_checkpoint()
            else:
                self._done(items, reply)
                return

    def _serve(self, request: Request) -> None:
        """A request that changes the map is checkpointed before it is answered.

        It is repeated after a hang, since it may just need the longer time that the next worker gets. A search is
        repeated after a death too, or the next worker would go on with the pose that the operator has disowned.
        """
        changes = request.action != "save"
        while self._answers.is_due(request) and not self._closing.is_set():
            if request.action == "load":
                self._doubt(Localization.LOST, "A map is being loaded.")
            try:
                reply = self.worker.exchange(self._batch([request], self.viewers, forced=changes))
                saved = request.action in ("save", "load", "reset") and not reply.refusal
                self.checkpoints.note([request] if changes and not reply.refusal else [], reply, saved)
            except Exception as error:
                self._recover(loss := self._loss(error))
                repeated = isinstance(loss, WorkerHung) or request.action == "relocalize"
                if not repeated and not self._closing.is_set():
                    refusal = f"the worker {loss} and was replaced; the map is as it was before this call"
                    self._answers.give(request, refusal)
            else:
                self._done([], reply)
                request.outcome.update(reply.outcome)
                self._answers.give(request, reply.refusal)

    def _batch(self, items: list[Item], viewers: Viewers | None, forced: bool) -> Batch:
        spare = self.checkpoints.checkpoint_path(forced=True) if viewers else None
        return Batch(items, viewers, self.checkpoints.checkpoint_path(forced), spare, self.inbox.take())

    def _done(self, items: list[Item], reply: Reply) -> None:
        self._deaths = self._losses = 0
        self._answers.resume()
        self._breaks += sum(isinstance(item, Odometry) and item.after is not Break.NONE for item in items)
        try:
            self._report(reply, self._breaks)
            self.fault = ""
        except Exception as error:  # The worker and the checkpoints agree, so mapping can go on.
            self.fault = f"the worker's results could not be published ({error!r}); mapping goes on"
            self.mishap = self.fault, time.monotonic()
            self._trace(self.fault)

    def _loss(self, error: Exception) -> WorkerLost:
        """After a fault on this side nobody knows how far the worker has got, so it is replaced as well."""
        if isinstance(error, WorkerLost):
            return error
        self._trace(f"a fault in the node: {error!r}")
        self.worker.close()
        return WorkerLost(f"was ended after a fault in the node ({error!r})")

    def _recover(self, cause: WorkerLost) -> None:
        self._doubt(Localization.UNCERTAIN, "The worker is being replaced, so nothing checks the pose.")
        self._deaths += 1
        failed_replays = 0
        while True:
            self.recovering, self._losses = f"the worker {cause}", self._losses + 1
            if self._losses >= _LOSSES_BEFORE_REFUSING:
                self._answers.refuse_all(
                    f"{self._losses} workers in a row were lost, and the last {cause}; "
                    "this call was not carried out, and can be made again once one works"
                )
            if self._closing.wait(min(0.5 * (self._losses - 1), 10.0)):
                break
            self._say(f"{self.recovering}; restoring the map in a new one")
            self.restarts += 1
            replaying = False
            try:
                self._start_from_checkpoint()
                replaying = True
                self._replay(with_detections=failed_replays <= _DEATHS_BEFORE_SUSPICION)
            except Exception as error:
                cause, failed_replays = self._loss(error), failed_replays + replaying
            else:
                if isinstance(cause, WorkerHung):
                    self.mishap = f"{self.recovering}, and was replaced", time.monotonic()
                break
        self.recovering = ""

    def _start_from_checkpoint(self) -> None:
        start = self.checkpoints.restored_start()
        self.worker = WorkerProcess(self.patience)
        self.worker.exchange(Batch([]), start)

    def _replay(self, with_detections: bool) -> None:
        for items in self.checkpoints.batches():
            reply = self.worker.exchange(Batch(items if with_detections else self._without_detections(items)))
            if reply.refusal:
                self._say(f"a call that had succeeded could not be repeated in the new worker: {reply.refusal}")

    def _without_detections(self, items: list[Item]) -> list[Item]:
        self.suspect_detections += sum(len(item.points) for item in items if isinstance(item, Scan))
        return [item for item in items if isinstance(item, Odometry | Config | Hint | Request)]

    def _trace(self, fault: str) -> None:
        """Log the exception that is being handled, unless it is the same as the last."""
        if fault != self._traced:
            self._traced = fault
            self._say(f"{fault}\n{traceback.format_exc().rstrip()}")

    def _say(self, text: str) -> None:
        with suppress(Exception):  # A log that fails must not stop a recovery, which the diagnostics show too.
            self._warn(text)
