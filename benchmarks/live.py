"""The real node over DDS, with a viewer on every topic, through the closures of `city_large`, and through many laps."""

import json
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from constellation_merge_ros.arrays.geometry import transform
from constellation_merge_ros.simulation import simulate

from .common import print_table
from .months import ROUND

_PLAYER = Path(__file__).parents[1] / "test" / "ros" / "live" / "score_live.py"
_RATE = 8
_STAGES = ("tracking", "smoothing", "merging", "publishing")
_SOAK_LAPS, _SOAK_RATE, _PARTS = 100, 12, 5
_FLAT = 1.1


def _play(case, out, *options):
    subprocess.run([sys.executable, _PLAYER, case, out, *map(str, options)], stdout=sys.stderr)
    return json.loads((Path(out) / "live.json").read_text())


def run(folder):
    """Says whether map to odom kept within twice its period, with no detection shed."""
    with tempfile.TemporaryDirectory() as out:
        figures = _play(folder / "city_large", out, "--rate", _RATE)
    seconds = {stage: float(figures[f"{stage} (s)"]) for stage in _STAGES}
    gap, shed = figures["longest_gap_in_periods"], int(figures.get("dropped overload", 0))
    print_table(
        [f"`city_large`, live at {_RATE} times its speed", "Result"],
        [
            ["Longest gap in map to odom, periods (at most 2)", gap],
            ["Detections shed", shed],
            ["Landmarks / merges", f"{figures['landmarks']} / {figures['merges']}"],
            ["Publishing, of the worker's time", f"{seconds['publishing'] / sum(seconds.values()):.0%}"],
        ],
    )
    return gap <= 2.0 and not shed


def soak():
    """Says whether memory is flat after the first fifth, and the map right though the worker is killed half way."""
    sim = simulate(replace(ROUND, laps=_SOAK_LAPS))
    seconds = np.ptp(sim.drive.stamps_ns) * 1e-9
    with tempfile.TemporaryDirectory() as name:
        sim.write((case := Path(name)) / "bag")
        (case / "bag/params.yaml").rename(case / "params.yaml")
        figures = _play(case, case / "out", "--rate", _SOAK_RATE, "--kill-at", seconds / 2.0)
        memory = np.loadtxt(case / "out/memory.csv", delimiter=",")
        places = np.loadtxt(case / "out/landmarks.csv", delimiter=",", skiprows=1, usecols=(2, 3, 4))
    peaks = np.array([part[:, 1:].max(axis=0) for part in np.array_split(memory, _PARTS)])
    laps = np.arange(_PARTS + 1) * _SOAK_LAPS // _PARTS
    print_table(
        ["Peak memory in laps, MB", *(f"{first + 1} to {last}" for first, last in zip(laps, laps[1:], strict=False))],
        [[process, *map(round, row)] for process, row in zip(("Node", "Worker"), peaks.T, strict=True)],
    )
    errors, objects = KDTree(sim.objects.positions).query(transform(sim.drive.world_from_base[0], places))
    print_table(
        [f"{_SOAK_LAPS} laps, live at {_SOAK_RATE} times their speed", "Result"],
        [
            ["Workers replaced", figures["restarts"]],
            ["Longest gap in map to odom, periods", figures["longest_gap_in_periods"]],
            ["Detections shed", int(figures.get("dropped overload", 0))],
            ["Keyframes kept / forgotten", f"{figures['keyframes']} / {figures['forgotten keyframes']}"],
            ["Landmarks / their objects", f"{len(objects)} / {len(set(objects))}"],
            ["Worst landmark's error, m", errors.max()],
        ],
    )
    flat = (peaks[-1] <= _FLAT * peaks[1]).all()
    return flat and figures["restarts"] == "1" and len(objects) <= 1.05 * len(set(objects)) and errors.max() < 0.5
