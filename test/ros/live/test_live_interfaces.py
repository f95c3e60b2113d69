import os
import signal
import subprocess
import sys
import time

import pytest
import rclpy

from constellation_merge_ros.errors import SetupError
from constellation_merge_ros.outputs.message_types import store
from constellation_merge_ros.ros import interfaces

UPSTREAM = {
    "vision_msgs/msg/Detection3DArray": "793f5eab9595ac1c0da07873cc859db42eae51f0ee76056db8562515d830e018",
    "vision_msgs/msg/Detection2DArray": "214274120007f4a683866481336b70310268cfa107aebe9d594a6acf75bda968",
    "vision_msgs/msg/LabelInfo": "3d37df4015cdf660cc851c51897f2acd957e1ca6205ba0a99aebffb9406b0783",
}
GENERATE = """
import pathlib, sys
from constellation_merge_ros.ros import interfaces
interfaces._load(interfaces._cached("tiny_msgs", pathlib.Path(sys.argv[1])))
from rclpy.serialization import serialize_message
from tiny_msgs.msg import Tiny
print(serialize_message(Tiny(value=7))[4])
"""


def announced_hash(type_name):
    node = rclpy.create_node("hashes")
    try:
        topic = node.create_publisher(interfaces.ros_type(type_name), type_name.replace("/", "_"), 1).topic_name
        return bytes(node.get_publishers_info_by_topic(topic)[0].topic_type_hash.value).hex()
    finally:
        node.destroy_node()


@pytest.mark.parametrize("type_name", UPSTREAM)
def test_vision_msgs_have_upstreams_hashes(type_name):
    assert announced_hash(type_name) == UPSTREAM[type_name]


@pytest.mark.parametrize(
    "type_name",
    [
        "constellation_merge_ros/msg/LandmarkArray",
        "constellation_merge_ros/msg/LocalizationStatus",
        "constellation_merge_ros/msg/MergeHypothesisArray",
        "visualization_msgs/msg/MarkerArray",
        "tf2_msgs/msg/TFMessage",
        "sensor_msgs/msg/CameraInfo",
        "nav_msgs/msg/Odometry",
        "nav_msgs/msg/Path",
    ],
)
def test_what_is_serialised_without_ros_has_the_layout_of_this_ros(type_name):
    assert store().hash_rihs01(type_name) == f"RIHS01_{announced_hash(type_name)}"


@pytest.fixture
def definitions(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    (tmp_path / "msg").mkdir()
    (tmp_path / "msg" / "Tiny.msg").write_text("uint8 value\n")
    return tmp_path


def test_generation_survives_a_kill_and_runs_once_for_two_starts(definitions):
    def generator():
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        words = [sys.executable, "-c", GENERATE.strip(), str(definitions)]
        return subprocess.Popen(words, env=environment, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)

    with generator() as killed:
        while killed.poll() is None and not list(definitions.glob("cache/*/*.partial/build")):
            time.sleep(0.02)
        killed.kill()
    assert killed.returncode == -signal.SIGKILL
    outputs = [process.communicate(timeout=300) for process in [generator(), generator()]]
    assert [printed for printed, _ in outputs] == ["7\n", "7\n"], outputs
    assert sum("Generating" in said for _, said in outputs) == 1
    assert not list(definitions.glob("cache/*/*.partial"))


def test_a_missing_compiler_is_named(definitions, monkeypatch):
    monkeypatch.setenv("CXX", "absent-compiler")
    with pytest.raises(SetupError, match="needs absent-compiler"):
        interfaces._cached("tiny_msgs", definitions)
