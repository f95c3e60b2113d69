"""A robot that is moved on a saved map, with no gap in its stamps, and one that is given its pose."""

import tempfile
from dataclasses import replace
from itertools import accumulate
from pathlib import Path

import numpy as np

from constellation_merge_ros.arrays.geometry import inverse, lengths, transform
from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.inputs.bags.playback import read_records
from constellation_merge_ros.inputs.bags.reader import Bag
from constellation_merge_ros.inputs.bags.topics import TopicOptions, choose_topics
from constellation_merge_ros.inputs.messages.intake import Intake
from constellation_merge_ros.merging.consistency import procrustes
from constellation_merge_ros.records import Odometry
from constellation_merge_ros.simulation import Scenario, simulate
from constellation_merge_ros.simulation.detector import make_stream
from constellation_merge_ros.simulation.drive import Drive
from constellation_merge_ros.views import Localization

from .cases import config_of
from .common import drive, in_parallel, print_table

_ROUND = Scenario(route="lap", size=2.0, density=0.06, planar=True, laps=1.3)
KINDS = {
    "3D detections": (10, _ROUND),
    "2D boxes": (10, replace(_ROUND, sensor="boxes")),
    "Identical bays": (2, replace(_ROUND, repeated="bays")),
}
"""How many worlds there are of each kind."""
_MOVES, _BEFORE_M, _AFTER_M = 10, 50.0, 90.0
_NOTICED_M, _MUST_NOTICE, _ASTRAY_M = 10.0, 0.95, 2.0
_HINTS, _HINT_M, _DAY_NS = 10, 5.0, 86_400 * 10**9


def moved_drive(first, number):
    """A second drive through the first's world, the sample after which it is moved, and how far."""
    scenario = replace(first, world_seed=first.seed, seed=1000 + 100 * first.seed + number, laps=3.2, start_time=1.8e9)
    sim, random = simulate(scenario), scenario.drive_random("move")
    places, odometry = sim.drive.world_from_base[:, :3, 3], sim.drive.odom_from_base
    per_metre, lap = (len(places) - 1) / lengths(np.diff(places, axis=0)).sum(), int(len(places) / 3.2)
    before, after, start = int(_BEFORE_M * per_metre), int(_AFTER_M * per_metre), int(random.integers(lap))
    lifted, targets = start + before, start + before + np.arange(lap)
    gaps = np.abs(lengths(places[targets] - places[lifted]) - random.uniform(3.5, 50.0))
    down = random.choice(targets[gaps <= gaps.min() + 0.2])
    rows = np.concatenate([np.arange(start, lifted + 1), down + np.arange(1, after)])
    steps = inverse(odometry[rows[1:] - 1]) @ odometry[rows[1:]]
    poses = np.array(list(accumulate(steps, np.matmul, initial=np.eye(4))))
    moved = Drive(sim.drive.stamps_ns[: len(rows)], sim.drive.world_from_base[rows], poses)
    streams = tuple(make_stream(scenario, sim.objects, moved, stream.camera) for stream in sim.streams)
    return replace(sim, drive=moved, streams=streams), before, float(lengths(places[down] - places[lifted]))


def _follow(engine, sim, map_from_world):
    """The state and the error at each sample of odometry."""
    truth, states, errors = iter(transform(map_from_world, sim.drive.world_from_base[:, :3, 3])), [], []
    for record in sim.records():
        engine.add(record)
        if isinstance(record, Odometry):
            states.append(engine.localization()[0])
            errors.append(lengths((engine.map_from_odom() @ record.odom_from_base)[:3, 3] - next(truth)))
    return np.array(states), np.array(errors)


