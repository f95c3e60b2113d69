"""The thread that feeds the worker, and replaces it when it dies."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future

from ...config import Config
from ...errors import SetupError
from ...records import Break, Odometry, Scan
from .backlog import Backlog
from .checkpoints import Checkpoints
from .process import WorkerLost, WorkerProcess
from .protocol import Batch, Item, Reply, Request, Viewers

_IDLE_S = 0.1
_MAX_REQUESTS = 16
_DEATHS_BEFORE_SUSPICION = 2
"""Work that was under way at this many deaths in a row is cut down to its odometry and parameters."""


class Supervisor:
    """`report(reply, breaks)` is called in its thread; `breaks` counts the odometry breaks that the reply knows of."""

    def __init__(self, config: Config, report: Callable[[Reply, int], None], warn: Callable[[str], None]) -> None:
        self.backlog, self.checkpoints = Backlog(), Checkpoints(config)
        self.viewers: Viewers | None = None
        self.restarts = self.suspect_detections = 0
        self.recovering = False
        self.busy_since: float | None = None
        self._report, self._warn = report, warn
        self._answers: dict[int, Future[str]] = {}
        self._breaks = self._deaths = 0
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="supervisor", daemon=True)
        self.worker = WorkerProcess()

    def start(self) -> None:
        """Wait until the first worker is ready. Raises SetupError."""
        try:
            self._report(self.worker.exchange(Batch([]), self.checkpoints.start), 0)
        except WorkerLost as error:
            raise SetupError(f"the worker process did not start ({error}); its own message is above") from error
        self._thread.start()

    def ask(self, request: Request) -> Future[str]:
        """Queue a request behind the input so far. The result is empty, or says why it was refused."""
        answer: Future[str] = Future()
        if len(self._answers) >= _MAX_REQUESTS:
            answer.set_result(f"{_MAX_REQUESTS} requests are waiting for the worker already; try again later")
        else:
            self._answers[id(request)] = answer
            self.backlog.put(request)
        return answer

    def close(self) -> None:
        """End the worker, and refuse what is still waiting."""
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join(1.0)
        while self._thread.is_alive():
            self.worker.kill()
            self._thread.join(0.1)
        self.worker.close()
        self.checkpoints.close()
        while self._answers:
            self._answers.popitem()[1].set_result("the node is shutting down")

    def _run(self) -> None:
        while not self._closing.is_set():
            items = self.backlog.take(_IDLE_S)
            self.busy_since = time.monotonic()
            if items and isinstance(items[0], Request):
                refusal = self._serve(items[0])
                self._answers.pop(id(items[0])).set_result(refusal)
            else:
                self._feed(items)
            self.busy_since = None

    def _feed(self, items: list[Item]) -> None:
        viewers = self.viewers
        while not self._closing.is_set():
            try:
                reply = self.worker.exchange(Batch(items, viewers, self.checkpoints.checkpoint_path(forced=False)))
            except WorkerLost as error:
                self._recover(error)
                if self._deaths >= _DEATHS_BEFORE_SUSPICION:
                    items, viewers = self._without_detections(items), None
                    self.checkpoints.postpone_checkpoint()
            else:
                self._done(items, reply)
                return

    def _serve(self, request: Request) -> str:
        """A request that changes the map is checkpointed before it is answered, and is never repeated."""
        changes = request.action != "save"
        try:
            reply = self.worker.exchange(
                Batch([request], self.viewers, self.checkpoints.checkpoint_path(forced=changes))
            )
        except WorkerLost as error:
            self._recover(error)
            return f"the worker ended ({error}) and was replaced; the map is as it was before this call"
        self._done([request] if changes and not reply.refusal else [], reply)
        return reply.refusal

    def _done(self, items: list[Item], reply: Reply) -> None:
        self._deaths = 0
        self._breaks += sum(isinstance(item, Odometry) and item.after is not Break.NONE for item in items)
        self.checkpoints.note(items, reply)
        self._report(reply, self._breaks)

    def _recover(self, cause: WorkerLost) -> None:
        self.recovering, failures = True, 0
        self._deaths += 1
        while not self._closing.wait(min(0.5 * (failures + self._deaths - 1), 10.0)):
            self._warn(f"the worker ended ({cause}); restoring the map in a new one")
            self.restarts += 1
            try:
                self._restore(with_detections=failures <= _DEATHS_BEFORE_SUSPICION)
                break
            except (WorkerLost, OSError) as error:
                cause, failures = WorkerLost(str(error)), failures + 1
        self.recovering = False

    def _restore(self, with_detections: bool) -> None:
        start = self.checkpoints.restored_start()
        self.worker = WorkerProcess()
        self.worker.exchange(Batch([]), start)
        for items in self.checkpoints.batches():
            self.worker.exchange(Batch(items if with_detections else self._without_detections(items)))

    def _without_detections(self, items: list[Item]) -> list[Item]:
        self.suspect_detections += sum(len(item.points) for item in items if isinstance(item, Scan))
        return [item for item in items if isinstance(item, Odometry | Config | Request)]
