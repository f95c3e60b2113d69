"""Whether the intervals in robot.yaml cover the true values as often as they claim, starting from no parameters."""

from collections import defaultdict
from itertools import product

import numpy as np

from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.simulation import Scenario, simulate

from .common import in_parallel, print_table

_KINDS = list(product(("depth", "boxes"), (True, False), ("low", "high")))
_CLAIMED, _LEAST = 0.95, 0.9
_UNSCORED = ("planar", "minimum_travel_distance", "max_range")


def _run(seed):
    """For each value that has an interval: the kind of sensor, its name, whether it is covered, and whether known."""
    sensor, planar, noise = _KINDS[seed % len(_KINDS)]
    sim = simulate(Scenario(seed=seed, route="lap", laps=2.0, sensor=sensor, planar=planar, noise=noise))
    engine = Engine(Config())
    for record in sim.records():
        engine.add(record)
    engine.finish()
    truths = {name.rpartition(".")[2]: value for name, value in sim.parameters.items()}
    return [
        (sensor, one.name, one.measured[1] <= truths.get(one.name, 0.0) <= one.measured[2], one.known)
        for one in engine.progress().robot
        if one.measured and one.name not in _UNSCORED
    ]


def run(count=40, first=0, workers=None):
    """Prints the table. The simulator's mounts, stamps and centres are exact."""
    groups = defaultdict(list)
    for results in in_parallel(_run, range(first, first + count), workers):
        for sensor, name, *flags in results:
            groups[name, sensor].append(flags)
            groups["all", sensor].append(flags)

    def cell(flags):
        return f"{sum(covered for covered, _ in flags)} of {len(flags)}, {sum(known for _, known in flags)} known"

    names = [*dict.fromkeys(name for name, _ in groups if name != "all"), "all"]
    rows = [
        [name, *(cell(groups[name, kind]) if (name, kind) in groups else "" for kind in ("depth", "boxes"))]
        for name in names
    ]
    print_table([f"Covered by the {_CLAIMED:.0%} interval", "3D detections", "2D boxes"], rows)
    return all(np.mean(groups["all", kind], axis=0)[0] >= _LEAST for kind in ("depth", "boxes"))
