"""The account of what was not used, and why."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from .limits import SECOND_NS

_CURRENT_NS = 5 * SECOND_NS


class Drops:
    """Counts by reason, warns once for each, and knows which faults are current."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        self.counts: Counter[str] = Counter()
        self.now_ns = 0
        """The latest odometry's stamp, by which faults age."""
        self.advice: dict[str, str] = {}
        """What to say of each reason."""
        self._warn, self._warned = warn, set[str]()
        self._faults: dict[str, tuple[int, str]] = {}

    def drop(self, reason: str, count: "int | np.integer[Any]", advice: str, *, fault: bool = True) -> None:
        """Count dropped input. Where the parameters ask for the drop it is no `fault`, and gets no warning."""
        if count:
            self.counts[reason] += int(count)
            if fault:
                self.notice(reason, advice)
            else:
                self.advice.setdefault(reason, advice)

    def notice(self, reason: str, advice: str, *, fault: bool = True) -> None:
        """Report something that drops nothing."""
        if fault:
            self._faults[reason] = self.now_ns, advice
        if reason not in self._warned:
            self._warned.add(reason)
            self.advice[reason] = advice
            self._warn(advice)

    def faults(self) -> list[str]:
        """The advice for each fault of the last seconds."""
        return [advice for seen_ns, advice in self._faults.values() if abs(self.now_ns - seen_ns) <= _CURRENT_NS]
