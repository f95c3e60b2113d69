"""What a long life costs: many laps of one round, and many days in a changing world."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from constellation_merge_ros.arrays.geometry import inverse, lengths, pose_from, transform
from constellation_merge_ros.cli.replay import replay
from constellation_merge_ros.config import Config
from constellation_merge_ros.merging.consistency import procrustes
from constellation_merge_ros.simulation import Scenario, simulate
from constellation_merge_ros.simulation.detector import make_stream
from constellation_merge_ros.simulation.routes import make_route
from constellation_merge_ros.simulation.scoring import score
from constellation_merge_ros.simulation.world import make_objects

from .common import drive, in_parallel, megabytes, print_table

ROUND = Scenario(route="lap", size=2.0, density=0.047, planar=True)
"""160 m, with about 80 objects."""
_LAPS = (4, 40)
_GROWTH = {"CPU time, s": 11.0, "Peak memory, MB": 1.3, "Saved map, MB": 2.0}
_DAYS, _MOVED, _ROOM_M = 30, 0.35, 1.5
"""Each night this share of the boxes and plants is moved to where nothing stood. Signs stay."""
_LEVEL, _IN_FRAME_M = 1.25, 0.25


def _replay_laps(job):
    folder, parameters = job
    began = time.process_time()
    replay(folder / "bag", folder / "out", Config().updated(parameters), output_bag=False, warn=lambda _: None)
    return time.process_time() - began, megabytes("VmHWM"), (folder / "out/map.cmap").stat().st_size / 1e6


def _laps(count):
    sim = simulate(replace(ROUND, laps=count))
    with tempfile.TemporaryDirectory() as name:
        sim.write((folder := Path(name)) / "bag")
        costs = in_parallel(_replay_laps, [(folder, sim.parameters)], 1)[0]
        path = np.loadtxt(folder / "out/trajectory.tum")
        associations = np.loadtxt(folder / "out/associations.csv", np.int64, delimiter=",", skiprows=1)
    figures = score(sim, (sim.drive.stamps_ns, pose_from(path[:, 1:4], path[:, 4:])), associations)
    return [*costs, figures.trajectory_error, figures.landmarks, figures.wrong_merges]


def laps():
    """Says whether the cost of 40 laps stays within its bounds, with no wrong merge."""
    few, many = map(_laps, _LAPS)
    names = [*_GROWTH, "Error, m", "Landmarks", "Wrong merges"]
    rows = [
        [name, one, other, *([other / one, _GROWTH[name]] if name in _GROWTH else ["", ""])]
        for name, one, other in zip(names, few, many, strict=True)
    ]
    print_table(["Measure", *(f"{count} laps" for count in _LAPS), "Ratio", "At most"], rows)
    return all(row[3] <= row[4] for row in rows[: len(_GROWTH)]) and not few[-1] + many[-1]


def _wait(seconds):
    sim = simulate(replace(ROUND, laps=2.0, ghosts=1.0, wait=seconds))
    began = time.process_time()
    engine = drive(sim)
    return [seconds, time.process_time() - began, engine.progress().seconds["merging"], engine.progress().landmarks]


def waits():
    """Says whether ten times the wait before a flickering detector costs at most eleven times the time."""
    short, long = in_parallel(_wait, [120.0, 1200.0], 1)
    print_table(["Wait, s", "CPU time, s", "Of that merging, s", "Landmarks"], [short, long])
    return long[1] <= 11.0 * short[1] and long[2] <= 11.0 * short[2]


def _overnight(objects, scenario):
    """Those that are moved take the places of another world's objects along the same round."""
    spots = make_objects(replace(scenario, world_seed=scenario.seed, density=0.1), make_route(scenario)).positions
    positions, random = objects.positions.copy(), scenario.drive_random("night")
    for row in np.flatnonzero((objects.classes < 2) & (random.random(len(positions)) < _MOVED)):
        taken = np.vstack([objects.positions, positions])
        positions[row] = random.choice(spots[KDTree(taken[:, :2]).query(spots[:, :2])[0] > _ROOM_M])
    return replace(objects, positions=positions)


def simulated_days(count, first=ROUND):
    """Each day is two laps and a bit, from anywhere on the round."""
    objects = None
    for day in range(count):
        start = day * 0.618 % 1.0 / 3.3
        scenario = replace(
            first, world_seed=first.seed, seed=first.seed + 1000 * day, laps=3.3, part=(start, start + 2.3 / 3.3),
            start_time=first.start_time + 86_400.0 * day,
        )  # fmt: skip
        sim = simulate(scenario)
        objects = _overnight(objects, scenario) if day else sim.objects
        streams = tuple(make_stream(scenario, objects, sim.drive, stream.camera) for stream in sim.streams)
        yield replace(sim, objects=objects, streams=streams)


def _life(first):
    """A row for each day, as `days` names them, with the wrong merges last."""
    rows, map_from_world = [], None
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "map.cmap"
        for sim in simulated_days(_DAYS, first):
            engine = drive(sim, map_file=path if rows else None)
            engine.save(path)
            view, trajectory, truth = engine.view(), engine.trajectory(), sim.drive.world_from_base[:, :3, 3]
            if map_from_world is None:
                map_from_world = procrustes(truth, trajectory[1][:, :3, 3], np.ones(len(truth)))
            in_frame = np.sqrt(np.mean(lengths(transform(map_from_world, truth) - trajectory[1][:, :3, 3]) ** 2))
            places = transform(inverse(map_from_world), view.landmarks.positions)
            stale = KDTree(sim.objects.positions).query(places)[0] > _ROOM_M / 2.0
            figures = score(sim, trajectory, engine.associations())
            sizes = [path.stat().st_size / 1e6, figures.trajectory_error, len(view.path), len(places)]
            rows.append([*sizes, stale.mean(), in_frame, figures.wrong_merges])
    return np.array(rows)


def days():
    """Says whether the last ten days' map and error are level with the ten before, in a frame that holds still."""
    lives = np.array(in_parallel(_life, [replace(ROUND, seed=seed) for seed in (0, 1)]))
    tens = lives.reshape(len(lives), -1, 10, lives.shape[-1])
    means, worst, wrong = tens[..., :5].mean(axis=2), tens[..., 5].max(axis=2), tens[..., 6].sum(axis=2).astype(int)
    rows = [
        [seed, f"{10 * ten + 1} to {10 * ten + 10}", size, error, round(keyframes), round(landmarks), f"{stale:.1%}"]
        + [worst[seed, ten], wrong[seed, ten]]
        for seed, life in enumerate(means)
        for ten, (size, error, keyframes, landmarks, stale) in enumerate(life)
    ]
    names = ["Saved map, MB", "Error, m", "Keyframes", "Landmarks", "Of no object"]
    print_table(["Seed", "Days", *names, "Worst day in the first day's frame, m", "Wrong merges"], rows)
    return (means[:, -1, :2] <= _LEVEL * means[:, -2, :2]).all() and worst.max() <= _IN_FRAME_M and not wrong.any()
