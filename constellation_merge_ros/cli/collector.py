"""Python's cycle collector, set for a command that runs to its end."""

import atexit
import gc

_NEW_OBJECTS = 50_000


def collect_rarely() -> None:
    """A map has many objects that last, and makes few cycles, so the default spends its time in vain.

    The node's worker keeps the default, since a map that it has replaced would stay in memory for long.
    """
    gc.set_threshold(_NEW_OBJECTS)
    atexit.register(gc.freeze)  # A last collection would walk all that was imported, only to free it.
