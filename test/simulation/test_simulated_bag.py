"""The bag and the files in it."""

import numpy as np
import pytest
import yaml
from rosbags.rosbag2 import Reader

from constellation_merge_ros.arrays.geometry import pose_from
from constellation_merge_ros.config import Config
from constellation_merge_ros.errors import UserError
from constellation_merge_ros.inputs.messages.intake import Intake
from constellation_merge_ros.inputs.messages.typestore import typestore
from constellation_merge_ros.records import Scan
from constellation_merge_ros.simulation import Scenario, simulate

SHORT = {"route": "lap", "laps": 0.3}


def through_intake(bag, config):
    intake, records, store = Intake(config, pytest.fail), [], typestore()
    with Reader(bag) as reader:
        for connection, _, data in reader.messages():
            topic, message = connection.topic, store.deserialize_cdr(data, connection.msgtype)
            if topic == "/odom":
                records += intake.odometry(message)
            elif topic == "/tf_static":
                records += intake.transforms(message, True)
            elif topic.endswith("camera_info"):
                records += intake.camera_info(topic.replace("camera_info", "detections_2d"), message)
            else:
                records += (intake.detections_2d if topic.endswith("2d") else intake.detections_3d)(topic, message)
    return records + intake.flush()


@pytest.mark.parametrize("fields", [{}, {"sensor": "boxes"}, {"sensor": "boxes", "distortion": True}])
def test_the_bag_gives_the_same_records(tmp_path, fields):
    sim = simulate(Scenario(rear_sensor=True, **SHORT, **fields))
    sim.write(tmp_path / "bag")
    read = through_intake(tmp_path / "bag", Config().updated(sim.parameters))
    for found, expected in zip(read, sim.records(), strict=True):
        assert found.stamp_ns == expected.stamp_ns
        assert np.allclose(found.odom_from_base, expected.odom_from_base)
        if isinstance(expected, Scan):
            assert (found.sensor, found.labels) == (expected.sensor, expected.labels)
            assert np.allclose(found.base_from_sensor, expected.base_from_sensor)
            assert np.allclose(found.points, expected.points, atol=1e-4)
            assert np.allclose(found.sizes, expected.sizes, atol=1e-4)
            # The intake also takes a box that is merely near the border as cut.
            assert found.cut is None if expected.cut is None else found.cut[expected.cut].all()


def test_the_bag_carries_scores_and_shapes(tmp_path):
    sim = simulate(Scenario(extent=3.0, real_score=(0.4, 0.7), **SHORT))
    sim.write(tmp_path / "bag")
    read = through_intake(tmp_path / "bag", Config().updated(sim.parameters))
    for name in ("sizes", "scores", "orientations"):
        found = [getattr(scan, name) for scan in read if isinstance(scan, Scan) and scan.labels]
        assert np.allclose(np.concatenate(found), getattr(sim.streams[0], name))
    shapes = np.loadtxt(tmp_path / "bag" / "truth_objects.csv", delimiter=",", skiprows=1, usecols=(7, 8, 9, 10))
    assert np.allclose(shapes, np.column_stack([sim.objects.sizes, sim.objects.headings]), atol=1e-6)


def test_messages_carry_the_tracking_ids():
    sim = simulate(Scenario(tracking_ids=True, **SHORT))
    sent = [tuple(d.id for d in message.detections) for topic, _, _, message in sim.messages() if "detections" in topic]
    assert sent == [record.tracking_ids for record in sim.records() if isinstance(record, Scan)]
    assert any(sent)


def test_the_files_hold_the_parameters_and_the_truth(tmp_path):
    sim, bag = simulate(Scenario(repeated="bays", clutter=1.0, **SHORT)), tmp_path / "new" / "bag"
    sim.write(bag)
    assert yaml.safe_load((bag / "params.yaml").read_text())["/**"]["ros__parameters"] == sim.parameters
    rows = np.loadtxt(bag / "truth.tum")
    assert np.allclose(rows[:, 0], sim.drive.stamps_ns * 1e-9, rtol=0, atol=1e-6)
    assert np.allclose(pose_from(rows[:, 1:4], rows[:, 4:]), sim.drive.world_from_base, atol=1e-6)
    detections = np.loadtxt(bag / "truth_detections.csv", np.int64, delimiter=",", skiprows=1)
    assert np.array_equal(detections, sim.detection_truth)
    objects = np.loadtxt(bag / "truth_objects.csv", delimiter=",", skiprows=1, usecols=(2, 3, 4, 5))
    assert np.allclose(objects, np.column_stack([sim.objects.positions, sim.objects.repeated]), atol=1e-6)
    assert list(bag.parent.iterdir()) == [bag]


@pytest.mark.parametrize(("name", "cause"), [("taken", "already exists"), ("taken/bag", "cannot write")])
def test_nothing_is_overwritten(tmp_path, name, cause):
    (tmp_path / "taken").write_text("mine")
    with pytest.raises(UserError, match=cause):
        simulate(Scenario(**SHORT)).write(tmp_path / name)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
