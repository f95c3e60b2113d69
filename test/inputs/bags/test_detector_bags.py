"""A bag of each detector's own messages gives the map that the same detections give as vision_msgs."""

import re
import sqlite3
from contextlib import closing
from dataclasses import replace
from functools import cache
from pathlib import Path

import detector_kit as kit
import numpy as np
import pytest
from input_kit import Feed, array, header, lap, make, odometry, tree, write_bag
from rosbags.rosbag2 import StoragePlugin

from constellation_merge_ros.cli.replay import replay
from constellation_merge_ros.config import Config
from constellation_merge_ros.errors import BagError
from constellation_merge_ros.inputs.bags.playback import read_records
from constellation_merge_ros.inputs.bags.reader import Bag
from constellation_merge_ros.inputs.bags.topics import TopicOptions, choose_topics
from constellation_merge_ros.inputs.messages.detectors import DETECTORS
from constellation_merge_ros.inputs.messages.typestore import typestore

DRIVE = {"speed": 4.0, "clutter": 0.0, "label_flips": 0.0}
FAMILIES = ("tag36h11", "aruco")
# The start of each type's RIHS01 hash, from the definitions in its own package.
HASHES = {
    "yolo_msgs": "719290b4e201b2b6",
    "yolov8_msgs": "944b436c55dc9919",
    "zed_msgs": "0945160ef044aa44",
    "zed_interfaces": "9ccb26c48b5464f6",
    "depthai_ros_msgs": "875885ac61c19e4b",
    "depthai_ros_msgs_v3": "6c5ffb11538a103f",
    "apriltag_msgs": "6016bfe513a7c741",
    "isaac_ros_apriltag_interfaces": "45595f343aa66856",
    "aruco_opencv_msgs": "4932ea28a112a7af",
    "ros2_aruco_interfaces": "161456de7e598cd0",
    "autoware_perception_msgs": "2facd6b15786cbd1",
}
PRODUCERS = {
    "yolo_3d": (kit.yolo_3d, {}, "tracked"),
    "yolov8_3d": (kit.yolo_3d, {"package": "yolov8_msgs"}, "tracked"),
    "yolo_2d": (kit.yolo_2d, {}, "boxes"),
    "zed_msgs": (kit.zed, {}, "tracked"),
    "zed_interfaces": (kit.zed, {"package": "zed_interfaces"}, "vehicles"),
    "depthai": (kit.depthai, {}, "sizeless"),
    "depthai_v3": (kit.depthai, {"package": "depthai_ros_msgs_v3"}, "sizeless"),
    "autoware": (kit.autoware, {}, "vehicles"),
    "apriltag_ros": (kit.apriltag_ros, {}, "tag36h11"),
    "apriltag_ros_named_frames": (kit.apriltag_ros, {"name": lambda label: f"door{kit.number(label)}"}, "tag36h11"),
    "isaac_apriltag": (kit.isaac_apriltag, {}, "tag36h11"),
    "aruco_opencv": (kit.aruco_opencv, {}, "aruco"),
    "ros2_aruco": (kit.ros2_aruco, {}, "aruco"),
}


@cache
def standard(world):
    """The drive as vision_msgs."""
    if world in FAMILIES:
        return kit.as_markers(lap(**DRIVE), world)
    drive = lap(sensor="boxes", **DRIVE) if world == "boxes" else lap(tracking_ids=world == "tracked", **DRIVE)
    recording, numbers = list(drive.messages()), {}
    for one in (one for entry in recording if entry[0] == "/detections" for one in entry[3].detections):
        hypothesis = one.results[0].hypothesis
        number = numbers.setdefault(hypothesis.class_id, len(numbers))
        if world == "vehicles":
            hypothesis.class_id = list(kit.AUTOWARE_CLASSES)[number]
        elif world == "sizeless":
            hypothesis.class_id, one.bbox.size = str(number), kit.new("geometry_msgs/Vector3")
    return recording


@cache
def standard_map(world):
    return kit.standard_map(standard(world), numbered=world in FAMILIES)


def read(path):
    feed = Feed()
    with Bag(path) as bag:
        feed.records = list(read_records(bag, choose_topics(bag.topics, TopicOptions(), feed.config), feed.intake))
    return feed


def humble_bag(path, entries, store=None):
    """sqlite3, with no definitions."""
    write_bag(path, entries, StoragePlugin.SQLITE3, store=store or kit.store())
    with closing(sqlite3.connect(path / f"{path.name}.db3")) as database:
        database.execute("DROP TABLE message_definitions")
    return path


def test_the_layouts_are_those_of_the_detectors_packages():
    assert {one.package: kit.store().hash_rihs01(name)[7:23] for name, one in DETECTORS.items()} == HASHES


