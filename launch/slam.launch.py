"""The node in a robot stack."""

import json
from pathlib import Path

from ament_index_python.packages import get_package_share_directory
from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch.conditions import IfCondition
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node

PACKAGE = "constellation_merge_ros"
SHARE = Path(get_package_share_directory(PACKAGE))
TOPICS = ("odom", "detections", "detections_2d", "camera_info", "label_info", "/tf", "/tf_static")


def generate_launch_description() -> LaunchDescription:
    # The names of arguments and files are written out, so that test/launching can check them without running this.
    return LaunchDescription(
        [
            DeclareLaunchArgument(
                "params_file", default_value=str(SHARE / "config/params.yaml"), description="A ROS 2 parameter file."
            ),
            DeclareLaunchArgument(
                "namespace", default_value="", description="The namespace of the node and of its relative topics."
            ),
            DeclareLaunchArgument(
                "use_sim_time", default_value="", description="true or false. Empty: as in params_file."
            ),
            DeclareLaunchArgument(
                "autostart",
                default_value="",
                description="false leaves the node to a lifecycle manager. Empty: as in params_file.",
            ),
            DeclareLaunchArgument(
                "map_file_name", default_value="", description="The saved map to start from. Empty: as in params_file."
            ),
            DeclareLaunchArgument(
                "fleet_name", default_value="", description="Joins a fleet under this name. Empty: as in params_file."
            ),
            DeclareLaunchArgument("rviz", default_value="false", description="Start RViz."),
            DeclareLaunchArgument("odom_topic", default_value="odom", description="nav_msgs/Odometry."),
            DeclareLaunchArgument(
                "detections_topic",
                default_value="detections",
                description="vision_msgs/Detection3DArray, or any detector's type in docs/connecting.md.",
            ),
            DeclareLaunchArgument(
                "detections_2d_topic",
                default_value="detections_2d",
                description="vision_msgs/Detection2DArray, or the boxes of yolo_ros.",
            ),
            DeclareLaunchArgument(
                "camera_info_topic",
                default_value="camera_info",
                description="sensor_msgs/CameraInfo for the 2D detections.",
            ),
            DeclareLaunchArgument(
                "label_info_topic",
                default_value="label_info",
                description="vision_msgs/LabelInfo, which names numbered classes.",
            ),
            DeclareLaunchArgument(
                "tf_topic", default_value="/tf", description="Write tf for a TF tree inside the namespace."
            ),
            DeclareLaunchArgument(
                "tf_static_topic",
                default_value="/tf_static",
                description="Write tf_static for a TF tree inside the namespace.",
            ),
            OpaqueFunction(function=_nodes),
        ]
    )


def _argument(topic: str) -> str:
    return f"{topic.lstrip('/')}_topic"


def _nodes(context: LaunchContext) -> list[Node]:
    given = context.launch_configurations
    overrides = [f"{name}:={given[name]}" for name in ("use_sim_time", "autostart") if given[name]]
    if given["map_file_name"]:
        overrides.append(f"map_file_name:={json.dumps(given['map_file_name'], ensure_ascii=False)}")
    if given["fleet_name"]:
        overrides += ["fleet.enabled:=true", f"fleet.name:={json.dumps(given['fleet_name'])}"]
    # As arguments, not `parameters`: launch would only warn of a missing file, and go on with the defaults.
    settings = ["--params-file", given["params_file"], *(word for override in overrides for word in ("-p", override))]
    remappings = [(topic, given[_argument(topic)]) for topic in TOPICS]
    common = {"namespace": given["namespace"] or None, "remappings": remappings, "output": "screen"}
    slam = Node(package=PACKAGE, executable="constellation_merge", ros_arguments=settings, **common)
    rviz = Node(
        package="rviz2",
        executable="rviz2",
        arguments=["-d", str(SHARE / "config/constellation_merge.rviz")],
        parameters=[{"use_sim_time": given["use_sim_time"].lower() == "true"}],
        condition=IfCondition(LaunchConfiguration("rviz")),
        **common,
    )
    return [slam, rviz]
