"""Whether every recording still meets its limits."""

import tempfile
from functools import partial

from . import cases, maps
from .common import in_parallel


def _call(job):
    return job()


def _ends_in_a_map(case):
    """Its odometry is so wrong that solves diverge. It has no limit to meet but that it ends with its results."""
    with tempfile.TemporaryDirectory() as out:
        return cases.quiet_replay(case, out, cases.config_of(case, "own"))["landmarks"] > 0


def run(folder):
    """All in one pool, the longest first, so that no core waits at the end."""
    longest, *others = (partial(cases.check, folder / name) for name in cases.NAMES)
    others.append(partial(_ends_in_a_map, folder / "mishap_turns_reversed"))
    return all(in_parallel(_call, [longest, partial(maps.recorded, folder), partial(maps.days, folder), *others]))
