"""isaac_ros_apriltag. The header of each pose is left empty, so the array's holds."""

from typing import Any

from .base import Detector, Sighting, marker

_LAYOUT = {
    "AprilTagDetectionArray": "std_msgs/Header header; AprilTagDetection[] detections",
    "AprilTagDetection": (
        "string family; int32 id; geometry_msgs/Point center; geometry_msgs/Point[4] corners;"
        "geometry_msgs/PoseWithCovarianceStamped pose"
    ),
}


def _read(message: Any) -> list[Sighting]:
    return [marker(f"{tag.family}:{tag.id}", tag.pose.pose.pose) for tag in message.detections]


DETECTORS = [Detector("isaac_ros_apriltag_interfaces/msg/AprilTagDetectionArray", _read, (_LAYOUT,), numbered=True)]
