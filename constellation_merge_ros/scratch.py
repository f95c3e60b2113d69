"""Scratch folders that the next run clears when their owner was killed.

Each holds a folder for the work and a lock file. The owner holds the lock, and the kernel releases it however the owner
ends, so no process id is needed, which would mean nothing in another container. A folder without its lock file may be
anyone's, and is never cleared.
"""

import fcntl
import os
import re
import shutil
import stat
import tempfile
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

_WORK = "work"


class Scratch:
    """A new, empty folder, `path`, under `parent` or else TMPDIR. It is this run's until `close`. Raises OSError."""

    def __init__(self, parent: Path | None, prefix: str, suffix: str = "") -> None:
        self._folder = Path(tempfile.mkdtemp(suffix, prefix, parent))
        self._lock: int | None = None
        self.path = self._folder / _WORK
        try:
            self._lock, unclaimed = tempfile.mkstemp(dir=self._folder)
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError:  # The file system has no locks. The work goes on, in a folder that no other run clears.
                os.unlink(unclaimed)
            else:  # It gets its name only now, so that no other run ever finds it unlocked.
                os.rename(unclaimed, _lock_file(self._folder))
            self.path.mkdir()
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Path:
        return self.path

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Remove the folder. What cannot be removed is left to a later run."""
        lock, self._lock = self._lock, None
        _remove(self._folder, lock)


def clear_dead(
    parent: Path | None, prefix: str, suffix: str = "", may_go: Callable[[Path], bool] = lambda _: True
) -> None:
    """Remove this user's scratch folders of that name whose owners have ended. One that resists is left as it is.

    `may_go` is given the dead owner's `path` first. It can move out what is worth keeping, or spare the folder.
    """
    try:
        parent = parent or Path(tempfile.gettempdir())
        names = os.listdir(parent)
    except OSError:
        return
    for name in filter(re.compile(rf"{re.escape(prefix)}\w+{re.escape(suffix)}").fullmatch, names):
        with suppress(OSError):
            _clear_if_dead(parent / name, may_go)


def keep(file: Path, folder: Path, stem: str) -> Path:
    """Move a map out of a scratch folder into `folder`, where it is the user's. It replaces nothing. Raises OSError."""
    handle, name = tempfile.mkstemp(".cmap", f"{stem}-", folder)
    os.close(handle)
    try:
        with suppress(OSError):  # Not every file system has permissions.
            file.chmod(0o600)  # The scratch folder was private, and `folder` may be shared.
        return file.replace(name)
    except OSError:
        os.unlink(name)
        raise


def _clear_if_dead(folder: Path, may_go: Callable[[Path], bool]) -> None:
    status = folder.lstat()
    if not stat.S_ISDIR(status.st_mode) or status.st_uid != os.geteuid():
        return
    lock = os.open(_lock_file(folder), os.O_RDWR | os.O_NOFOLLOW)  # NFS locks only what is open for writing.
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        dead = may_go(folder / _WORK)
    except BaseException:
        os.close(lock)
        raise
    if dead:
        _remove(folder, lock)
    else:
        os.close(lock)


def _lock_file(folder: Path) -> Path:
    """It is named after its folder, so a folder that the user has copied or renamed is no longer scratch."""
    return folder / f"lock-{zlib.crc32(os.fsencode(folder.name)):08x}"


def _remove(folder: Path, lock: int | None) -> None:
    """The lock file goes after the work, so that a removal which is cut short is finished by the next run."""
    shutil.rmtree(folder / _WORK, ignore_errors=True)
    if not os.path.lexists(folder / _WORK):
        with suppress(OSError):
            _lock_file(folder).unlink()
    if lock is not None:
        os.close(lock)
    with suppress(OSError):
        folder.rmdir()
