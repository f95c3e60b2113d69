"""Python's cycle collector, set for a process that holds a map."""

import atexit
import gc

_NEW_OBJECTS = 50_000


def collect_rarely() -> None:
    """A map has many objects that last, and makes few cycles, so the default spends its time in vain."""
    gc.set_threshold(_NEW_OBJECTS)
    atexit.register(gc.freeze)  # A last collection would walk all that was imported, only to free it.
