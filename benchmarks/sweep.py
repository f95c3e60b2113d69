"""From easy to hard, one setting at a time: this package beside odometry alone and a reference filter."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from constellation_merge_ros.arrays.geometry import assemble
from constellation_merge_ros.inputs.bags.reader import Bag
from constellation_merge_ros.inputs.messages.fields import stamp_of
from constellation_merge_ros.outputs.files import write_associations, write_trajectory
from constellation_merge_ros.simulation import Scenario

from . import sweep_cases
from .cases import quiet_replay, score
from .common import in_parallel, print_table
from .sweep_picture import draw

_WOODS = "woods: range, m"
_BASE = {"route": "lap", "size": 0.7, "laps": 3.0, "speed": 1.5, "planar": True, "field_of_view": 2.0}
_BASE |= {"max_range": 6.0, "density": 0.1, "odometry_noise": 3.0}
"""About two objects are in view."""
_FIELDS = {
    "Range, m": lambda value: {"max_range": value},
    "Objects per m²": lambda value: {"density": value},
    "Odometry noise, times low": lambda value: {"odometry_noise": value},
    "Wheel and turn error, %": lambda value: {"wheel_scale": value / 100, "turn_scale": value / 100},
}
SWEEPS = {
    _WOODS: (3.0, 2.5, 2.0, 1.75, 1.5),
    "Range, m": (12.0, 8.0, 6.0, 4.5, 3.5),
    "Objects per m²": (0.2, 0.1, 0.05, 0.025, 0.015),
    "Odometry noise, times low": (1.0, 3.0, 6.0, 12.0, 20.0),
    "Wheel and turn error, %": (0.0, 2.5, 5.0, 10.0, 15.0),
}
_RIVALS = ("odometry", "filter")
_FIGURES = ("ate", "live", "duplicates", "wrong_merges")
_ERROR_FACTOR, _ERROR_SLACK_M, _DUPLICATES_SLACK = 1.5, 0.05, 0.1
"""Beyond these, a figure is clearly worse than a rival's."""


def _setting(name, value, seed):
    """A scenario, or the range that `woods` is cut to."""
    return value if name == _WOODS else Scenario(seed=seed, **_BASE | _FIELDS[name](value))


def _write_odometry_alone(case, own, out):
    """The uncorrected path, with a landmark for each track."""
    out.mkdir()
    with Bag(case / "bag") as bag:
        samples = [item[-1] for item in bag.messages(["/odom"])]
    positions = [[getattr(sample.pose.pose.position, axis) for axis in "xyz"] for sample in samples]
    poses = assemble(np.tile(np.eye(3), (len(samples), 1, 1)), positions)
    write_trajectory(out / "trajectory.tum", np.array([stamp_of(sample.header) for sample in samples]), poses)
    rows = np.loadtxt(own / "associations.csv", np.int64, delimiter=",", skiprows=1).reshape(-1, 4)
    write_associations(out / "associations.csv", rows[:, [0, 1, 2, 2]])


def _run(job):
    """The figures of each method. The filter works on the tracks that are in this package's map."""
    folder, setting = job
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        case = root / "cases" / "case"
        (root / "score.py").symlink_to(folder.parent / "score.py")
        if isinstance(setting, Scenario):
            config = sweep_cases.simulated(setting, case)
        else:
            config = sweep_cases.cut_to_range(folder / "woods", setting, case)
        quiet_replay(case, root / "own", config)
        _write_odometry_alone(case, root / "own", root / "odometry")
        command = [folder.parent / "baseline.py", case, root / "own", root / "filter", "20", "calibrate"]
        subprocess.run([sys.executable, "-B", *command], check=True, stdout=subprocess.DEVNULL)
        scores = {method: score(case, root / method)[0] for method in (*_RIVALS, "own")}
    return {
        method: [float(figures.get(name, "0").split()[0]) for name in _FIGURES] for method, figures in scores.items()
    }


def _pooled(results):
    """Over the seeds of one point: the total of wrong merges, and the mean of the rest."""
    pooled = {}
    for method in results[0]:
        *means, wrong = np.transpose([result[method] for result in results])
        pooled[method] = dict(zip(_FIGURES, [*np.mean(means, axis=1), int(wrong.sum())], strict=True))
    return pooled


def _faults(point):
    """A rival that merges wrongly sets no standard for duplicates."""
    own, rivals = point["own"], [point[name] for name in _RIVALS]
    fewest = min(rival["duplicates"] for rival in rivals if not rival["wrong_merges"])
    faults = {
        "error": own["ate"] > _ERROR_FACTOR * min(rival["ate"] for rival in rivals) + _ERROR_SLACK_M,
        "duplicates": own["duplicates"] > fewest + _DUPLICATES_SLACK,
        "wrong merges": own["wrong_merges"] > 0,
    }
    return ", ".join(name for name, found in faults.items() if found)


def _cell(figures):
    return f"{figures['ate']:.3g} / {figures['duplicates']:.0%} / {figures['wrong_merges']}"


def run(folder, picture=Path("out/sweep.png"), sweeps=SWEEPS, seeds=3, workers=None):
    """Prints the table and draws the picture. Says whether the package is nowhere clearly worse than a rival."""
    settings = {
        (name, value): list(dict.fromkeys(_setting(name, value, seed) for seed in range(seeds)))
        for name, values in sweeps.items()
        for value in values
    }
    distinct = list(dict.fromkeys(setting for own in settings.values() for setting in own))
    results = dict(zip(distinct, in_parallel(_run, [(folder, one) for one in distinct], workers), strict=True))
    points = {key: _pooled([results[setting] for setting in own]) for key, own in settings.items()}
    rows = [
        [name, f"{value:g}", *map(_cell, point.values()), point["own"]["live"], _faults(point)]
        for (name, value), point in points.items()
    ]
    print(f"Error in m / duplicates / wrong merges. Simulated: means of {seeds} seeds, and all their wrong merges.\n")
    print_table(["Sweep", "Value", "Odometry", "Filter", "This package", "Live error, m", "Clearly worse in"], rows)
    draw(picture, sweeps, points)
    return not any(row[-1] for row in rows)
