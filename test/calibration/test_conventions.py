"""Wrong axes and units are told from a crowded scene, and spoil only their own sensor."""

from dataclasses import replace

import numpy as np
import pytest
from engine_kit import at, configured, feed, scan, scored, world

from constellation_merge_ros.arrays.geometry import lengths
from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.records import Scan

TURNED = np.array([[0.0, 0.0, 1.0], [-1.0, 0.0, 0.0], [0.0, -1.0, 0.0]])


def crowded_drive(seed, count, reading):
    """About so many detections in each array, shuffled anew each time."""
    rng = np.random.default_rng(seed)
    points = rng.uniform([-12, -12, 0], [40, 12, 2], (int(count * 52 * 24 / (np.pi * 144)), 3))
    engine = Engine(Config().updated({"detections.max_range": 12.0, "merging.mode": "off"}))
    for step in range(50):
        near = rng.permutation(points[lengths(points - [0.5 * step, 0, 0]) < 12.0])
        odometry, seen = scan(step, at(0.5 * step), near + rng.normal(0, 0.02, near.shape))
        feed(engine, [odometry, replace(seen, points=seen.points @ reading.T)], finish=False)
    return [fault.code for fault in engine.progress().findings]


@pytest.mark.parametrize(("seed", "count"), [(0, 100), (1, 100), (2, 150), (3, 300)])
def test_a_sound_robot_with_many_detections_in_no_order_has_no_finding(seed, count):
    assert crowded_drive(seed, count, np.eye(3)) == []


@pytest.mark.parametrize(("reading", "code"), [(TURNED, "sensor_axes"), (0.001 * np.eye(3), "depth_units")])
def test_misread_positions_are_still_named_among_so_many(reading, code):
    assert crowded_drive(0, 100, reading) == [code]


def misread(sim, until=np.inf):
    rear = sorted({record.sensor for record in sim.records() if isinstance(record, Scan)})[-1]
    for number, record in enumerate(sim.records()):
        wrong = isinstance(record, Scan) and record.sensor == rear and number < until
        yield replace(record, points=record.points @ TURNED.T) if wrong else record


def test_wrong_axes_on_one_sensor_do_not_stop_the_learning_from_the_other():
    sim = world(route="lap", laps=2.5, planar=True, rear_sensor=True, wheel_scale=0.05)
    engine = feed(Engine(configured(sim), keep_history=True), misread(sim))
    progress, figures = engine.progress(), scored(sim, engine)
    assert [fault.code for fault in progress.findings] == ["sensor_axes"]
    assert progress.odometry_bias["scale"] == pytest.approx(-0.05, abs=0.015)
    assert figures.wrong_merges == 0 and figures.trajectory_error < 0.1


def test_a_sensor_is_used_again_once_it_has_been_corrected():
    sim = world(route="lap", laps=2.0, planar=True, rear_sensor=True)
    records = list(misread(sim, until=700))
    engine = feed(Engine(configured(sim)), records[:700], finish=False)
    assert engine.progress().findings and not feed(engine, records[700:]).progress().findings
