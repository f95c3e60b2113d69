"""Detectors with messages of their own. Each module reads one; docs/contributing.md shows how to add another."""

from ..typestore import DETECTIONS_2D
from . import apriltag_ros, aruco_opencv, autoware, depthai, isaac_apriltag, ros2_aruco, yolo_ros, zed
from .base import Detector

DETECTORS: dict[str, Detector] = {
    detector.type_name: detector
    for module in (apriltag_ros, aruco_opencv, autoware, depthai, isaac_apriltag, ros2_aruco, yolo_ros, zed)
    for detector in module.DETECTORS
}
"""By the name of the message type."""


def may_carry_boxes(type_name: str) -> bool:
    """Whether a topic of this type may need a CameraInfo."""
    return type_name == DETECTIONS_2D or (type_name in DETECTORS and DETECTORS[type_name].may_lack_depth)
