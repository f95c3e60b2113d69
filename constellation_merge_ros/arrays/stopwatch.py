"""Time spent, by stage."""

import time


class Stopwatch:
    """Use as `with stopwatch("merging"): ...`. A stage inside another stops the outer one's clock."""

    def __init__(self) -> None:
        self.seconds = {"tracking": 0.0, "smoothing": 0.0, "merging": 0.0}
        self._stages: list[str] = []
        self._since = 0.0

    def __call__(self, stage: str) -> "Stopwatch":
        self._book()
        self._stages.append(stage)
        return self

    def __enter__(self) -> None:
        """The call has begun the stage."""

    def __exit__(self, *exception: object) -> None:
        self._book()
        self._stages.pop()

    def _book(self) -> None:
        now = time.perf_counter()
        if self._stages:
            self.seconds[self._stages[-1]] += now - self._since
        self._since = now
