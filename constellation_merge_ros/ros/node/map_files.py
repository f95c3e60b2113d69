"""Which file a save or a load means, and when autosave may write."""

import os
import time
from concurrent.futures import Future, wait
from pathlib import Path

from ...config import Config
from ...errors import MapFileError
from ..worker.protocol import Request
from ..worker.supervisor import Supervisor


class MapFiles:
    """Autosave replaces map_file_name only with a map that grew from it, or that an operator saved there."""

    def __init__(self, config: Config, supervisor: Supervisor) -> None:
        self.config = config
        self._supervisor = supervisor
        self._default = _absolute(config.map_file_name) if config.map_file_name else None
        self._guard = ""
        """Why the default file must not be replaced unasked."""
        self._changed = not config.localization_only
        """The map has been extended or edited, even if the robot only localises now."""
        self._refused = False
        self._failure = ""
        self._waiting: set[Future[str]] = set()
        self._saved_at, self._saved_revision = time.monotonic(), -1

    def load_at_start(self) -> str:
        """Load map_file_name, if there is one. Returns what to tell the user. Raises MapFileError."""
        if self._default is None:
            if self.config.localization_only:
                raise MapFileError("localization_only needs a map; set map_file_name")
            return "starting a new map"
        if not os.path.lexists(self._default) and not self.config.localization_only:
            return f"{self._default} does not exist yet; starting a new map"
        if refusal := self.load("")[1].result():
            raise MapFileError(refusal)
        return f"loaded {self._default}"

    def load(self, name: str) -> tuple[Path, Future[str]]:
        """Ask the worker to load. Raises MapFileError."""
        path = self._path(name)
        return path, self._ask(Request("load", path=path))

    def save(self, name: str) -> tuple[Path, Future[str]]:
        """Ask the worker to save. Raises MapFileError."""
        path = self._path(name)
        if not name and self._refused and os.path.lexists(path):
            raise MapFileError(f"{path} failed to load, and is kept; to replace it, name it in the request")
        return path, self._ask(Request("save", path=path))

    def reset(self) -> Future[str]:
        """Ask the worker for an empty map. Raises MapFileError."""
        if self.config.localization_only:
            raise MapFileError("localization_only needs its map; call load_map to localise afresh")
        return self._ask(Request("reset"))

    def edit(self, request: Request) -> Future[str]:
        """Ask the worker for an edit, which autosave keeps even where the robot only localises."""
        self._changed = True
        return self._supervisor.ask(request)

    def autosave(self, revision: int) -> None:
        """Start a save if one is due. None is queued behind a load or a reset, whose outcome is not known yet."""
        self._changed |= not self.config.localization_only
        due = time.monotonic() - self._saved_at >= self.config.autosave_period
        changed = revision != self._saved_revision or self._failure
        if due and changed and not self._waiting and self._autosaves() and not self._guarded():
            self._saved_at, self._saved_revision = time.monotonic(), revision
            self.save("")

    def save_at_end(self, timeout_s: float) -> str:
        """The last autosave. Returns why it failed, if it did."""
        if not self._autosaves():
            return ""
        if not wait(self._waiting.copy(), timeout_s).not_done:
            if self._guarded():
                return ""
            if wait([answer := self.save("")[1]], timeout_s).done:
                return answer.result()
        return f"the worker did not answer within {timeout_s:g} s"

    def problems(self) -> list[str]:
        """What is wrong now."""
        if self.config.autosave_period and self._default is None:
            return ["autosave_period is set and map_file_name is not, so nothing is saved"]
        if self._autosaves() and self._guarded():
            return [f"autosave leaves {self._default} alone, as {self._guard}; save_map to that file resumes it"]
        return [f"the last save failed: {self._failure}"] if self._failure else []

    def _ask(self, request: Request) -> Future[str]:
        """The answer is passed on once its outcome has been noted."""
        answer: Future[str] = Future()
        self._waiting.add(answer)

        def finish(done: Future[str]) -> None:
            try:
                self._note(request, done.result())
            finally:
                self._waiting.discard(answer)
                answer.set_result(done.result())

        self._supervisor.ask(request).add_done_callback(finish)
        return answer

    def _note(self, request: Request, refusal: str) -> None:
        if request.path != self._default:
            if request.action != "save" and not refusal:
                self._guard = "the map was reset" if request.action == "reset" else f"{request.path} was loaded"
        elif not refusal:
            self._guard, self._refused, self._failure = "", False, ""
        elif request.action == "save":
            self._failure = refusal
        elif os.path.lexists(request.path):
            self._guard, self._refused = "it failed to load", True

    def _autosaves(self) -> bool:
        return bool(
            self.config.autosave_period and self._default and (self._changed or not self.config.localization_only)
        )

    def _guarded(self) -> bool:
        return bool(self._guard and self._default and os.path.lexists(self._default))

    def _path(self, name: str) -> Path:
        if name:
            return _absolute(name)
        if self._default is None:
            raise MapFileError("give a path, or set map_file_name")
        return self._default


def _absolute(name: str) -> Path:
    try:
        return Path(name).expanduser().resolve()
    except (OSError, RuntimeError, ValueError) as error:
        raise MapFileError(f"{name!r} is no usable path: {error}") from error
