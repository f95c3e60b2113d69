"""The node in a robot stack."""

import json
from pathlib import Path

from ament_index_python.packages import get_package_share_directory
from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch.conditions import IfCondition
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node

from launch import LaunchContext, LaunchDescription

PACKAGE = "constellation_merge_ros"
CONFIG = Path(get_package_share_directory(PACKAGE), "config")
TOPICS = {
    "odom": "nav_msgs/Odometry.",
    "detections": "vision_msgs/Detection3DArray, or any detector's type in docs/connecting.md.",
    "detections_2d": "vision_msgs/Detection2DArray, or the boxes of yolo_ros.",
    "camera_info": "sensor_msgs/CameraInfo for the 2D detections.",
    "label_info": "vision_msgs/LabelInfo, which names numbered classes.",
    "/tf": "Write tf for a TF tree inside the namespace.",
    "/tf_static": "Write tf_static for a TF tree inside the namespace.",
}


def generate_launch_description() -> LaunchDescription:
    arguments = [
        ("params_file", str(CONFIG / "params.yaml"), "A ROS 2 parameter file."),
        ("namespace", "", "The namespace of the node and of its relative topics."),
        ("use_sim_time", "", "true or false. Empty: as in params_file."),
        ("autostart", "", "false leaves the node to a lifecycle manager. Empty: as in params_file."),
        ("map_file_name", "", "The saved map to start from. Empty: as in params_file."),
        ("rviz", "false", "Start RViz."),
        *((_argument(topic), topic, text) for topic, text in TOPICS.items()),
    ]
    declared = [DeclareLaunchArgument(name, default_value=value, description=text) for name, value, text in arguments]
    return LaunchDescription([*declared, OpaqueFunction(function=_nodes)])


def _argument(topic: str) -> str:
    return f"{topic.lstrip('/')}_topic"


def _nodes(context: LaunchContext) -> list[Node]:
    given = context.launch_configurations
    overrides = [f"{name}:={given[name]}" for name in ("use_sim_time", "autostart") if given[name]]
    if given["map_file_name"]:
        overrides.append(f"map_file_name:={json.dumps(given['map_file_name'], ensure_ascii=False)}")
    # As arguments, not `parameters`: launch would only warn of a missing file, and go on with the defaults.
    settings = ["--params-file", given["params_file"], *(word for override in overrides for word in ("-p", override))]
    remappings = [(topic, given[_argument(topic)]) for topic in TOPICS]
    common = {"namespace": given["namespace"] or None, "remappings": remappings, "output": "screen"}
    slam = Node(package=PACKAGE, executable="constellation_merge", ros_arguments=settings, **common)
    rviz = Node(
        package="rviz2",
        executable="rviz2",
        arguments=["-d", str(CONFIG / "constellation_merge.rviz")],
        parameters=[{"use_sim_time": given["use_sim_time"].lower() == "true"}],
        condition=IfCondition(LaunchConfiguration("rviz")),
        **common,
    )
    return [slam, rviz]
