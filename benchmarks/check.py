"""Whether every recording still meets its limits."""

from functools import partial

from . import cases, maps
from .common import in_parallel


def _call(job):
    return job()


def run(folder):
    """All in one pool, the longest first, so that no core waits at the end."""
    longest, *others = (partial(cases.check, folder / name) for name in cases.NAMES)
    others.append(partial(maps.moved, folder))
    return all(in_parallel(_call, [longest, partial(maps.recorded, folder), partial(maps.days, folder), *others]))
