"""A detector's array again, with the id of each detection's landmark."""

from dataclasses import replace
from typing import Any

from ..inputs.messages.detection_array import DetectionArray
from ..inputs.messages.translation import Translation
from ..inputs.messages.typestore import DETECTIONS_2D, DETECTIONS_3D
from ..records import Ints
from . import messages
from .message_types import kind, store


def identified(array: DetectionArray, indices: Ints, ids: Ints) -> Any:
    """Return a vision_msgs array with the same detections in the same order. An id is empty where there is none."""
    message = array.source
    if isinstance(message, Translation):
        message = _standard(array, message)
    elif isinstance(message, bytes):
        message = store().deserialize_cdr(message, DETECTIONS_2D if array.is_2d else DETECTIONS_3D)
    names = {index: str(number) for index, number in zip(indices.tolist(), ids.tolist(), strict=True) if number >= 0}
    return replace(message, detections=[replace(one, id=names.get(k, "")) for k, one in enumerate(message.detections)])


def _standard(array: DetectionArray, translation: Translation) -> Any:
    """Return a detector's own message in vision_msgs."""
    frame = array.header.frame if array.is_2d else translation.positions_frame or array.header.frame
    header, name = messages.header(array.header.stamp_ns, frame), "2D" if array.is_2d else "3D"
    detections = []
    for class_id, numbers, sides in zip(array.class_ids, array.results, array.boxes, strict=True):
        result = kind("vision_msgs/ObjectHypothesisWithPose")(
            kind("vision_msgs/ObjectHypothesis")(str(class_id), float(numbers[0])),
            kind("geometry_msgs/PoseWithCovariance")(messages.pose(numbers[1:4], numbers[4:8]), numbers[8:]),
        )
        if array.is_2d:
            column, row, turn, width, height = sides.tolist()
            centre = kind("vision_msgs/Pose2D")(kind("vision_msgs/Point2D")(column, row), turn)
            box = kind("vision_msgs/BoundingBox2D")(centre, width, height)
        else:
            box = kind("vision_msgs/BoundingBox3D")(messages.pose(sides[:3], sides[3:7]), messages.vector(sides[7:]))
        detections.append(kind(f"vision_msgs/Detection{name}")(header, [result], box, ""))
    return kind(f"vision_msgs/Detection{name}Array")(header, detections)
