"""How long the worker may take over one step before it counts as hung."""

import math
import time

_MARGIN = 3.0
_CALM_S = 3600.0


class Patience:
    """A loop cannot be told from slow work, so the limit grows until slow work gets done.

    It is `worker_timeout`, or three times the longest step that was finished if that is more. Each hang doubles it,
    until an hour has passed without one.
    """

    def __init__(self, timeout_s: float) -> None:
        self.timeout_s = timeout_s
        self.hangs = 0
        self._longest_s = self._doubled_s = self._hung_at = 0.0

    @property
    def limit_s(self) -> float:
        """Infinite where `worker_timeout` is 0."""
        return max(self.timeout_s or math.inf, _MARGIN * self._longest_s, self._doubled_s)

    def finished(self, seconds: float) -> None:
        """A step took this long."""
        self._longest_s = max(self._longest_s, seconds)
        if time.monotonic() - self._hung_at > _CALM_S:
            self._doubled_s = 0.0

    def ran_out(self, seconds: float) -> None:
        """A step was given up at this limit."""
        self._doubled_s, self._hung_at = 2.0 * seconds, time.monotonic()
        self.hangs += 1
