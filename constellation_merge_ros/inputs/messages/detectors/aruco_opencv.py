"""fictionlab/ros_aruco_opencv. Boards are passed over, as their markers are listed too."""

from typing import Any

from .base import Detector, Sighting, marker

_LAYOUT = {
    "ArucoDetection": "std_msgs/Header header; MarkerPose[] markers; BoardPose[] boards",
    "MarkerPose": "uint16 marker_id; geometry_msgs/Pose pose",
    "BoardPose": "string board_name; geometry_msgs/Pose pose",
}


def _read(message: Any) -> list[Sighting]:
    return [marker(f"aruco:{one.marker_id}", one.pose) for one in message.markers]


DETECTORS = [Detector("aruco_opencv_msgs/msg/ArucoDetection", _read, (_LAYOUT,), numbered=True, has_output_frame=True)]