@pytest.mark.parametrize("name", PRODUCERS)
def test_the_map_is_that_of_vision_msgs(tmp_path, name):
    producer, options, world = PRODUCERS[name]
    feed = read(humble_bag(tmp_path / "bag", kit.as_sent_by(producer, standard(world), **options)))
    assert {scan.numbered for scan in feed.scans} == {world in FAMILIES}
    assert any(scan.tracking_ids for scan in feed.scans) == (world == "tracked")
    assert len(feed.warnings) == (name == "depthai")
    found, wanted = kit.map_of(feed.records), standard_map(world)
    assert len(wanted.landmarks.positions) > 10
    assert list(found.landmarks.labels) == list(wanted.landmarks.labels)
    assert found.progress.merges == wanted.progress.merges
    assert np.abs(found.landmarks.positions - wanted.landmarks.positions).max() < 1e-3


def test_replay_needs_no_option_and_names_the_markers(tmp_path):
    bag = write_bag(tmp_path / "bag", kit.as_sent_by(kit.apriltag_ros, standard("tag36h11")), store=kit.store())
    summary = replay(bag, tmp_path / "out", Config(), output_bag=False)
    assert summary["landmarks"] == len(standard_map("tag36h11").landmarks.positions)
    assert ",tag36h11:" in (tmp_path / "out" / "landmarks.csv").read_text()


def test_yolo_boxes_without_a_calibration_say_what_is_missing(tmp_path):
    entries = [entry for entry in kit.as_sent_by(kit.yolo_2d, standard("boxes")[:200]) if entry[0] != "/camera_info"]
    with pytest.raises(BagError, match="No CameraInfo has come for the boxes on /detections"):
        replay(write_bag(tmp_path / "bag", entries, store=kit.store()), tmp_path / "out", Config(), output_bag=False)


def zed_of_another_version(joints):
    """Entries of a standing robot that sees nothing and then one object, and the store that writes them."""
    detector, store = DETECTORS["zed_interfaces/msg/ObjectsStamped"], typestore()
    skeletons = {"Skeleton2D": f"Keypoint2Df[{joints}] keypoints", "Skeleton3D": f"Keypoint3D[{joints}] keypoints"}
    store.register(detector.types(detector.layouts[0] | skeletons))
    one = kit.zed_object("Bag", 0.9, (4.0, 1.0, 0.0), package="zed_interfaces")
    one.skeleton_2d, one.skeleton_3d = (
        replace(skeleton, keypoints=skeleton.keypoints[:joints]) for skeleton in (one.skeleton_2d, one.skeleton_3d)
    )
    arrays = [kit.new(detector.type_name, header=header(k / 10, "base_link"), objects=[one][:k]) for k in range(8)]
    sent = [("/odom", odometry(0)), *(("/objects", message) for message in arrays), ("/odom", odometry(1))]
    return [(topic, message.__msgtype__, k, message) for k, (topic, message) in enumerate(sent)], store


def test_an_older_layout_is_recognised_without_its_definition(tmp_path):
    feed = read(humble_bag(tmp_path / "bag", *zed_of_another_version(34)))
    assert [scan.points.tolist() for scan in feed.scans] == [[], *[[[4.0, 1.0, 0.0]]] * 7]


def test_an_unknown_layout_is_read_from_its_definition_or_refused_by_name(tmp_path):
    entries, store = zed_of_another_version(21)
    assert read(write_bag(tmp_path / "mcap", entries, store=store)).scans[-1].points.tolist() == [[4.0, 1.0, 0.0]]
    with pytest.raises(BagError, match="/objects are of a version of zed_interfaces/msg/ObjectsStamped"):
        read(humble_bag(tmp_path / "bag", entries, store))


def test_the_module_in_the_docs_is_all_that_a_new_detector_needs(tmp_path, monkeypatch):
    text = (Path(__file__).parents[3] / "docs" / "contributing.md").read_text()
    module = {"__package__": "constellation_merge_ros.inputs.messages.detectors"}
    exec(re.search(r"```python\n(.*?)```", text, re.DOTALL)[1], module)
    (detector,), store = module["DETECTORS"], typestore()
    monkeypatch.setitem(DETECTORS, detector.type_name, detector)
    store.register(detector.types(detector.layouts[0]))
    cone = store.types["cone_msgs/msg/Cone"]("blue", 0.9, make("geometry_msgs/Point", 4.0, 1.0, 0.0))
    cones = store.types[detector.type_name](header(0.5, "base_link"), [cone])
    sent = [("/odom", odometry(0)), ("/cones", cones), ("/odom", odometry(1))]
    entries = [(topic, message.__msgtype__, k, message) for k, (topic, message) in enumerate(sent)]
    (scan,) = read(humble_bag(tmp_path / "bag", entries, store)).scans
    assert (scan.labels, scan.points.tolist()) == (("blue",), [[4.0, 1.0, 0.0]])


def test_the_player_gets_the_bytes_as_recorded(tmp_path):
    ((topic, message),) = kit.ros2_aruco(array(0.5, tree(label="aruco:4")))
    with Bag(write_bag(tmp_path / "bag", [(topic, message.__msgtype__, 1, message)], store=kit.store())) as bag:
        assert [bytes(entry[3]) for entry in bag.raw()] == [kit.store().serialize_cdr(message, message.__msgtype__)]
