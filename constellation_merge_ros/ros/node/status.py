"""~/status: the engine's state, or a worse one while the engine cannot speak for the pose."""

import threading
from collections.abc import Callable
from contextlib import suppress

from ...outputs import topics
from ...views import Localization, Progress

_INACTIVE = "The node is not active, so nothing checks the pose."


class StatusTopic:
    """Publishes each change while the node is active. Thread safe."""

    def __init__(self, frame: str, publish: Callable[[str, bytes], None]) -> None:
        self.current = Localization.LOST, "The worker has not answered yet."
        self.stale = True
        """The engine's last word may no longer hold."""
        self._frame, self._publish = frame, publish
        self._lock = threading.RLock()
        self._published: tuple[Localization, str] | None = None
        self._active, self._stamp_ns = False, 0

    def start(self) -> None:
        """Begin to publish."""
        with self._lock:
            self._active = True
            self._send()

    def stop(self) -> None:
        """Fall silent. The last message stays latched, so it must not vouch for the pose."""
        with self._lock:
            self.doubt(Localization.UNCERTAIN, _INACTIVE)
            self._active = False

    def follow(self, progress: Progress) -> None:
        """Take the engine's word."""
        with self._lock:
            self.current, self.stale = (progress.state, progress.reason), False
            self._stamp_ns = progress.stamp_ns or self._stamp_ns
            self._send()

    def doubt(self, state: Localization, reason: str) -> None:
        """Be in this state until the engine's next word. A lost robot stays lost."""
        with self._lock:
            lost = self.current[0] is Localization.LOST
            self.current, self.stale = (Localization.LOST if lost else state, reason), True
            with suppress(Exception):  # It must not stop a recovery or the last save. The next word tries again.
                self._send()

    def _send(self) -> None:
        if self._active and self.current != self._published:
            self._publish(topics.STATUS, topics.status_payload(self._stamp_ns, *self.current, self._frame))
            self._published = self.current
