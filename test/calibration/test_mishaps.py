"""Reversed odometry, a clock that is far off, a knocked sensor and markers of another size."""

import re
from dataclasses import replace

import numpy as np
import pytest
from engine_kit import configured, drive_past, feed, redriven, scored, steps_of, world

from constellation_merge_ros.arrays.geometry import assemble, interpolate, inverse, lengths, rotations_of
from constellation_merge_ros.calibration.findings import all_findings
from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.inputs.parameter_files import load_config
from constellation_merge_ros.outputs.robot_file import write_robot
from constellation_merge_ros.records import Scan

LAPS = {"route": "lap", "size": 0.7, "laps": 2.0, "density": 0.08, "planar": True}


def run(sim, records, **parameters):
    return feed(Engine(configured(sim, **parameters), keep_history=True), records)


def findings(engine):
    faults = all_findings(engine.progress(), {}, {})
    assert len({fault.code for fault in faults}) == len(faults)
    return {fault.code: fault.text for fault in faults}


def reversed_odometry(sim, x, y, heading):
    for record in sim.records():
        pose = record.odom_from_base
        turn = rotations_of(np.array([0.0, 0.0, heading * np.arctan2(pose[1, 0], pose[0, 0])]))
        yield replace(record, odom_from_base=assemble(turn, pose[:3, 3] * [x, y, 1.0]))


@pytest.mark.parametrize("sensor", ["depth", "boxes"])
@pytest.mark.parametrize(
    ("signs", "does"),
    [((1, -1, -1), "turns"), ((-1, -1, 1), "drives"), ((-1, 1, -1), "turns and drives"), ((1, 1, -1), "turns")],
)
def test_odometry_that_runs_the_opposite_way_is_named(sensor, signs, does):
    sim = world(**LAPS | {"laps": 1.0}, sensor=sensor)
    found = findings(run(sim, reversed_odometry(sim, *signs)))
    assert list(found) == ["odometry_axes"] and f"The odometry {does} the opposite way" in found["odometry_axes"]


def test_a_mirrored_sensor_is_blamed_where_another_agrees_with_the_odometry():
    sim = world(**LAPS, rear_sensor=True)
    rear = max(one.sensor for one in sim.records() if isinstance(one, Scan))
    records = (
        replace(one, points=one.points * [-1, 1, 1]) if getattr(one, "sensor", "") == rear else one
        for one in sim.records()
    )
    found = findings(run(sim, records))
    assert list(found) == ["sensor_axes"] and rear in found["sensor_axes"]


def clock_apart(sim, seconds):
    stamps_ns, poses, records = sim.drive.stamps_ns, sim.drive.odom_from_base, []
    for one in sim.records():
        if not isinstance(one, Scan):
            records.append(one)
        elif stamps_ns[0] < (stamp_ns := one.stamp_ns + round(seconds * 1e9)) <= stamps_ns[-1]:
            row = stamps_ns.searchsorted(stamp_ns)
            pose = interpolate(poses[row - 1], poses[row], (stamp_ns - stamps_ns[row - 1]) / 1e8)
            records.append(replace(one, stamp_ns=stamp_ns, header_stamp_ns=one.stamp_ns, odom_from_base=pose))
    return sorted(records, key=lambda one: (one.stamp_ns, isinstance(one, Scan)))


@pytest.mark.parametrize("seconds", [-2.0, -1.0, -0.5, 0.7, 1.5])
def test_a_clock_that_is_far_off_is_found_and_made_up_for(seconds, tmp_path):
    sim = world(**LAPS)
    first = run(sim, clock_apart(sim, seconds))
    found, figures = findings(first), scored(sim, first)
    assert list(found) == ["stamp_delay"] and ("late" if seconds > 0 else "early") in found["stamp_delay"]
    assert float(re.search(r"by (\S+) s", found["stamp_delay"])[1]) == pytest.approx(abs(seconds), abs=0.045)
    assert figures.wrong_merges == 0 and figures.trajectory_error < 0.3
    assert len(first.trajectory()[0]) == len(sim.drive.stamps_ns)

    write_robot(tmp_path / "robot.yaml", first.progress().robot, first.config)
    second = Engine(load_config([tmp_path / "robot.yaml"], []), keep_history=True)
    assert scored(sim, feed(second, clock_apart(sim, seconds))).trajectory_error < 0.1
    first.save(tmp_path / "map")
    assert not Engine.load(tmp_path / "map", first.config).tuned_config().detections.sensor_values


