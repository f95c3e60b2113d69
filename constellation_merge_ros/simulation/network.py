"""A poor radio network between the robots of a fleet."""

from collections.abc import Callable, Sequence

import numpy as np

_LOST, _LONGEST_S = 1.0 / 3.0, 2.0


def poor(names: Sequence[str], seconds: float, seed: int = 0) -> Callable[[str, str, float], float | None]:
    """Lose a third of the messages, delay the rest by up to 2 s, and split the team for the middle half of a drive."""
    random, half = np.random.default_rng(seed), set(names[::2])

    def delay(sender: str, receiver: str, now_s: float) -> float | None:
        apart = 0.25 <= now_s / seconds < 0.75 and (sender in half) != (receiver in half)
        return None if apart or random.random() < _LOST else random.uniform(0.0, _LONGEST_S)

    return delay
