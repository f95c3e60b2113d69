from dataclasses import replace
from itertools import permutations

import numpy as np
import pytest
from engine_kit import at, feed, scan

from constellation_merge_ros.arrays.geometry import lengths
from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.frontend.assignment import clear_choices


def engine_after(scans, **parameters):
    config = Config().updated({"merging.mode": "off"} | parameters)
    return feed(Engine(config, keep_history=True), (record for pair in scans for record in pair))


def rays(step, pose, point, **fields):
    odometry, made = scan(step, pose, point, focal_length=500.0, sizes=np.array([[0.05, 0.05, 0.0]]), **fields)
    return odometry, replace(made, points=made.points / lengths(made.points)[:, None])


@pytest.mark.parametrize("seed", range(20))
def test_choices_are_those_of_the_best_assignment(seed):
    costs = np.random.default_rng(seed).uniform(0, 16, (4, 4))
    rows, columns = np.divmod(np.arange(16), 4)
    best = min(permutations(range(4)), key=lambda order: costs[range(4), order].sum())
    chosen = clear_choices(rows, columns, costs.ravel())
    assert [best[row] for row in rows[chosen]] == columns[chosen].tolist()


def test_a_detection_between_two_tracks_goes_to_neither():
    assert clear_choices(np.array([0, 0]), np.array([0, 1]), np.array([1.0, 2.0])).tolist() == []
    assert clear_choices(np.array([0, 0]), np.array([0, 1]), np.array([1.0, 9.0])).tolist() == [0]


def test_a_track_votes_on_its_class():
    engine = engine_after(
        scan(step, at(0.2 * step), [9, 3, 1], ["lamp" if step % 4 == 0 else "tree"]) for step in range(20)
    )
    landmarks = engine.view().landmarks
    assert (landmarks.labels, landmarks.detections.tolist()) == (("tree",), [20])
    assert landmarks.positions[0] == pytest.approx([9, 3, 1], abs=1e-3)


def test_an_object_out_of_view_comes_back_as_a_new_track():
    engine = engine_after(scan(step, at(0.2 * step), [] if 15 < step < 45 else [9, 3, 1]) for step in range(60))
    assert len(engine.view().landmarks.ids) == 2


def test_tracking_ids_tell_close_objects_apart():
    pair = np.array([[9.0, 3.0, 1.0], [9.0, 3.1, 1.0]])
    scans = [scan(s, at(0.2 * s), pair[:: 1 - s % 2 * 2], tracking_ids=("a", "b")[:: 1 - s % 2 * 2]) for s in range(20)]
    assert np.sort(engine_after(scans).view().landmarks.positions, axis=0) == pytest.approx(pair, abs=0.01)


def longest_track(understated, **fields):
    """Of 200 sightings of one object, whose noise is so many times that stated."""
    points = [9.0, 3.0, 1.0] + np.random.default_rng(0).normal(0.0, 0.02 * understated, (200, 3))
    stated = 0.02**2 * np.eye(3)[None]
    scans = (scan(s, at(0.01 * s), point, covariances=stated, **fields) for s, point in enumerate(points))
    sigmas = {"detections.position_sigma": 0.001, "odometry.translation_sigma": 0.001, "odometry.rotation_sigma": 1e-4}
    return engine_after(scans, **sigmas, **{"learning.fixed": ["*"]}).view().landmarks.detections.max()


def test_a_track_outlasts_noise_that_is_larger_than_stated():
    assert longest_track(2.0) > 185


def test_a_markers_number_holds_its_track_together():
    assert longest_track(3.0, numbered=True) == 200


def test_a_detectors_covariance_sets_the_uncertainty():
    stated = np.diag([0.01, 0.01, 4.0])[None]
    engine = engine_after(scan(step, at(0.0), [9, 3, 1], covariances=stated) for step in range(10))
    assert engine.view().landmarks.covariances[0] == pytest.approx(stated[0] + 0.01 * np.eye(3), abs=1e-3)


def test_a_box_waits_for_parallax_and_is_then_triangulated():
    standing = [rays(step, at(0.0), [9, 4, 1]) for step in range(30)]
    assert engine_after(standing).progress().landmarks == 0
    assert engine_after(rays(step, at(0.1 * step), [15, 0, 0]) for step in range(50)).progress().landmarks == 0
    passing = engine_after(standing + [rays(30 + step, at(0.1 * step), [9, 4, 1]) for step in range(70)])
    assert passing.view().landmarks.positions == pytest.approx(np.array([[9, 4, 1]]), abs=0.05)


def test_a_box_cut_by_the_border_keeps_its_track_but_moves_no_landmark():
    whole = [rays(step, at(0.1 * step), [9, 4, 1]) for step in range(60)]
    cut = [rays(step, at(0.1 * step), [9.1, 4, 1], cut=np.array([True])) for step in range(60, 70)]
    landmarks = engine_after(whole + cut).view().landmarks
    assert landmarks.detections.tolist() == [70]
    assert landmarks.positions == pytest.approx(engine_after(whole).view().landmarks.positions, abs=1e-3)


def test_standing_still_adds_nothing_to_keep():
    rng, engine, sizes = np.random.default_rng(0), Engine(Config()), []
    objects = rng.uniform([3, -5, 0], [12, 5, 2], (6, 3))
    for step in range(3000):
        points = np.vstack([objects[rng.random(6) < 0.6], rng.uniform([3, -5, 0], [12, 5, 2], (int(step % 3 == 0), 3))])
        feed(engine, scan(step * 10, at(0.0), points + rng.normal(0, 0.04, points.shape)), finish=False)
        parts = engine._slam
        sizes.append((len(parts.state.observations), len(parts.run.notes), len(parts.run.held)))
    assert engine.progress().keyframes == 1 and engine.progress().landmarks == 6
    assert np.max(sizes) < 15 and len(engine._slam.state.scans) < 150


def test_a_blurred_track_does_not_leap_to_the_next_object():
    row = np.array([[3.0, y, 0.0] for y in np.arange(-8, 9, 2.0)])
    shown = [row[:-1]] * 10 + [row[:0]] * 2 + [row[-1:]] * 10
    scans = (scan(step, at(0.1 * step), points) for step, points in enumerate(shown))
    landmarks = engine_after(scans, **{"odometry.translation_sigma": 1.0}).view().landmarks
    assert landmarks.detections.tolist() == [10] * 9