def _world(first):
    """For each move: metres until the hint is borne out, until the move is noticed and until the robot is found;
    whether it ends localised at a wrong place; the landmarks gained; and the length of the move."""
    mapped, rows = simulate(first), []
    with tempfile.TemporaryDirectory() as folder:
        (engine := drive(mapped)).save(path := Path(folder) / "map.cmap")
        truth, landmarks = mapped.drive.world_from_base[:, :3, 3], engine.progress().landmarks
        map_from_world = procrustes(truth, engine.trajectory()[1][:, :3, 3], np.ones(len(truth)), True)
        for number in range(_MOVES):
            sim, lifted, distance = moved_drive(first, number)
            engine = Engine.load(path, Config().updated(sim.parameters))
            engine.hint(map_from_world @ sim.drive.world_from_base[0], 0.5, 0.1)
            states, errors = _follow(engine, sim, map_from_world)
            sure, per_sample = states == Localization.LOCALIZED, _BEFORE_M / lifted
            right = sure & (errors < _ASTRAY_M)
            marks = right[:lifted], (~sure | right)[lifted + 1 :], right[lifted + 1 :]
            metres = [flags.argmax() * per_sample if flags.any() else np.inf for flags in marks]
            rows.append([*metres, sure[-1] and not right[-1], engine.progress().landmarks - landmarks, distance])
    return rows


def _hinted_drive(path, config, records, map_from_base):
    """Metres until a robot that is given its exact pose is localised, and how far off it is then."""
    engine, poses = Engine.load(path, config), []
    engine.hint(map_from_base[records[0].stamp_ns], 0.25, 0.07)
    for record in records:
        engine.add(replace(record, stamp_ns=record.stamp_ns + _DAY_NS))
        if isinstance(record, Odometry):
            poses.append(record.odom_from_base)
            if engine.localization()[0] is Localization.LOCALIZED:
                error = (engine.map_from_odom() @ poses[-1] - map_from_base[record.stamp_ns])[:3, 3]
                return lengths(np.diff(np.array(poses)[:, :3, 3], axis=0)).sum(), lengths(error)
    return np.inf, np.inf


def hinted(folder):
    """Maps `warehouse` from every second scan, and drives through it on the others. Says whether a hint is quick."""
    config = config_of(case := folder / "warehouse", "own")
    with Bag(case / "bag") as bag:
        topics = choose_topics(bag.topics, TopicOptions(), config)
        records = list(read_records(bag, topics, Intake(config, lambda _: None), False))
    scans = [record.stamp_ns for record in records if not isinstance(record, Odometry)]
    first, second = (
        [record for record in records if isinstance(record, Odometry) or record.stamp_ns in own]
        for own in (set(scans[::2]), set(scans[1::2]))
    )
    engine = Engine(config, keep_history=True)
    for record in first:
        engine.add(record)
    engine.finish()
    poses = dict(zip(*engine.trajectory(), strict=True))
    starts = [row for row, record in enumerate(second) if isinstance(record, Odometry)]
    with tempfile.TemporaryDirectory() as scratch:
        engine.save(path := Path(scratch) / "map.cmap")
        starts = starts[:: len(starts) // _HINTS][:_HINTS]
        metres, errors = np.transpose([_hinted_drive(path, config, second[start:], poses) for start in starts])
    print_table(
        ["Hints in `warehouse`", "Localised after, m: first", "Median", "Worst", "Largest error then, m"],
        [[len(metres), metres[0], np.median(metres), metres.max(), errors.max()]],
    )
    return max(metres[0], np.median(metres)) <= _HINT_M and errors.max() < _ASTRAY_M


def _spread(metres):
    return ", ".join(f"{value:.1f}" for value in np.percentile(metres, [50, 95], method="nearest")).replace(
        "inf", "never"
    )


def run():
    """Says whether nearly all moves are noticed soon, and none ends localised at a wrong place."""
    rows, good = [], True
    for name, (count, scenario) in KINDS.items():
        worlds = in_parallel(_world, [replace(scenario, seed=seed) for seed in range(count)])
        hinted, noticed, found, astray, gained, _ = np.concatenate(worlds).T
        soon = noticed <= _NOTICED_M
        rows.append([name, len(soon), _spread(hinted), _spread(noticed), soon.sum(), _spread(found)])
        rows[-1] += [np.isfinite(found).sum(), int(astray.sum()), round(np.median(gained))]
        good &= not astray.any() and (scenario.repeated == "bays" or soon.mean() >= _MUST_NOTICE)
    header = ["Drives", "Moves", "Hint borne out, m", "Noticed, m", f"Within {_NOTICED_M:.0f} m", "Found, m", "Found"]
    print_table([*header, "Ends localised, and wrong", "Landmarks gained"], rows)
    return good
