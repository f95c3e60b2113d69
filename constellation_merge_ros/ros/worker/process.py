"""The node's end of the worker process."""

import contextlib
import os
import subprocess
import sys
from multiprocessing import Pipe

from .protocol import Batch, Reply, Start

_LAST_WORDS_S = 2.0
_PROGRAM = f"import sys; sys.path[:] = sys.argv[2:]; from {__package__}.server import serve; serve(int(sys.argv[1]))"


class WorkerLost(Exception):
    """The worker process has ended."""


class WorkerProcess:
    """One life of the worker."""

    def __init__(self) -> None:
        self._connection, theirs = Pipe()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-c", _PROGRAM, str(theirs.fileno()), *sys.path],
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env={"OMP_NUM_THREADS": "1"} | dict(os.environ),
                start_new_session=True,
            )
        self.pid = self._process.pid

    def exchange(self, batch: Batch, start: Start | None = None) -> Reply:
        """Wait for the worker to do the batch. Its first needs a `start`. Raises WorkerLost."""
        try:
            if start:
                self._connection.send(start)
            self._connection.send(batch)
            return self._connection.recv()
        except (EOFError, OSError) as error:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(_LAST_WORDS_S)
            self.close()
            raise WorkerLost(f"status {self._process.returncode}") from error

    def kill(self) -> None:
        """End the process. Another thread may call this, to cut `exchange` short."""
        self._process.kill()
        self._process.wait()

    def close(self) -> None:
        """End the process and hang up."""
        self.kill()
        self._connection.close()
