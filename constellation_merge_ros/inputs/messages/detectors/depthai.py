"""luxonis/depthai-ros. The box in pixels is passed on, as it shows whether y points up."""

import math
from typing import Any

from .base import Detector, Sighting, xyz

_LAYOUT = {
    "SpatialDetectionArray": "std_msgs/Header header; SpatialDetection[] detections",
    "SpatialDetection": (
        "vision_msgs/ObjectHypothesis[] results; vision_msgs/BoundingBox2D bbox; geometry_msgs/Point position;"
        "bool is_tracking; string tracking_id"
    ),
}


def _read(message: Any) -> list[Sighting]:
    return [_sighting(detection) for detection in message.detections]


def _sighting(detection: Any) -> Sighting:
    """Before version 2.10 the score is never filled in. The camera sends only what passed its own threshold."""
    best = max(detection.results, key=lambda one: -math.inf if math.isnan(one.score) else one.score, default=None)
    label, score = (best.class_id, best.score or None) if best else ("", 0.0)
    box = detection.bbox
    pixels = box.center.position.x, box.center.position.y, box.size_x, box.size_y
    track = detection.tracking_id if detection.is_tracking else ""
    return Sighting(label, score, xyz(detection.position), pixels=pixels, track=track, scored=best is not None)


# On Humble and Jazzy, version 3 is released beside version 2 under another name.
DETECTORS = [
    Detector(f"{package}/msg/SpatialDetectionArray", _read, (_LAYOUT,))
    for package in ("depthai_ros_msgs", "depthai_ros_msgs_v3")
]
