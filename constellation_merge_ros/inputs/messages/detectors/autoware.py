"""Autoware's detectors. They put the network's score into `existence_probability`."""

from typing import Any

from ..fields import xyzw
from .base import Detector, Sighting, xyz

_CLASSES = {
    0: "unknown",
    1: "car",
    2: "truck",
    3: "bus",
    4: "trailer",
    5: "motorcycle",
    6: "bicycle",
    7: "pedestrian",
    8: "animal",
    9: "hazard",
    10: "over_drivable",
    11: "under_drivable",
}
_LAYOUT = {
    "DetectedObjects": "std_msgs/Header header; DetectedObject[] objects",
    "DetectedObject": (
        "float32 existence_probability; ObjectClassification[] classification; DetectedObjectKinematics kinematics;"
        "Shape shape"
    ),
    "ObjectClassification": "uint8 label; float32 probability",
    "DetectedObjectKinematics": (
        "geometry_msgs/PoseWithCovariance pose_with_covariance; bool has_position_covariance;"
        "uint8 orientation_availability; geometry_msgs/TwistWithCovariance twist_with_covariance; bool has_twist;"
        "bool has_twist_covariance"
    ),
    "Shape": "uint8 type; geometry_msgs/Polygon footprint; geometry_msgs/Vector3 dimensions",
}


def _read(message: Any) -> list[Sighting]:
    return [_sighting(one) for one in message.objects]


def _sighting(one: Any) -> Sighting:
    number = max(one.classification, key=lambda entry: entry.probability).label if one.classification else 0
    place = one.kinematics.pose_with_covariance
    return Sighting(
        _CLASSES.get(number, str(number)),
        one.existence_probability,
        xyz(place.pose.position),
        size=xyz(one.shape.dimensions),
        covariance=place.covariance if one.kinematics.has_position_covariance else None,
        orientation=xyzw(place.pose.orientation) if one.kinematics.orientation_availability else None,
    )


DETECTORS = [Detector("autoware_perception_msgs/msg/DetectedObjects", _read, (_LAYOUT,))]
