"""Reads the frequent messages straight from CDR, since an object for each field takes ten times as long.

Every number is aligned to its own size, counted from the end of the four bytes that begin a message.
"""

import struct
from collections.abc import Callable
from functools import partial

import numpy as np

from .detection_array import BOX_NUMBERS, RESULT_NUMBERS, DetectionArray, Header, with_best_results
from .fields import frame_name
from .limits import SECOND_NS
from .odometry import OdometryMessage
from .typestore import DETECTIONS_2D, DETECTIONS_3D, ODOMETRY

_LITTLE_ENDIAN = b"\0\1"
_COUNT, _STAMP, _POSE = (struct.Struct(layout).unpack_from for layout in ("<I", "<iI", "<7d"))
_ODOMETRY_BYTES = 8 * (7 + 36 + 6 + 36)


def read_directly(data: bytes, type_name: str) -> DetectionArray | OdometryMessage | None:
    """Return the message as the intake takes it, or None for one that is left to the general decoder.

    That is any other type, and a message that is big-endian, damaged, or not in today's layout.
    """
    if type_name not in _READERS or data[:2] != _LITTLE_ENDIAN:
        return None
    try:
        message, end = _READERS[type_name](whole := bytes(data), whole[4:])
    except (struct.error, ValueError):
        return None
    return message if 0 <= len(data) - 4 - end < 4 else None


def _text(body: bytes, at: int) -> tuple[str, int]:
    """Return the string that comes next, and the place after it."""
    at = (at + 3 & -4) + 4
    end = at + _COUNT(body, at - 4)[0]
    if not at < end <= len(body) or body[end - 1]:
        raise ValueError("a string has no end")
    return body[at : end - 1].decode(), end


def _header(body: bytes, at: int) -> tuple[Header, int]:
    seconds, nanoseconds = _STAMP(body, at := at + 3 & -4)
    frame, at = _text(body, at + 8)
    return Header(seconds * SECOND_NS + nanoseconds, frame_name(frame)), at


def _odometry(_: bytes, body: bytes) -> tuple[OdometryMessage, int]:
    header, at = _header(body, 0)
    child, at = _text(body, at)
    return OdometryMessage(*header, frame_name(child), _POSE(body, at := at + 7 & -8)), at + _ODOMETRY_BYTES


def _detections(is_2d: bool, data: bytes, body: bytes) -> tuple[DetectionArray, int]:
    header, at = _header(body, 0)
    (count,), at = _COUNT(body, at := at + 3 & -4), at + 4
    headers, box_bytes = [header, _header(body, at)[0]] if count else [header], 8 * BOX_NUMBERS[is_2d]
    counts, class_ids, results, boxes, ids = [], [], [], [], []
    for _ in range(count):
        at = _text(body, (at + 3 & -4) + 8)[1] + 3 & -4
        counts.append(_COUNT(body, at)[0])
        at += 4
        for _ in range(counts[-1]):
            class_id, at = _text(body, at)
            class_ids.append(class_id)
            results.append(body[(at := at + 7 & -8) : (at := at + 8 * RESULT_NUMBERS)])
        boxes.append(body[(at := at + 7 & -8) : at + box_bytes])
        name, at = _text(body, at + box_bytes)
        ids.append(name)
    numbers = (
        np.frombuffer(b"".join(rows), "<f8").reshape(-1, width)
        for rows, width in ((results, RESULT_NUMBERS), (boxes, BOX_NUMBERS[is_2d]))
    )
    return with_best_results(data, headers, counts, class_ids, next(numbers), next(numbers), ids), at


_READERS: dict[str, Callable[[bytes, bytes], tuple[DetectionArray | OdometryMessage, int]]] = {
    ODOMETRY: _odometry,
    DETECTIONS_2D: partial(_detections, True),
    DETECTIONS_3D: partial(_detections, False),
}
