"""Relocalising in saved maps and joining them."""

import csv
import gzip
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from constellation_merge_ros.arrays.geometry import lengths
from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.joining import join_maps
from constellation_merge_ros.outputs.files import write_trajectory
from constellation_merge_ros.records import Odometry
from constellation_merge_ros.simulation import Scenario, simulate

from .cases import config_of, quiet_replay, score
from .common import drive, in_parallel, print_table

_SURVEYED_M = 0.15


def _length(poses):
    return float(lengths(np.diff(poses[:, :3, 3], axis=0)).sum())


def _strangers(seed):
    """Whether a drive through one world localises in the map of another, and whether their maps are joined."""
    fields = {"route": ("lap", "loops")[seed % 10 < 2], "noise": ("low", "high")[seed % 2]}
    first, second = (
        simulate(Scenario(seed=2 * seed + side, start_time=1.7e9 + 1e6 * side, **fields)) for side in (0, 1)
    )
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder) / name for name in ("first", "second")]
        drive(first).save(paths[0])
        drive(second).save(paths[1])
        return drive(second, map_file=paths[0]).progress().localized, bool(join_maps(paths, Config())[1]["joined"])


def _distance_to_localise(seed):
    noise, start = ("low", "high")[seed % 2], 0.1 + 0.03 * seed
    first = simulate(Scenario(seed=seed, noise=noise))
    second = simulate(Scenario(world_seed=seed, seed=seed + 1000, noise=noise, part=(start, 1.0), start_time=1.8e9))
    with tempfile.TemporaryDirectory() as folder:
        drive(first).save(path := Path(folder) / "map")
        engine, poses = Engine.load(path, Config().updated(second.parameters)), []
    for record in second.records():
        engine.add(record)
        if isinstance(record, Odometry):
            poses.append(record)
        if engine.progress().localized:
            return _length(second.drive.world_from_base[: len(poses)])
    return np.inf


def simulated(pairs=100):
    """Says whether no strangers were joined."""
    localised, joined = np.sum(in_parallel(_strangers, range(pairs)), axis=0)
    distances = in_parallel(_distance_to_localise, range(20))
    rows = [
        [f"Unrelated worlds localised in / joined, of {pairs} pairs", f"{localised} / {joined}"],
        [
            "Distance driven until localised, 20 starts: median / worst, m",
            f"{np.median(distances):.0f} / {max(distances):.0f}",
        ],
    ]
    print_table(["Measure", "Result"], rows)
    return not localised and not joined


def moved(folder):
    """A robot that is moved on a saved map, mapping and only localising. Says whether it meets its limits."""
    first, second, rows = folder / "round_first_run", folder / "round_moved", []
    with tempfile.TemporaryDirectory() as scratch:
        mapped, out = Path(scratch) / "mapped", Path(scratch) / "out"
        quiet_replay(first, mapped, config_of(first, "own"))
        for only in (False, True):
            config = config_of(second, "own").updated({"localization_only": only})
            quiet_replay(second, out, config, map_file=mapped / "map.cmap")
            figures, met = score(second, out, first, mapped)
            rows.append([only, *(figures[name] for name in ("ate", "misled", "trusted", "duplicates")), met])
    print_table(["localization_only", "Error, m", "Misled, s", "Trusted", "Duplicates", "Met"], rows)
    return all(row[-1] for row in rows)


def recorded(folder):
    """The two campus runs, and a city that is not the campus. Says whether all went as it should."""
    first, second, city = (folder / name for name in ("campus_first_run", "campus_second_run", "city_small"))
    with tempfile.TemporaryDirectory() as scratch:
        mapped, alone, continued, lost, merged = (Path(scratch) / name for name in "abcde")
        quiet_replay(first, mapped, config_of(first, "own"))
        quiet_replay(second, alone, config_of(second, "own"))
        found = quiet_replay(second, continued, config_of(second, "own"), map_file=mapped / "map.cmap")
        stranger = quiet_replay(city, lost, config_of(city, "own"), map_file=mapped / "map.cmap")
        (_, first_met), (figures, met) = score(first, mapped), score(second, continued, first, mapped)

        # The two runs share their stamps, so the joined path is scored one run at a time.
        engine, report = join_maps([mapped / "map.cmap", alone / "map.cmap"], Config())
        view = engine.view()
        merged.mkdir()
        write_trajectory(
            merged / "trajectory.tum", view.path_stamps_ns[view.path_runs == 1], view.path[view.path_runs == 1]
        )
        # The scorer wants associations, which a saved map does not hold; only its error is used.
        (merged / "associations.csv").write_bytes((alone / "associations.csv").read_bytes())
        joined, joined_met = score(second, merged, first, mapped)
    rows = [
        ["Replayed with the first run's map", found["localized"], figures["ate"], found["landmarks"]],
        ["Mapped alone, then joined by `merge`", bool(report["joined"]), joined["ate"], len(view.landmarks.ids)],
    ]
    print_table(["`campus_second_run`", "Localised", "Error in the first run's frame, m", "Landmarks"], rows)
    print("`city_small` localised in that map:", stranger["localized"], "\n")
    return first_met and met and joined_met and found["localized"] and not stranger["localized"]


def days(folder):
    """Four days, each on the day before's map and in the first one's frame; and the first on a survey of its truth."""
    rows, good = [], True
    with tempfile.TemporaryDirectory() as scratch:
        outs, first = [Path(scratch) / f"day_{day}" for day in range(4)], folder / "day_0"
        for before, out in zip([None, *outs], outs, strict=False):
            case = folder / out.name
            summary = quiet_replay(case, out, config_of(case, "own"), map_file=before and before / "map.cmap")
            figures, met = score(case, out, first, outs[0])
            rows.append(
                [f"`{out.name}`", summary["landmarks"], *(figures[name] for name in ("ate", "wrong_merges", "stale"))]
            )
            good &= met and not summary["carries"]
        error = _surveyed_error(first, Path(scratch))
    print_table(["Day", "Landmarks", "Error, m", "Wrong", "Not seen that day"], rows)
    print(f"day_0 on a survey, with no alignment: {error:.3f} m (at most {_SURVEYED_M})\n")
    return good and error <= _SURVEYED_M


def _surveyed_error(case, scratch):
    classes = defaultdict(Counter)
    with gzip.open(case / "truth_detections.csv.gz", "rt") as file:
        for row in csv.DictReader(file):
            classes[",".join(row[axis] for axis in "xyz")][row["class"]] += 1
    lines = [f"{votes.most_common(1)[0][0]},{place}" for place, votes in classes.items() if "nan" not in place]
    (survey := scratch / "survey.csv").write_text("\n".join(["class,x,y,z", *lines]))
    quiet_replay(case, scratch / "surveyed", config_of(case, "own").updated({"landmarks_file": str(survey)}))
    truth, path = np.loadtxt(case / "truth.tum"), np.loadtxt(scratch / "surveyed/trajectory.tum")
    errors = [np.interp(truth[:, 0], path[:, 0], path[:, axis]) - truth[:, axis] for axis in (1, 2, 3)]
    return float(np.sqrt(np.square(errors).sum(axis=0).mean()))
