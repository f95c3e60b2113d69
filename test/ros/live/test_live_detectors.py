"""Detectors' own messages over DDS. The node is told no type, and finds each package as in a sourced workspace."""

import os

import detector_kit as kit
import pytest
from live_rig import xyz
from live_worlds import lap
from scipy.spatial import KDTree

from constellation_merge_ros.inputs.messages.detectors import DETECTORS
from constellation_merge_ros.inputs.messages.detectors.base import message_text
from constellation_merge_ros.ros.interfaces import ensure_package, ros_type
from constellation_merge_ros.ros.interfaces.installed import installed_store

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


@pytest.mark.parametrize("producer", [kit.yolo_3d, kit.yolo_2d, kit.zed, kit.apriltag_ros])
def test_the_map_is_that_of_vision_msgs(start, workspace, producer):
    numbered = producer is kit.apriltag_ros
    drive = lap(sensor="boxes" if producer is kit.yolo_2d else "depth", tracking_ids=not numbered, **PART)
    recording = kit.as_markers(drive, "tag36h11") if numbered else list(drive.messages())
    rig = start(environment=workspace)
    rig.send(
        (topic, kind, time_ns, message if topic == "/odom" else bytes(kit.store().serialize_cdr(message, kind)))
        for topic, kind, time_ns, message in kit.as_sent_by(producer, recording)
    )
    wanted = kit.standard_map(recording, numbered, finished=False).landmarks
    assert len(wanted.labels) >= 5

    def check():
        found = list(rig.landmarks().values())
        assert len(found) == len(wanted.labels)
        distances, nearest = KDTree(wanted.positions).query([xyz(landmark.position) for landmark in found])
        assert [landmark.class_name for landmark in found] == [wanted.labels[row] for row in nearest]
        assert distances.max() < 0.2

    rig.settle()
    rig.eventually(check)
    assert not [key for key in rig.values() if key.startswith("dropped") and "odometry" not in key]
    assert "carries" not in rig.statuses()["inputs"].message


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
