"""The sensor's steady errors are learnt and named, and a sound robot is left alone."""

from dataclasses import replace

import numpy as np
import pytest
from engine_kit import configured, feed, scored, world
from scipy.spatial.transform import Rotation

from constellation_merge_ros.arrays.geometry import assemble, interpolate, lengths
from constellation_merge_ros.calibration.conventions import BODY_FROM_OPTICAL
from constellation_merge_ros.calibration.selection import best_by_steps, best_of_all
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.records import Scan

LAPS = {"route": "lap", "size": 0.7, "laps": 2.0, "density": 0.08}


def spoiled(sim, spoil, **parameters):
    records = [spoil(one) if isinstance(one, Scan) else one for one in sim.records()]
    engine = Engine(configured(sim, **parameters), keep_history=True)
    return feed(engine, sorted(records, key=lambda one: one.stamp_ns))


def findings(engine):
    return {fault.code: fault.text for fault in engine.progress().findings}


def mounts(engine):
    return [sensor.mount for sensor in engine._slam.state.bias.sensors.values()]


@pytest.mark.parametrize("seed", range(10))
def test_adding_terms_one_at_a_time_finds_the_best_of_all_choices(seed):
    rng, none = np.random.default_rng(seed), np.zeros(6, bool)
    design, truth = rng.normal(size=(200, 6)), rng.choice([0.0, 0.0, -1.0, 0.7], 6)
    say = design.T @ design, design.T @ (design @ truth + rng.normal(size=200)), np.ones(6), none
    terms = best_by_steps(*say)[0]
    assert terms == pytest.approx(best_of_all(*say)[0]) and terms == pytest.approx(truth, abs=0.25)
    assert ((terms != 0) == (truth != 0)).all()


@pytest.mark.parametrize("fields", [{}, {"planar": True}, {"sensor": "boxes"}], ids=str)
def test_a_pitched_camera_is_measured_and_made_up_for(fields, tmp_path):
    sim, turn = world(**LAPS, **fields), Rotation.from_rotvec([0.0, -0.08, 0.0]).as_matrix()

    def pitched(scan):
        mount = scan.base_from_sensor
        return replace(scan, base_from_sensor=assemble(turn @ mount[:3, :3], mount[:3, 3]))

    engine = spoiled(sim, pitched)
    (mount,) = mounts(engine)
    assert mount == pytest.approx([0, 0.08, 0, 0, 0, 0], abs=0.012) and list(findings(engine)) == ["mount_error"]
    assert f"pitch {np.degrees(mount[1]):.1f} " in findings(engine)["mount_error"]
    assert scored(sim, engine).wrong_merges == 0 and scored(sim, engine).trajectory_error < 0.15
    engine.save(tmp_path / "map")
    assert findings(Engine.load(tmp_path / "map", engine.config)) == findings(engine)


def test_late_stamps_are_found():
    sim, late_ns = world(**LAPS | {"laps": 3.0}), 2 * 10**8
    stamps_ns, poses = sim.drive.stamps_ns, sim.drive.odom_from_base

    def late(scan):
        row = min(stamps_ns.searchsorted(stamp_ns := scan.stamp_ns + late_ns), len(poses) - 1)
        pose = interpolate(poses[row - 1], poses[row], (stamp_ns - stamps_ns[row - 1]) / 1e8)
        return replace(scan, stamp_ns=stamp_ns, header_stamp_ns=scan.stamp_ns, odom_from_base=pose)

    engine = spoiled(sim, late)
    (mount,) = mounts(engine)
    assert (
        mount[3] == pytest.approx(0.2, abs=0.03)
        and "late by" in findings(engine)["stamp_delay"]
        and len(findings(engine)) == 1
    )
    assert scored(sim, engine).wrong_merges == 0 and scored(sim, engine).duplicates_removed > 0.9


def test_a_class_seen_by_its_near_face_is_mapped_at_its_centre():
    sim = world(**LAPS, rear_sensor=True)  # It takes views from both sides to show.

    def near_faces(scan):
        depths = 0.4 * (np.array(scan.labels) == "box") / lengths(scan.points)
        return replace(scan, points=scan.points * (1.0 - depths[:, None]))

    engine = spoiled(sim, near_faces, detections__class_position_sigmas=["box:0.2"])
    state = engine._slam.state
    assert {state.labels[label]: face for label, face in state.near_faces.items()} == pytest.approx(
        {"box": 0.4}, abs=0.08
    )
    assert not findings(engine) and scored(sim, engine).trajectory_error < 0.1


@pytest.mark.parametrize(
    ("reading", "code", "words"),
    [
        (BODY_FROM_OPTICAL, "sensor_axes", "have body (x forward) axes"),
        (np.diag([1.0, 1.0, -1.0]), "sensor_axes", "read as (x, y, -z)"),
        (0.001 * np.eye(3), "depth_units", "multiplied by 1000."),
        (1.15 * np.eye(3), "scale_mismatch", "1.15 times as long"),
    ],
)
def test_positions_that_are_misread_are_named(reading, code, words):
    found = findings(spoiled(world(**LAPS), lambda scan: replace(scan, points=scan.points @ reading.T)))
    assert list(found) == [code] and words in found[code]


def test_nothing_is_learnt_from_positions_on_the_wrong_axes():
    engine = spoiled(world(**LAPS), lambda scan: replace(scan, points=scan.points @ BODY_FROM_OPTICAL.T))
    assert not any(engine.progress().odometry_bias.values()) and engine.progress().state.value == "uncertain"
    assert engine.tuned_config().odometry.translation_sigma < 0.2


@pytest.mark.parametrize("fields", [{}, {"noise": "high", "planar": True}, {"rear_sensor": True}], ids=str)
def test_a_sound_robot_gets_no_finding_and_no_turn_of_its_mount(fields):
    engine = spoiled(world(**LAPS, **fields), lambda scan: scan)
    assert not findings(engine) and not np.any([mount[:3] for mount in mounts(engine)])


def test_a_wrong_focal_length_is_named_and_not_blamed_on_the_wheels():
    sim = world(**LAPS | {"size": 0.5, "laps": 3.0})
    engine = spoiled(sim, lambda scan: replace(scan, points=scan.points * [0.85, 0.85, 1.0]))
    assert list(findings(engine)) == ["focal_length"] and mounts(engine)[0][5] == pytest.approx(0.176, abs=0.03)
    assert abs(engine.progress().odometry_bias["turn_scale"]) < 0.01 and scored(sim, engine).trajectory_error < 0.15


def test_a_straight_way_teaches_no_focal_length():
    sim = world(route="streets", part=(0.0, 0.08))
    assert mounts(spoiled(sim, lambda scan: scan))[0][5] == 0.0
