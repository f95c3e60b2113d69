"""Whether every recording still meets its limits."""

from functools import partial

from . import cases, fleets, maps, named
from .common import in_parallel


def _call(job):
    return job()


def run(folder):
    """All in one pool, the longest first, so that no core waits at the end."""
    longest, *others = (partial(cases.check, folder / name) for name in cases.NAMES)
    others += [partial(maps.moved, folder), partial(named.run, folder)]
    others[:0] = (partial(fleets.check, folder / name) for name in fleets.NAMES)
    return all(in_parallel(_call, [longest, partial(maps.recorded, folder), partial(maps.days, folder), *others]))
