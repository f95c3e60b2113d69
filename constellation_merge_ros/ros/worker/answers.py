"""The service calls that wait for the worker."""

import threading
from concurrent.futures import Future

from .protocol import Request

_MAX_REQUESTS = 16


class Answers:
    """Each request is answered once: with nothing, or with why it was refused. Thread safe."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._waiting: dict[int, tuple[Request, Future[str]]] = {}
        self._refusal, self._final = "", False

    def expect(self, request: Request) -> Future[str]:
        """Its answer, which is there at once if the request cannot be taken."""
        answer: Future[str] = Future()
        with self._lock:
            if self._refusal:
                answer.set_result(self._refusal)
            elif len(self._waiting) >= _MAX_REQUESTS:
                answer.set_result(f"{_MAX_REQUESTS} requests are waiting for the worker already; try again later")
            else:
                self._waiting[id(request)] = request, answer
        return answer

    def is_due(self, request: Request) -> bool:
        """False once it is answered. A request that was refused while it queued must not be carried out."""
        return id(request) in self._waiting

    def give(self, request: Request, refusal: str) -> None:
        """Answer it, unless that has been done."""
        with self._lock:
            entry = self._waiting.pop(id(request), None)
        if entry:
            entry[1].set_result(refusal)

    def refuse_all(self, refusal: str, final: bool = False) -> None:
        """Refuse those that wait, and new ones until `resume`, or for good."""
        with self._lock:
            if not self._final:
                self._refusal, self._final = refusal, final
            waiting, self._waiting = self._waiting, {}
        for _, answer in waiting.values():
            answer.set_result(refusal)

    def resume(self) -> None:
        """Take requests again."""
        with self._lock:
            if not self._final:
                self._refusal = ""
