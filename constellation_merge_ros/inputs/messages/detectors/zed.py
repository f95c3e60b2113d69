"""stereolabs/zed-ros2-wrapper. Positions are in the left camera's body frame, with x forward."""

import math
from operator import sub
from typing import Any

from ..orientations import Quaternion, from_edges
from .base import Detector, Layout, Sighting

_TRACKED, _SEARCHING, _TERMINATING = 1, 2, 3
_BEYOND_VIEW = math.radians(75.0)
"""To either side. A wide ZED lens sees 55 degrees, and an object's centre may lie a little outside the image."""
_SAME_M = 1e-3
"""Edges that differ by less are equally long, so that rounding does not turn a square box."""
_PREDICTS = (
    "ZED reports objects as tracked that are out of its view, so it passes predictions off as sightings; "
    "set its object_detection.prediction_timeout, or a custom model's prediction_timeout_s, to 0."
)


def _layout(joints: int) -> Layout:
    return {
        "ObjectsStamped": "std_msgs/Header header; Object[] objects",
        "Object": (
            "string label; int16 label_id; string sublabel; float32 confidence; float32[3] position;"
            "float32[6] position_covariance; float32[3] velocity; bool tracking_available; int8 tracking_state;"
            "int8 action_state; BoundingBox2Di bounding_box_2d; BoundingBox3D bounding_box_3d;"
            "float32[3] dimensions_3d; bool skeleton_available; int8 body_format; BoundingBox2Df head_bounding_box_2d;"
            "BoundingBox3D head_bounding_box_3d; float32[3] head_position; Skeleton2D skeleton_2d;"
            "Skeleton3D skeleton_3d"
        ),
        "BoundingBox2Di": "Keypoint2Di[4] corners",
        "BoundingBox2Df": "Keypoint2Df[4] corners",
        "BoundingBox3D": "Keypoint3D[8] corners",
        "Skeleton2D": f"Keypoint2Df[{joints}] keypoints",
        "Skeleton3D": f"Keypoint3D[{joints}] keypoints",
        "Keypoint2Di": "uint32[2] kp",
        "Keypoint2Df": "float32[2] kp",
        "Keypoint3D": "float32[3] kp",
    }


def _read(message: Any) -> list[Sighting]:
    in_camera_frame = message.header.frame_id.endswith("left_camera_frame")
    return [_sighting(one, in_camera_frame) for one in message.objects]


def _sighting(one: Any, in_camera_frame: bool) -> Sighting:
    """State 0 is kept: with tracking off, every object has it. A custom model's number is in `sublabel`.

    An object stays in state 1 for `prediction_timeout` after it was last seen. No field marks that, but its place may.
    """
    forward, left, up = one.position.tolist()
    tracked = one.tracking_available and one.tracking_state == _TRACKED
    out_of_view = tracked and in_camera_frame and abs(math.atan2(left, forward)) > _BEYOND_VIEW
    width, height, length = one.dimensions_3d.tolist()
    return Sighting(
        one.label or one.sublabel,
        one.confidence / 100.0,
        (forward, left, up),
        size=(length, width, height),
        track=str(one.label_id) if tracked else "",
        guessed=out_of_view or one.tracking_state in (_SEARCHING, _TERMINATING),
        alias=one.sublabel,
        complaint=_PREDICTS if out_of_view else "",
        orientation=_orientation(one.bounding_box_3d.corners, length),
    )


def _orientation(corners: Any, length: float) -> Quaternion | None:
    """Corners 0 to 3 go round the top, and 4 lies below 0. The box's x is along the edge that has its `length`."""
    top, behind, beside, below = (corners[k].kp.tolist() for k in (0, 1, 3, 4))
    if top == below:
        return None
    ahead = behind if abs(math.dist(top, behind) - length) <= abs(math.dist(top, beside) - length) + _SAME_M else beside
    return from_edges(list(map(sub, ahead, top)), list(map(sub, top, below)))


DETECTORS = [
    Detector("zed_msgs/msg/ObjectsStamped", _read, (_layout(70),)),
    Detector("zed_interfaces/msg/ObjectsStamped", _read, (_layout(70), _layout(34))),
]
