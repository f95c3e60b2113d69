"""CPU time beside the last release's, beside a floor, and as a city grows. Each run has a fresh process."""

import compileall
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from constellation_merge_ros.arrays.solver import gtsam
from constellation_merge_ros.backend.smoother import Smoother
from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.inputs.bags.reader import Bag
from constellation_merge_ros.simulation import Scenario, simulate
from constellation_merge_ros.storage.maps import read_map

from .cases import config_of, meets_limits
from .common import in_parallel, megabytes, print_table
from .node_cost import node_shares

_ROOT, _RELEASE = Path(__file__).parents[1], "ade0ea7"
_TIMES_AS_FAST = {"kitti00": 3, "victoria_park": 3, "city_large": 3, "dlr": 2, "crowded_boxes": 3, "tum_desk": 1}
_AS_IN_THE_README = "crowded_boxes"
"""It is replayed with no parameter file, and with the output bag."""
_ENOUGH_S = 30.0
"""A short case is repeated until the release has taken this long, and the mean counts."""
_NODE_TIMES_AS_FAST = 2
_FLOOR_STEPS = 5
_CITY_SIZES, _CITY_GROWTH, _CITY_MB = (3.0, 10.0), 1.5, 4000
_PATIENCE_S = 1200.0


def _replay_seconds(source, case, out):
    """Of the whole command, as the package in this folder has it."""
    words = ["replay", case / "bag", "--out", out]
    words += [] if case.name == _AS_IN_THE_README else ["--params", case / "params.yaml", "--no-output-bag"]
    began = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(
        [sys.executable, "-m", "constellation_merge_ros", *words],
        cwd=source, env=os.environ | {"PYTHONPATH": str(source)}, stdout=sys.stderr, check=True,
    )  # fmt: skip
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - began


def _floor(case, saved):
    """The seconds that no method avoids: decoding the bag, and a few Gauss-Newton steps on the final graph."""
    smoother = Smoother(read_map(saved)[0], config_of(case, "own").detections.max_range)
    smoother.update()
    graph, values = smoother.isam.getFactorsUnsafe(), smoother.isam.getLinearizationPoint()
    began = time.process_time()
    with Bag(case / "bag") as bag:
        for _ in bag.messages(list(bag.topics)):
            pass
    optimizer = gtsam.GaussNewtonOptimizer(graph, values)
    for _ in range(_FLOOR_STEPS):
        optimizer.iterate()
    return time.process_time() - began


def against_release(folder):
    """Needs the project's git history. Says whether each case is fast enough, and within its limits."""
    rows = []
    with tempfile.TemporaryDirectory() as name:
        old, out = Path(name), Path(name) / "out"
        archive = subprocess.run(["git", "archive", _RELEASE], cwd=_ROOT, stdout=subprocess.PIPE, check=True)
        subprocess.run(["tar", "x"], cwd=old, input=archive.stdout, check=True)
        for source in (old, _ROOT):  # An installed package has its bytecode.
            compileall.compile_dir(source / "constellation_merge_ros", quiet=1)
        for case, target in ((folder / case, target) for case, target in _TIMES_AS_FAST.items()):
            runs = []
            while not runs or len(runs) * runs[0][0] < _ENOUGH_S:
                before, met_before = _replay_seconds(old, case, out), meets_limits(case, out)
                runs.append((before, _replay_seconds(_ROOT, case, out)))
            (before, now), met = np.mean(runs, axis=0), meets_limits(case, out)
            floor = _floor(case, out / "map.cmap")
            verdicts = ["yes" if one else "no" for one in (met_before, met)]
            rows.append([f"`{case.name}`", before, now, before / now, target, floor, now / floor, *verdicts])
        before, now = node_shares([old, _ROOT])
    names = [f"{_RELEASE}, s", "Now, s", "Times as fast", "Target", "Floor, s", "Now over it"]
    print_table(["Case", *names, "Met its limits then", "Now"], rows)
    print_table(
        ["The live node, share of a core", _RELEASE, "Now", "Times as fast", "Target"],
        [["Both processes", sum(before), sum(now), sum(before) / sum(now), _NODE_TIMES_AS_FAST]],
    )
    return all(row[3] >= row[4] and row[-1] == "yes" for row in rows) and sum(before) >= _NODE_TIMES_AS_FAST * sum(now)


def _city(size):
    sim = simulate(Scenario(route="streets", size=size, speed=5.0))
    engine, began = Engine(Config().updated(sim.parameters | {"minimum_travel_distance": 1.5})), time.process_time()
    for record in sim.records():
        engine.add(record)
        if time.process_time() - began > _PATIENCE_S:
            break
    else:
        engine.finish()
    share = (record.stamp_ns - sim.drive.stamps_ns[0]) / (sim.drive.stamps_ns[-1] - sim.drive.stamps_ns[0])
    progress, seconds = engine.progress(), time.process_time() - began
    keyframes = progress.keyframes + progress.forgotten_keyframes
    sizes = [len(sim.objects.positions), f"{share:.0%}", progress.landmarks, keyframes]
    return [*sizes, 1e3 * seconds / keyframes, megabytes("VmHWM")]


def cities():
    """Says whether a city of ten times the objects costs about as much for each keyframe, in bounded memory.

    A drive that takes too long is cut short, and misses the target.
    """
    small, large = (in_parallel(_city, [size], 1)[0] for size in _CITY_SIZES)
    rows = [[*row[:5], row[4] / small[4], round(row[5])] for row in (small, large)]
    names = ["CPU time per keyframe, ms", f"Ratio (at most {_CITY_GROWTH})", f"Peak, MB (at most {_CITY_MB:,})"]
    print_table(["Objects", "Driven", "Landmarks", "Keyframes", *names], rows)
    return large[1] == "100%" and large[4] <= _CITY_GROWTH * small[4] and large[5] <= _CITY_MB
