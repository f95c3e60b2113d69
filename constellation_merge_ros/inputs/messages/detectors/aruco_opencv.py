"""fictionlab/ros_aruco_opencv. Boards are passed over, as their markers are listed too."""

from typing import Any

from .base import Detector, Sighting, xyz

_LAYOUT = {
    "ArucoDetection": "std_msgs/Header header; MarkerPose[] markers; BoardPose[] boards",
    "MarkerPose": "uint16 marker_id; geometry_msgs/Pose pose",
    "BoardPose": "string board_name; geometry_msgs/Pose pose",
}


def _read(message: Any) -> list[Sighting]:
    return [Sighting(f"aruco:{marker.marker_id}", position=xyz(marker.pose.position)) for marker in message.markers]


DETECTORS = [Detector("aruco_opencv_msgs/msg/ArucoDetection", _read, (_LAYOUT,), numbered=True, has_output_frame=True)]
