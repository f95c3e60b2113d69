"""mgonzs13/yolo_ros. One type serves its topics of 2D boxes, of tracked boxes and of 3D boxes."""

from typing import Any

from ..fields import xyzw
from ..orientations import is_turned
from .base import Detector, Sighting, xyz

_LAYOUT = {
    "DetectionArray": "std_msgs/Header header; Detection[] detections",
    "Detection": (
        "int32 class_id; string class_name; float64 score; string id; BoundingBox2D bbox; BoundingBox3D bbox3d;"
        "Mask mask; KeyPoint2DArray keypoints; KeyPoint3DArray keypoints3d"
    ),
    "BoundingBox2D": "Pose2D center; Vector2 size",
    "BoundingBox3D": "geometry_msgs/Pose center; geometry_msgs/Vector3 size; string frame_id",
    "Mask": "int32 height; int32 width; Point2D[] data",
    "KeyPoint2DArray": "KeyPoint2D[] data",
    "KeyPoint3DArray": "KeyPoint3D[] data; string frame_id",
    "KeyPoint2D": "int32 id; Point2D point; float64 score",
    "KeyPoint3D": "int32 id; geometry_msgs/Point point; float64 score",
    "Pose2D": "Point2D position; float64 theta",
    "Point2D": "float64 x; float64 y",
    "Vector2": "float64 x; float64 y",
}


def _read(message: Any) -> list[Sighting]:
    return [_sighting(detection) for detection in message.detections]


def _sighting(detection: Any) -> Sighting:
    label, solid, flat = detection.class_name or str(detection.class_id), detection.bbox3d, detection.bbox
    if solid.frame_id:
        position, size, turn = xyz(solid.center.position), xyz(solid.size), xyzw(solid.center.orientation)
        orientation = turn if is_turned(turn) else None
        return Sighting(
            label, detection.score, position, solid.frame_id, size, track=detection.id, orientation=orientation
        )
    pixels = flat.center.position.x, flat.center.position.y, flat.size.x, flat.size.y
    return Sighting(label, detection.score, pixels=pixels, track=detection.id)


# The package was yolov8_msgs before version 4.
DETECTORS = [
    Detector(f"{package}/msg/DetectionArray", _read, (_LAYOUT,), may_lack_depth=True, uses_newest_transform=True)
    for package in ("yolo_msgs", "yolov8_msgs")
]
