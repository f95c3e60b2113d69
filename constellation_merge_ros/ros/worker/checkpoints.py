"""What it takes to give a new worker the old one's state: a checkpoint, and the items since."""

import pickle
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from ...config import Config
from .protocol import Item, Reply, Start

CHECKPOINT_ITEMS = 3000
CHECKPOINT_BYTES = 16 << 20
MAX_BYTES = 256 << 20


def _new_directory() -> Path:
    return Path(tempfile.mkdtemp(prefix="constellation_merge_"))


class Checkpoints:
    """Items are kept as bytes, which the garbage collector need not walk while TF waits."""

    def __init__(self, config: Config) -> None:
        self.start = Start(config)
        self.failure = ""
        """Why the last checkpoint could not be written."""
        self._directory = _new_directory()
        self._held: BinaryIO | None = None
        """The checkpoint in force, kept open so that it outlives a cleaner of temporary files."""
        self._entries: list[bytes] = []
        self._bytes = self._untried_items = self._untried_bytes = self._checkpoints = 0
        self._config = config

    def restored_start(self) -> Start:
        """`start`, with its checkpoint written again if that was deleted. Raises OSError."""
        if self._held and self.start.checkpoint and not self.start.checkpoint.exists():
            path = self._next_path()
            self._held.seek(0)
            path.write_bytes(self._held.read())
            self.start, self._checkpoints = replace(self.start, checkpoint=path), self._checkpoints + 1
        return self.start

    def batches(self) -> Iterator[list[Item]]:
        """All that the worker has done since `start`."""
        return (pickle.loads(entry) for entry in self._entries)

    def checkpoint_path(self, forced: bool) -> Path | None:
        """Where the next batch should leave a checkpoint, if one is due. It never replaces the one in force."""
        due = forced or self._untried_items >= CHECKPOINT_ITEMS or self._untried_bytes >= CHECKPOINT_BYTES
        return self._next_path() if due else None

    def _next_path(self) -> Path:
        if not self._directory.is_dir():
            with suppress(OSError):  # the write then fails, and says why
                self._directory = _new_directory()
        return self._directory / f"{self._checkpoints}.cmap"

    def note(self, items: list[Item], reply: Reply) -> None:
        """The worker has done these items."""
        self._config = next((item for item in reversed(items) if isinstance(item, Config)), self._config)
        if reply.restart:
            if self.start.checkpoint:
                self.start.checkpoint.unlink(missing_ok=True)
            self._checkpoints += 1
            self._begin(reply.restart)
            self._hold(reply.restart.checkpoint)
        elif items:
            self._append(items)
        if reply.restart or reply.checkpoint_failure:
            self.failure = reply.checkpoint_failure
            self.postpone_checkpoint()

    def postpone_checkpoint(self) -> None:
        """The next is due a whole interval from now."""
        self._untried_items = self._untried_bytes = 0

    def close(self) -> None:
        """Remove the checkpoints."""
        self._hold(None)
        shutil.rmtree(self._directory, ignore_errors=True)

    def _hold(self, checkpoint: Path | None) -> None:
        if self._held:
            self._held.close()
        self._held = None
        if checkpoint:
            with suppress(OSError):
                self._held = checkpoint.open("rb")

    def _begin(self, start: Start) -> None:
        self.start, self._entries, self._bytes = start, [], 0

    def _append(self, items: list[Item]) -> None:
        if self._bytes > MAX_BYTES:  # checkpoints keep failing: a recovery would relocalise in the last good one
            self._begin(replace(self.start, config=self._config, resume=False, hint=None))
        self._entries.append(pickle.dumps(items))
        self._bytes += len(self._entries[-1])
        self._untried_bytes += len(self._entries[-1])
        self._untried_items += len(items)