@pytest.mark.parametrize("seconds", [-2.0, -1.0])
def test_once_a_clock_is_found_the_published_pose_keeps_nothing_of_its_first_turn(seconds):
    sim = world(**LAPS | {"laps": 1.0})
    engine, errors = Engine(configured(sim)), []
    truth = iter(sim.drive.odom_from_base[0] @ inverse(sim.drive.world_from_base[0]) @ sim.drive.world_from_base)
    for record in clock_apart(sim, seconds):
        engine.add(record)
        if not isinstance(record, Scan):
            error = lengths((engine.map_from_odom() @ record.odom_from_base - next(truth))[:3, 3])
            errors += [error] if "stamp_delay" in findings(engine) else []
    assert len(errors) > 50 and max(errors) < 1.5


@pytest.mark.parametrize("sensor", ["depth", "boxes"])
def test_a_clock_that_is_stated_is_no_fault(sensor):
    sim = world(**LAPS, sensor=sensor)
    engine = run(sim, clock_apart(sim, -1.0), detections__sensor_values=["*:delay:-1.0"])
    assert not findings(engine) and scored(sim, engine).trajectory_error < 0.15


def knocked(sim, degrees, seconds, blind=0.0):
    """The sensor turns on the base's axes so long after the start, having seen nothing for the last `blind` s."""
    turn, when_ns = rotations_of(np.radians(degrees)), sim.drive.stamps_ns[0] + round(seconds * 1e9)
    for one in sim.records():
        if isinstance(one, Scan) and one.stamp_ns >= when_ns:
            axes = one.base_from_sensor[:3, :3]
            yield replace(one, points=one.points @ axes.T @ turn @ axes)
        elif not isinstance(one, Scan) or one.stamp_ns < when_ns - blind * 1e9:
            yield one


@pytest.mark.parametrize(
    ("degrees", "blind"),
    [((0, 10, 0), 0), ((0, 0, -10), 0), ((5, -8, 20), 0), ((0, 6, 0), 0), ((0, 10, 0), 1.5), ((0, 0, 12), 1.5)],
    ids=str,
)
def test_a_knock_is_timed_measured_and_made_up_for(degrees, blind, tmp_path):
    sim = world(**LAPS)
    engine = run(sim, knocked(sim, degrees, 20.0, blind))
    found, figures = findings(engine), scored(sim, engine)
    assert list(found) == ["mount_error"] and "against TF" not in found["mount_error"]
    *angles, stamp = map(float, re.findall(r"-?\d+\.\d", found["mount_error"]))
    assert angles == pytest.approx(degrees, abs=1.0)
    assert stamp - sim.scenario.start_time == pytest.approx(20.0, abs=0.3 + blind)
    assert figures.wrong_merges == 0 and figures.duplicates_removed > 0.9 and figures.trajectory_error < 0.15
    engine.save(tmp_path / "map")
    loaded = Engine.load(tmp_path / "map", engine.config)
    assert findings(loaded) == found
    assert np.allclose(loaded._slam.state.calibrated["point"], engine._slam.state.calibrated["point"])


def test_a_knock_while_the_robot_stands_is_found_once_it_drives_on():
    sim = world(**LAPS, wait=30.0, wait_at=0.3)
    engine = run(sim, knocked(sim, (0, 10, 0), 22.0))
    assert "knocked" in findings(engine)["mount_error"] and scored(sim, engine).trajectory_error < 0.15


def test_a_slip_of_the_heading_is_no_knock():
    sim = world(**LAPS)
    steps = steps_of(sim.drive.odom_from_base)
    steps[200] = steps[200] @ assemble(rotations_of(np.array([0.0, 0.0, 0.2])), np.zeros(3))
    sim = redriven(sim, np.arange(len(steps) + 1), steps)
    assert not run(sim, sim.records())._slam.state.bias.knocks


@pytest.mark.parametrize("factors", [{}, {"tag:1": 1.5, "tag:4": 0.7}, {"tag:2": 2.0}], ids=str)
def test_markers_of_another_size_are_named_with_their_factors(factors):
    rng, labels = np.random.default_rng(0), [f"tag:{number}" for number in range(6)]
    points, records = [[8.0 * number + 6.0, 1.5, 0.5] for number in range(6)], []
    for one in drive_past(points, labels, np.arange(0.0, 52.0, 0.1), reach=4.0):
        if isinstance(one, Scan):
            scales = np.array([factors.get(label, 1.0) for label in one.labels])[:, None]
            one = replace(one, points=scales * one.points + rng.normal(0.0, 0.03, one.points.shape))
        records.append(one)
    found = findings(feed(Engine(Config().updated({"detections.unique_classes": ["tag:*"]})), records))
    named = re.findall(r"(tag:\d) \((\S+)\)", found.get("scale_mismatch", ""))
    assert {label: float(factor) for label, factor in named} == pytest.approx(factors, rel=0.03)
    assert list(found) == ["scale_mismatch"] * bool(factors)
