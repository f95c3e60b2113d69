"""One robot's share of a fleet: the node in the robot's namespace. The arguments of slam.launch.py apply too."""

from pathlib import Path

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import LaunchConfiguration


def generate_launch_description() -> LaunchDescription:
    name = LaunchConfiguration("name")
    slam = PythonLaunchDescriptionSource(str(Path(__file__).with_name("slam.launch.py")))
    return LaunchDescription(
        [
            DeclareLaunchArgument("name", description="The robot's name in the fleet, which no other may have."),
            DeclareLaunchArgument("namespace", default_value=name, description="The robot's namespace."),
            # Every robot has a frame called odom, so each needs a TF tree of its own, as in Nav2.
            DeclareLaunchArgument("tf_topic", default_value="tf", description="The robot's TF."),
            DeclareLaunchArgument("tf_static_topic", default_value="tf_static", description="Its static TF."),
            IncludeLaunchDescription(slam, launch_arguments={"fleet_name": name}.items()),
        ]
    )
