"""Reads the requests of ~/edit_landmark and ~/find_landmarks, and answers the latter."""

from typing import Any

import numpy as np
from rclpy.serialization import deserialize_message

from ...catalogue.applying import heading_of
from ...catalogue.changes import Change
from ...catalogue.queries import Query, find
from ...errors import EditError, UserError
from ...inputs.messages.fields import pose_of
from ...outputs import messages
from ...outputs.message_types import PACKAGE, serialized
from ...records import Floats
from ..interfaces import ros_type
from ..worker.protocol import Objects


def change_from(request: Any) -> Change:
    """Return the change that an EditLandmark asks for. Raises EditError."""
    place, size = request.pose.position, request.size
    position, heading = (place.x, place.y, place.z), None
    if request.action in ("turn", "place", "add"):
        if (pose := pose_of(place, request.pose.orientation)) is None:
            raise EditError("the pose has a zero quaternion, or a number that is not finite")
        heading = heading_of(pose)
    changes = {
        "name": Change(request.id, name=request.name),
        "relabel": Change(request.id, label=request.class_name),
        "move": Change(request.id, position=position),
        "turn": Change(request.id, heading=heading),
        "place": Change(request.id, position=position, heading=heading),
        "pin": Change(request.id, pinned=True),
        "unpin": Change(request.id, pinned=False),
        "add": Change(None, request.name, request.class_name, position, heading, size=(size.x, size.y, size.z)),
        "delete": Change(request.id, deleted=True),
        "restore": Change(request.id, deleted=False),
    }
    if request.action not in changes:
        raise EditError(f"there is no action {request.action!r}; give one of {', '.join(changes)}")
    return changes[request.action]


def answer_query(request: Any, response: Any, objects: Objects, robot: Floats | None, frame: str) -> str:
    """Fill in the answer to a FindLandmarks, and return its message. Raises UserError."""
    near = (request.point.x, request.point.y, request.point.z) if request.use_point else robot
    if near is None and (request.max_distance or request.max_results):
        raise UserError("the robot's place is not known, so no landmark is nearer than another; set use_point")
    query = Query(
        None if request.id < 0 else request.id,
        request.name or None,
        request.class_name or None,
        None if near is None else tuple(near),
        request.max_distance or None,
        request.max_results or None,
    )
    found = find(objects.present, objects.gone, query)
    tables = [objects.gone if one.gone and objects.gone else objects.present for one in found]
    rows = [
        (table, int(np.searchsorted(table.ids, one.id)), one.gone) for table, one in zip(tables, found, strict=True)
    ]
    array = deserialize_message(
        serialized(messages.named(rows, objects.stamp_ns, frame)), ros_type(f"{PACKAGE}/msg/NamedLandmarkArray")
    )
    response.header, response.landmarks, response.distances = (
        array.header,
        array.landmarks,
        [one.distance for one in found],
    )
    return f"{len(found)} found"
