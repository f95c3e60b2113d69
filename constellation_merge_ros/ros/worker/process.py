"""The node's end of the worker process."""

import contextlib
import os
import socket
import subprocess
import sys
import time

from . import channel
from .patience import Patience
from .protocol import Batch, Reply, Start

_LAST_WORDS_S = 2.0
_TICK_S = 0.1
_LONGEST_TICK_S = 1.0
"""A longer wait means that the node stood still too, as in a paused container, and is not held against the worker."""
_PROGRAM = (
    f"import sys; sys.path[:] = sys.argv[3:]; from {__package__}.lifeline import end_with; end_with(int(sys.argv[2])); "
    f"from {__package__}.server import serve; serve(int(sys.argv[1]))"
)


class WorkerLost(Exception):
    """The worker process has ended. The text says how, and follows the words "the worker"."""


class WorkerHung(WorkerLost):
    """It was killed because it did not answer in time."""


class WorkerProcess:
    """One life of the worker. It ends at the latest with the thread that made it."""

    def __init__(self, patience: Patience) -> None:
        self._patience = patience
        self._killed = False
        self._waited_s = self._looked_at = 0.0
        self._socket, theirs = socket.socketpair()
        self._socket.settimeout(_TICK_S)
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-c", _PROGRAM, str(theirs.fileno()), str(os.getpid()), *sys.path],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env={"OMP_NUM_THREADS": "1"} | dict(os.environ),
                start_new_session=True,
            )
        self.pid = self._process.pid

    def exchange(self, batch: Batch, start: Start | None = None) -> Reply:
        """Wait for the worker to do the batch. Its first needs a `start`. Raises WorkerLost."""
        self._waited_s, self._looked_at = 0.0, time.monotonic()
        try:
            if start:
                channel.send(self._socket, start, self._waiting)
            channel.send(self._socket, batch, self._waiting)
            reply = channel.receive(self._socket, self._waiting)
        except (EOFError, OSError) as error:
            self._wait_for_end()
            self.close()
            raise WorkerLost(f"ended (status {self._process.returncode})") from error
        self._patience.finished(self._waited_s)
        return reply

    def kill(self) -> None:
        """End the process. Another thread may call this, to cut `exchange` short."""
        self._killed = True
        self._process.kill()
        self._wait_for_end()

    def close(self) -> None:
        """End the process and hang up."""
        self.kill()
        self._socket.close()

    def _waiting(self) -> None:
        now, limit_s = time.monotonic(), self._patience.limit_s
        self._waited_s += min(now - self._looked_at, _LONGEST_TICK_S)
        self._looked_at = now
        if self._killed:
            raise EOFError
        if self._waited_s > limit_s:
            self._patience.ran_out(limit_s)
            self.close()
            raise WorkerHung(f"hung (no answer in {round(limit_s, 1):g} s; if it was only slow, raise worker_timeout)")

    def _wait_for_end(self) -> None:
        """Not for ever: even a killed process stays while it waits for a disk that does not answer."""
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(_LAST_WORDS_S)
