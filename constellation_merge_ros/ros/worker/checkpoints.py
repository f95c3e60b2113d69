"""What it takes to give a new worker the old one's state: a checkpoint, and the items since."""

import pickle
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from ...config import Config
from ...scratch import Scratch, clear_dead, keep
from .protocol import Ids, Item, Reply, Request, Start

CHECKPOINT_ITEMS = 3000
CHECKPOINT_BYTES = 16 << 20
MAX_BYTES = 256 << 20
_SCRATCH = "constellation_merge_"
_UNSAVED = ".unsaved"
"""Ends the stem of a checkpoint that holds mapping which is in no file of the user's."""


def clear_dead_checkpoints() -> list[Path]:
    """Remove the checkpoints of nodes that were killed. Returns the unsaved maps that were moved out of them."""
    kept: list[Path] = []

    def may_go(folder: Path) -> bool:
        if path := _keep_unsaved(folder):
            kept.append(path)
        return True

    clear_dead(None, _SCRATCH, may_go=may_go)
    return kept


def _keep_unsaved(folder: Path) -> Path | None:
    """Raises OSError."""
    newest = max(folder.glob(f"*{_UNSAVED}.cmap"), key=lambda path: path.stat().st_mtime_ns, default=None)
    return keep(newest, Path(tempfile.gettempdir()), "unsaved-map") if newest else None


def _marked(checkpoint: Path, unsaved: bool) -> Path:
    """Rename it to say whether it is unsaved, which needs no room on the disk."""
    try:
        return checkpoint.replace(checkpoint.with_stem(checkpoint.stem.removesuffix(_UNSAVED) + _UNSAVED * unsaved))
    except OSError:
        return checkpoint


def _for_replay(item: Item, reply: Reply) -> Item:
    return replace(item, replayed=True, pairs=reply.decided) if isinstance(item, Request) else item


class Checkpoints:
    """Items are kept as bytes, which the garbage collector need not walk while TF waits."""

    def __init__(self, config: Config) -> None:
        self.start = Start(config)
        self.failure = ""
        """Why the last checkpoint could not be written."""
        self._scratch = Scratch(None, _SCRATCH)
        self._held: BinaryIO | None = None
        """The checkpoint in force, kept open so that it outlives a cleaner of temporary files."""
        self._entries: list[bytes] = []
        self._bytes = self._untried_items = self._untried_bytes = self._checkpoints = 0
        self._config = config
        self._revision, self._unsaved = 0, False
        self._ids = Ids()

    def restored_start(self) -> Start:
        """`start`, with the latest ids, and its checkpoint written again if that was deleted. Raises OSError."""
        if self._held and self.start.checkpoint and not self.start.checkpoint.exists():
            path = self._next_path().with_name(self.start.checkpoint.name)
            self._held.seek(0)
            path.write_bytes(self._held.read())
            self.start = replace(self.start, checkpoint=path)
        return replace(self.start, ids=self._ids)

    def batches(self) -> Iterator[list[Item]]:
        """All that the worker has done since `start`."""
        return (pickle.loads(entry) for entry in self._entries)

    def checkpoint_path(self, forced: bool) -> Path | None:
        """Where the next batch should leave a checkpoint, if one is due. It never replaces the one in force."""
        due = forced or self._untried_items >= CHECKPOINT_ITEMS or self._untried_bytes >= CHECKPOINT_BYTES
        return self._next_path() if due else None

    def _next_path(self) -> Path:
        if not self._scratch.path.is_dir():
            with suppress(OSError):  # the write then fails, and says why
                self._scratch.close()
                self._scratch = Scratch(None, _SCRATCH)
        return self._scratch.path / f"{self._checkpoints}.cmap"

    def note(self, items: list[Item], reply: Reply, saved: bool = False) -> None:
        """The worker has done these items. With `saved`, its map is now that of a user's file, or is empty."""
        self._unsaved = not saved and (self._unsaved or reply.progress.revision != self._revision)
        self._revision, self._ids = reply.progress.revision, reply.ids
        self._config = next((item for item in reversed(items) if isinstance(item, Config)), self._config)
        if reply.restart and reply.restart.checkpoint:
            unsaved = self._unsaved and reply.progress.landmarks > 0 and not self._config.localization_only
            checkpoint = _marked(reply.restart.checkpoint, unsaved)
            if self.start.checkpoint:
                with suppress(OSError):
                    self.start.checkpoint.unlink()
            self._checkpoints += 1
            self._begin(replace(reply.restart, checkpoint=checkpoint))
            self._hold(checkpoint)
        elif items:
            self._append([_for_replay(item, reply) for item in items])
        if saved and self.start.checkpoint:
            self.start = replace(self.start, checkpoint=_marked(self.start.checkpoint, unsaved=False))
        if reply.restart or reply.checkpoint_failure:
            self.failure = reply.checkpoint_failure
            self.postpone_checkpoint()

    def postpone_checkpoint(self) -> None:
        """The next is due a whole interval from now."""
        self._untried_items = self._untried_bytes = 0

    def close(self, keep_unsaved: bool = False) -> Path | None:
        """Remove the checkpoints. Returns where an unsaved one is kept, if that was asked for."""
        self._hold(None)
        try:
            kept = _keep_unsaved(self._scratch.path) if keep_unsaved else None
        except OSError:  # It stays where it is, and a later node tries again.
            return self.start.checkpoint
        self._scratch.close()
        return kept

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
