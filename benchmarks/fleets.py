"""Fleets: the recorded ones on a perfect and on a poor network, and the cost of simulated ones."""

import csv
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from constellation_merge_ros.cli.fleet import Radio, fleet, perfect
from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.fleet.member import Member
from constellation_merge_ros.simulation import Scenario, simulate
from constellation_merge_ros.simulation.network import poor

from .cases import config_of
from .common import in_parallel, print_table

NAMES = ("fleet_mrclam", "fleet_kitti", "fleet_campus")
_FIGURES = ("ate", "landmarks", "wrong_merges", "duplicates", "known", "bytes_per_object")
_SIZES = (20, 5, 2)


def replayed(case, network="perfect", out=None):
    """The scorer's line, whether it meets the limits, whether the team agrees, and its landmarks by id."""
    bags = {path.parent.name: path for path in sorted(case.glob("*/bag"))}
    seconds = max(np.ptp(np.loadtxt(case / name / "truth.tum")[:, 0]) for name in bags)
    with tempfile.TemporaryDirectory() as scratch:
        out, medium = out or Path(scratch), perfect if network == "perfect" else poor(list(bags), seconds)
        summaries = fleet(bags, out, config_of(case, "own"), output_bag=False, network=medium, warn=lambda _: None)
        scored = subprocess.run(
            [sys.executable, case.parents[1] / "score_fleet.py", case, out], capture_output=True, text=True
        )
        first, *others = (_landmarks(out / name) for name in bags if summaries[name]["fleet"]["joined"])
    agreed = all(one.keys() == first.keys() for one in others)
    gap = max(np.linalg.norm(one[number] - first[number]) for one in others for number in one.keys() & first.keys())
    # What is lost must be sent again, so the limit on bytes is for the perfect network.
    missed = re.findall(r"(\w+)=\S+\(limit", scored.stdout)
    met = not scored.returncode or (network != "perfect" and missed == ["bytes_per_object"])
    return scored.stdout.strip() or scored.stderr, met, agreed, gap, first


def _landmarks(folder):
    with open(folder / "landmarks.csv", newline="") as file:
        return {row["id"]: np.array([float(row[axis]) for axis in "xyz"]) for row in csv.DictReader(file)}


def check(case):
    """Says whether a fleet meets its limits."""
    line, met, agreed, *_ = replayed(case)
    print(line, flush=True)
    return met and agreed


def _job(job):
    return replayed(*job)


def recorded(folder):
    """Says whether each meets its limits on both networks, with the same landmarks on every robot."""
    jobs = [(folder / name, network) for name in NAMES for network in ("perfect", "poor")]
    results, rows = in_parallel(_job, jobs), []
    for place, ((case, network), (line, met, agreed, gap, landmarks)) in enumerate(zip(jobs, results, strict=True)):
        print(line)
        figures, same = (
            dict(re.findall(r"(\w+)=([^\s(]+)", line)),
            landmarks.keys() & results[place // 2 * 2][4],
        )
        rows.append([f"`{case.name}`", network, *(figures[name] for name in _FIGURES), gap, len(same), met and agreed])
    header = ["Fleet", "Network", "Error, m", "Landmarks", "Wrong", "Duplicates", "Known", "Bytes per object"]
    print_table([*header, "Robots differ by, m", "Ids as on the perfect network", "Met"], rows)
    return all(row[-1] for row in rows)


def _simulated(count):
    """Each robot drives 60 m of a ring that grows with their number, and half of that is its neighbour's too."""
    share = 2.0 / (count + 1)
    world = {"route": "lap", "size": 0.375 * (count + 1), "laps": 1.0, "world_seed": 1, "planar": True}
    starts = np.linspace(0.0, 1.0 - share, count)
    sims = [simulate(Scenario(**world, seed=k, part=(start, start + share))) for k, start in enumerate(starts)]
    engines = [Engine(Config().updated(sim.parameters)) for sim in sims]
    members = {f"robot{k}": Member(engine, f"robot{k}", 1, False, print) for k, engine in enumerate(engines)}
    records = sorted(
        ((one.stamp_ns, k, one) for k, sim in enumerate(sims) for one in sim.records()), key=lambda one: one[:2]
    )
    radio, began = Radio(members, perfect), time.process_time()
    for stamp_ns, k, record in records:
        radio.advance((stamp_ns - records[0][0]) * 1e-9)
        engines[k].add(record)
    for engine in engines:
        engine.finish()
    radio.settle()
    statuses, seconds = [member.status() for member in members.values()], time.process_time() - began
    places = engines[0].view().landmarks.positions
    return [
        count,
        round((records[-1][0] - records[0][0]) * 1e-9),
        len(places),
        len(KDTree(places).query_pairs(0.3)),
        min(len(one.joined) for one in statuses) + 1,
        round(np.mean([one.bytes_sent for one in statuses]) / 1e3),
        np.mean([one.seconds for one in statuses]),
        (seconds - sum(one.seconds for one in statuses)) / count,
    ]


def sizes():
    """Says whether every robot has joined every other."""
    rows = sorted(in_parallel(_simulated, _SIZES))
    header = ["Robots", "Drive, s", "Landmarks", "Duplicates", "Joined", "kB sent by each", "CPU for the fleet, s"]
    print_table([*header, "CPU for its own map, s"], rows)
    return all(row[4] == row[0] for row in rows)
