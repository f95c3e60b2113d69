"""christianrauch/apriltag_ros. The message lists the tags, and their poses come on /tf."""

from typing import Any

from .base import Detector, Sighting

_LAYOUT = {
    "AprilTagDetectionArray": "std_msgs/Header header; AprilTagDetection[] detections",
    "AprilTagDetection": (
        "string family; int32 id; int32 hamming; float32 goodness; float32 decision_margin; Point centre;"
        "Point[4] corners; float64[9] homography"
    ),
    "Point": "float64 x; float64 y",
}


def _read(message: Any) -> list[Sighting]:
    return [Sighting(f"{tag.family}:{tag.id}", scored=False) for tag in message.detections]


DETECTORS = [
    Detector("apriltag_msgs/msg/AprilTagDetectionArray", _read, (_LAYOUT,), numbered=True, positions_in_tf=True)
]
