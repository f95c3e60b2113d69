"""Detectors' own messages over DDS. The node is told no type, and finds each package as in a sourced workspace."""

import os

import detector_kit as kit
import numpy as np
import pytest
from live_rig import xyz
from live_worlds import lap
from scipy.spatial import KDTree

from constellation_merge_ros.arrays.geometry import inverse, transform
from constellation_merge_ros.inputs.messages.detectors import DETECTORS
from constellation_merge_ros.inputs.messages.detectors.base import message_text
from constellation_merge_ros.ros.interfaces import ensure_package, ros_type
from constellation_merge_ros.ros.interfaces.installed import installed_store
from constellation_merge_ros.simulation.world import CLASSES

YOLO = "yolo_msgs/msg/DetectionArray"
ZED = "zed_msgs/msg/ObjectsStamped"
APRILTAG = "apriltag_msgs/msg/AprilTagDetectionArray"
PART = {"part": (0.0, 0.35), "planar": True}


@pytest.fixture(scope="module")
def workspace(tmp_path_factory):
    """The environment in which the three packages are installed."""
    prefixes = []
    for detector in map(DETECTORS.get, (YOLO, ZED, APRILTAG)):
        (source := tmp_path_factory.mktemp(detector.package) / "msg").mkdir()
        for name, fields in detector.layouts[0].items():
            (source / f"{name}.msg").write_text(message_text(fields))
        prefixes += filter(None, [ensure_package(detector.package, source.parent)])
    return {
        variable: os.pathsep.join(filter(None, [*(str(one / folder) for one in prefixes), os.environ.get(variable)]))
        for variable, folder in (("PYTHONPATH", "python"), ("LD_LIBRARY_PATH", "lib"))
    }


def mapped(start, workspace, producer, recording):
    """The class and the nearest true object of each landmark."""
    rig = start({"planar": True}, environment=workspace)
    rig.send(
        (topic, kind, time_ns, message if topic == "/odom" else bytes(kit.store().serialize_cdr(message, kind)))
        for topic, kind, time_ns, message in kit.as_sent_by(producer, recording)
    )
    rig.settle()
    assert not [key for key in rig.values() if key.startswith("dropped") and "odometry" not in key]
    assert "carries" not in rig.statuses()["inputs"].message
    drive, landmarks = lap(**PART), list(rig.landmarks().values())
    map_from_world = drive.drive.odom_from_base[0] @ inverse(drive.drive.world_from_base[0])
    distances, objects = KDTree(transform(map_from_world, drive.objects.positions)).query(
        [xyz(landmark.position) for landmark in landmarks]
    )
    assert len(landmarks) >= 5 and np.median(distances) < 0.6
    return [landmark.class_name for landmark in landmarks], objects.tolist()


@pytest.mark.parametrize(("producer", "sensor"), [(kit.yolo_3d, "depth"), (kit.yolo_2d, "boxes"), (kit.zed, "depth")])
def test_objects_are_mapped_where_they_stand(start, workspace, producer, sensor):
    drive = lap(sensor=sensor, tracking_ids=True, **PART)
    classes, objects = mapped(start, workspace, producer, list(drive.messages()))
    assert classes == [CLASSES[drive.objects.classes[number]] for number in objects]


def test_apriltag_ros_is_joined_to_its_poses_on_tf(start, workspace):
    classes, objects = mapped(start, workspace, kit.apriltag_ros, kit.as_markers(lap(**PART), "tag36h11"))
    assert classes == [f"tag36h11:{number}" for number in objects]


@pytest.mark.parametrize("type_name", [YOLO, ZED, APRILTAG])
def test_the_layout_is_taken_from_the_installed_package(workspace, type_name):
    assert installed_store(type_name).hash_rihs01(type_name) == kit.store().hash_rihs01(type_name)


def test_a_missing_package_is_named_once_and_the_topic_stays_usable(start, workspace, tmp_path):
    (tmp_path / "zed_msgs.py").touch()  # hides the package where the machine has it
    rig = start(environment={"PYTHONPATH": os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])})
    publisher = rig.node.create_publisher(ros_type(ZED), rig.name("/detections"), 1)
    rig.says("inputs", f"{rig.namespace}/detections carries {ZED}", "package zed_msgs", "install it")
    rig.fresh("/diagnostics")
    assert sum("zed_msgs" in line for line in rig.log().splitlines()) == 1
    rig.node.destroy_publisher(publisher)
    rig.send(lap(sensor="depth", **PART).messages())
    rig.wait(rig.landmarks)
