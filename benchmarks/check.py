"""Whether every recording still meets its limits."""

from functools import partial
from unittest.mock import DEFAULT, patch

from constellation_merge_ros.cli import passes

from . import cases, fleets, maps, named
from .common import in_parallel


def _call(job):
    """The scorer looks at no picture, and they take a tenth of a small case's time."""
    with patch.multiple(passes, draw_map=DEFAULT, draw_report=DEFAULT):
        return job()


def run(folder):
    """All in one pool, the longest first, so that no core waits at the end."""
    longest, *others = (partial(cases.check, folder / name) for name in cases.NAMES)
    others += [partial(maps.moved, folder), partial(named.run, folder)]
    others[:0] = (partial(fleets.check, folder / name) for name in fleets.NAMES)
    return all(in_parallel(_call, [longest, partial(maps.recorded, folder), partial(maps.days, folder), *others]))
