"""The node and RViz on a played bag. The arguments of slam.launch.py apply too."""

from pathlib import Path

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, ExecuteProcess, IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource
from launch.substitutions import LaunchConfiguration


def generate_launch_description() -> LaunchDescription:
    bag, rate, delay = (LaunchConfiguration(name) for name in ("bag", "rate", "delay"))
    slam = PythonLaunchDescriptionSource(str(Path(__file__).with_name("slam.launch.py")))
    return LaunchDescription(
        [
            DeclareLaunchArgument("bag", description="The rosbag2 to play."),
            DeclareLaunchArgument("rate", default_value="1.0", description="Speed of playing."),
            DeclareLaunchArgument("delay", default_value="5.0", description="Seconds for the node to start in."),
            DeclareLaunchArgument("rviz", default_value="true", description="Start RViz."),
            IncludeLaunchDescription(slam, launch_arguments={"use_sim_time": "true"}.items()),
            ExecuteProcess(
                cmd=["ros2", "bag", "play", bag, "--clock", "--rate", rate, "--delay", delay], output="screen"
            ),
        ]
    )
