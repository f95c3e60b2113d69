"""Real data: Victoria Park (Guivant and Nebot, University of Sydney), from the file that gtsam installs."""

from collections import defaultdict
from pathlib import Path

import numpy as np
from engine_kit import feed

from constellation_merge_ros.arrays.geometry import assemble, exponential, lengths, transform
from constellation_merge_ros.arrays.solver import gtsam
from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.merging.consistency import procrustes
from constellation_merge_ros.records import Odometry, Scan

TRACK_GAP, TRACK_LIFE = 25, 150
"""In poses: an id is cut after this long unseen, and at this age."""
STEP_NS = 10**8
ROBOT = {
    "planar": True,
    "minimum_travel_distance": 1.5,
    "odometry.translation_sigma": 0.06,
    "odometry.rotation_sigma": 0.015,
    "odometry.turn_sigma": 0.04,
    "detections.range_sigma": 0.1,
    "detections.bearing_sigma": 0.01,
    "detections.position_sigma": 0.1,
    "detections.max_range": 30.0,
    "tracking.min_detections": 1,
}


def read():
    """Each pose's step from the one before, and its sightings as (tree, x, y)."""
    steps, sightings = [np.zeros(3)], [[]]
    for line in Path(gtsam.findExampleDataFile("victoria_park.txt")).read_text().splitlines():
        kind, _, other, *numbers = line.split()
        if kind == "ODOMETRY":
            steps.append(np.array(numbers[:3], float))
            sightings.append([])
        else:
            sightings[-1].append((int(other), float(numbers[0]), float(numbers[1])))
    return steps, sightings


def step_noise(step):
    distance = np.hypot(*step[:2]) + 0.01
    shift = ROBOT["odometry.translation_sigma"] ** 2 * distance
    turn = ROBOT["odometry.rotation_sigma"] ** 2 * distance + ROBOT["odometry.turn_sigma"] ** 2 * abs(step[2])
    return gtsam.noiseModel.Diagonal.Variances(np.array([shift, shift, turn]))


def solve_with_full_ids(steps, sightings):
    """The poses of the file's own 2D problem, with the robot's noise, by GTSAM alone."""
    isam, graph, values = gtsam.ISAM2(), gtsam.NonlinearFactorGraph(), gtsam.Values()
    robust = gtsam.noiseModel.mEstimator.Cauchy.Create(2.0)  # A handful of sightings carry the wrong id.
    pose, known, offset = gtsam.Pose2(), set(), len(steps)
    graph.add(gtsam.PriorFactorPose2(0, pose, step_noise(np.zeros(3))))
    for number, (step, seen) in enumerate(zip(steps, sightings, strict=True)):
        pose = pose.compose(gtsam.Pose2(*step))
        values.insert(number, pose)
        if number:
            graph.add(gtsam.BetweenFactorPose2(number - 1, number, gtsam.Pose2(*step), step_noise(step)))
        for tree, x, y in seen:
            if tree not in known:
                known.add(tree)
                values.insert(offset + tree, pose.transformFrom(np.array([x, y])))
            distance, view = np.hypot(x, y), ROBOT["detections.position_sigma"]
            sigmas = np.hypot(
                [ROBOT["detections.bearing_sigma"], ROBOT["detections.range_sigma"]], [view / distance, view]
            )
            sensor = gtsam.noiseModel.Robust.Create(robust, gtsam.noiseModel.Diagonal.Sigmas(sigmas))
            graph.add(gtsam.BearingRangeFactor2D(number, offset + tree, gtsam.Rot2(np.arctan2(y, x)), distance, sensor))
        if number % 20 == 0 or number == len(steps) - 1:
            isam.update(graph, values)
            graph, values, pose = gtsam.NonlinearFactorGraph(), gtsam.Values(), isam.calculateEstimatePose2(number)
    solution = gtsam.LevenbergMarquardtOptimizer(isam.getFactorsUnsafe(), isam.calculateEstimate()).optimize()
    return gtsam.utilities.extractPose2(solution)


def records_with_short_ids(steps, sightings):
    pose, tracks = np.eye(4), {}
    for number, ((x, y, turn), seen) in enumerate(zip(steps, sightings, strict=True)):
        pose = pose @ assemble(exponential(np.array([0, 0, turn, 0, 0, 0]))[:3, :3], [x, y, 0])
        names = []
        for tree, _, _ in seen:
            born, last = tracks.get(tree, (number, number))
            born = number if number - last > TRACK_GAP or number - born > TRACK_LIFE else born
            tracks[tree] = born, number
            names.append(f"{tree}-{born}")
        points, stamp = np.array([(x, y, 0.0) for _, x, y in seen]).reshape(-1, 3), number * STEP_NS
        yield Odometry(stamp, pose)
        yield Scan(
            stamp, pose, np.eye(4), "laser", points, ("tree",) * len(seen), np.arange(len(seen)), 0 * points,
            tracking_ids=tuple(names),
        )  # fmt: skip


def error(positions, reference):
    aligned = transform(procrustes(positions, reference, np.ones(len(reference))), positions)
    return np.sqrt((lengths(aligned - reference) ** 2).mean())


def test_short_tracks_come_within_a_metre_of_the_full_ids():
    steps, sightings = read()
    assert max(map(len, sightings)) == 2
    poses, records = solve_with_full_ids(steps, sightings), list(records_with_short_ids(steps, sightings))
    reference = poses * [1, 1, 0]
    engine = feed(Engine(Config().updated(ROBOT), keep_history=True), records)
    assert error(np.array([record.odom_from_base[:3, 3] for record in records[::2]]), reference) > 30.0
    assert engine.progress().merges > 200
    assert error(engine.trajectory()[1][:, :3, 3], reference) < 1.0
    places = defaultdict(list)
    for stamp, index, track, landmark in engine.associations().tolist():
        (x, y, heading), (_, ahead, left) = poses[stamp // STEP_NS], sightings[stamp // STEP_NS][index]
        # Some ids in the file are wrong, so a sighting is placed by the reference's pose.
        places[landmark, track].append(complex(x, y) + np.exp(1j * heading) * complex(ahead, left))
    first_track = {}
    for (landmark, _), seen in places.items():
        assert abs(np.mean(seen) - first_track.setdefault(landmark, np.mean(seen))) < 2.0
