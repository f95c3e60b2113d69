"""JMU-ROBOTICS-VIVA/ros2_aruco."""

from typing import Any

from .base import Detector, Sighting, marker

_LAYOUT = {"ArucoMarkers": "std_msgs/Header header; int64[] marker_ids; geometry_msgs/Pose[] poses"}


def _read(message: Any) -> list[Sighting]:
    numbers, poses = message.marker_ids, message.poses
    if len(numbers) != len(poses):
        raise ValueError(f"it has {len(numbers)} marker_ids and {len(poses)} poses")
    return [marker(f"aruco:{k}", pose) for k, pose in zip(numbers, poses, strict=True)]


DETECTORS = [Detector("ros2_aruco_interfaces/msg/ArucoMarkers", _read, (_LAYOUT,), numbered=True)]
