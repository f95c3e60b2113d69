"""docs/tutorial.md, as it is typed."""

import csv
import re
import shlex
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import rclpy
from geometry_msgs.msg import PoseStamped
from live_rig import PATIENCE_S, command, matrix
from rclpy.executors import SingleThreadedExecutor

from constellation_merge_ros.ros.interfaces import ros_type

PAGE = (Path(__file__).parents[3] / "docs" / "tutorial.md").read_text()


def test_the_tutorial_leads_from_a_bag_to_a_goal_in_a_named_frame(tmp_path):
    lines = "".join(re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)).splitlines()
    *offline, node_line, play_line = (shlex.split(line.removeprefix("constellation-merge ")) for line in lines)
    for words in offline:
        assert command(*words, cwd=tmp_path).wait(5 * PATIENCE_S) == 0
    with open(tmp_path / "site" / "objects.csv", newline="") as file:
        (dock,) = (row for row in csv.DictReader(file) if row["name"] == "dock")

    nav2, executor, goals, frames = rclpy.create_node("nav2"), SingleThreadedExecutor(), [], {}
    executor.add_node(nav2)
    nav2.create_subscription(PoseStamped, "goal_pose", goals.append, 1)
    nav2.create_subscription(
        ros_type("tf2_msgs/msg/TFMessage"),
        "/tf",
        lambda one: frames.update({t.child_frame_id: t for t in one.transforms}),
        100,
    )
    (script,) = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
    environment = {"TMPDIR": str(tmp_path), "ROS_LOG_DIR": str(tmp_path)}
    running = [command(*words, cwd=tmp_path, env=environment) for words in (node_line, play_line)]
    user = subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path, stdout=subprocess.PIPE, text=True)
    try:
        deadline = time.monotonic() + 2 * PATIENCE_S
        while not (goals and {"dock", "odom"} <= frames.keys()):
            assert time.monotonic() < deadline and running[0].poll() is None
            executor.spin_once(timeout_sec=0.1)
        assert re.fullmatch(r"The dock is \d+\.\d m away.\n", user.communicate(timeout=PATIENCE_S)[0])
    finally:
        user.kill()
        for process in running:
            process.send_signal(signal.SIGINT)
            process.wait(PATIENCE_S)
        executor.shutdown()
        nav2.destroy_node()
    frame, pose = frames[goals[0].header.frame_id], goals[0].pose
    map_from_goal = matrix(frame.transform.translation, frame.transform.rotation) @ matrix(
        pose.position, pose.orientation
    )
    expected = np.array([float(dock[axis]) for axis in "xyz"]) - [0.0, 1.0, 0.0]
    assert frame.header.frame_id == "map" and map_from_goal[:3, 3] == pytest.approx(expected, abs=0.01)
