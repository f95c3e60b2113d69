"""A detector's array again, with the id of each detection's landmark."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..inputs.messages.timeline import Arrival
from ..inputs.messages.translation import Translation
from ..records import Ints
from . import messages
from .message_types import kind

_UPRIGHT = np.array([0.0, 0.0, 0.0, 1.0])


def identified(arrival: Arrival, indices: Ints, ids: Ints) -> Any:
    """Return a vision_msgs array with the same detections in the same order. An id is empty where there is none."""
    message = _standard(arrival.message) if isinstance(arrival.message, Translation) else arrival.message
    names = {index: str(number) for index, number in zip(indices.tolist(), ids.tolist(), strict=True) if number >= 0}
    return replace(message, detections=[replace(one, id=names.get(k, "")) for k, one in enumerate(message.detections)])


def _standard(translation: Translation) -> Any:
    """Return a detector's own message in vision_msgs."""
    stamp = translation.header.stamp
    frame = (
        translation.header.frame_id if translation.boxes else translation.positions_frame or translation.header.frame_id
    )
    header, name = messages.header(stamp.sec * 10**9 + stamp.nanosec, frame), "2D" if translation.boxes else "3D"
    detections = []
    for one in translation.detections:
        result, box = one.results[0], one.bbox
        place = _pose(result.pose.pose.position)
        result = kind("vision_msgs/ObjectHypothesisWithPose")(
            kind("vision_msgs/ObjectHypothesis")(str(result.hypothesis.class_id), float(result.hypothesis.score)),
            kind("geometry_msgs/PoseWithCovariance")(place, np.array(result.pose.covariance, float).ravel()),
        )
        if translation.boxes:
            centre = kind("vision_msgs/Point2D")(box.center.position.x, box.center.position.y)
            box = kind("vision_msgs/BoundingBox2D")(kind("vision_msgs/Pose2D")(centre, 0.0), box.size_x, box.size_y)
        else:
            box = kind("vision_msgs/BoundingBox3D")(
                _pose(box.center.position), kind("geometry_msgs/Vector3")(**vars(box.size))
            )
        detections.append(kind(f"vision_msgs/Detection{name}")(header, [result], box, ""))
    return kind(f"vision_msgs/Detection{name}Array")(header, detections)


def _pose(position: Any) -> Any:
    return messages.pose(np.array([position.x, position.y, position.z], float), _UPRIGHT)
