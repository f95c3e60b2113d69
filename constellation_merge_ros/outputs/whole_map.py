"""The messages that grow with the map, written straight from arrays into CDR.

Going through one object for each field takes ten times as long. In CDR every number is aligned to its own size,
counted from the end of the four bytes that begin a message.
"""

import struct

import numpy as np

from ..arrays.geometry import quaternion_of
from ..views import Landmarks, MapView
from . import messages
from .message_types import PACKAGE, kind, serialized
from .shapes import existence_of, headings_of, quaternions_of

_HEADING_VARIANCE = 0.1**2
"""Nominal: the engine keeps no variance of a heading."""
_UNKNOWN_VARIANCE = np.pi**2


def path_payload(view: MapView, frame: str) -> bytes:
    """nav_msgs/Path through every keyframe."""
    payload = _start("nav_msgs/Path", view, frame, len(view.path))
    if not len(view.path):
        return bytes(payload)
    seconds, nanoseconds = np.divmod(view.path_stamps_ns, 1_000_000_000)
    stamps = np.column_stack([np.minimum(seconds, messages.LAST_SECOND), nanoseconds]).astype("=i4").view(np.uint8)
    poses = np.column_stack([view.path[:, :3, 3], quaternion_of(view.path)]).view(np.uint8)
    payload += stamps[0].tobytes() + _string(frame)
    payload += _padding(payload) + poses[0].tobytes()
    # From the second on, every pose begins at a multiple of eight, so all have one layout.
    names = np.tile(np.frombuffer(_padded_string(frame), np.uint8), (len(poses) - 1, 1))
    return bytes(payload) + np.hstack([stamps[1:], names, poses[1:]]).tobytes()


def landmarks_payload(view: MapView, frame: str) -> bytes:
    """LandmarkArray."""
    table = view.landmarks
    payload = _start(f"{PACKAGE}/LandmarkArray", view, frame, len(table.ids))
    names = {label: _padded_string(label) for label in set(table.labels)}
    numbers = np.hstack([table.positions, table.covariances.reshape(-1, 9), table.sizes])
    columns = table.ids.tolist(), table.labels, numbers, table.detections.tolist()
    for number, label, row, detections in zip(*columns, strict=True):
        merged = table.merged_ids.get(number, ())
        payload += _padding(payload) + struct.pack("=q", number) + names[label] + row.tobytes()
        payload += struct.pack("=3I", detections, table.track_count(number), len(merged))
        if merged:
            payload += _padding(payload) + struct.pack(f"={len(merged)}q", *merged)
    return bytes(payload)


def boxes_payload(view: MapView, frame: str) -> bytes:
    """vision_msgs/Detection3DArray."""
    table = view.landmarks
    payload = _start("vision_msgs/Detection3DArray", view, frame, len(table.ids))
    header = bytes(payload[4:12]) + _string(frame)
    headings, existence = headings_of(table), np.nan_to_num(existence_of(table), nan=1.0).tolist()
    poses = np.hstack([table.positions, quaternions_of(np.nan_to_num(headings))])
    covariances = np.tile(_UNKNOWN_VARIANCE * np.eye(6), (len(poses), 1, 1))
    covariances[:, :3, :3] = table.covariances
    covariances[np.isfinite(headings), 3:, 3:] = _HEADING_VARIANCE * np.eye(3)
    uncertain, boxes = np.hstack([poses, covariances.reshape(-1, 36)]), np.hstack([poses, table.sizes])
    for row, number in enumerate(table.ids.tolist()):
        classes = _class_weights(table, row)
        payload += _padding(payload, 4) + header
        payload += _padding(payload, 4) + struct.pack("=I", len(classes))
        for label, weight in classes:
            payload += _string(label)
            payload += _padding(payload) + struct.pack("=d", weight * existence[row]) + uncertain[row].tobytes()
        payload += boxes[row].tobytes() + _string(str(number))
    return bytes(payload)


def _class_weights(table: Landmarks, row: int) -> list[tuple[str, float]]:
    """The landmark's own class with 1, then the others by their shares against the largest."""
    own, shares = table.labels[row], table.classes[row] if table.classes else {}
    others = sorted((label for label in shares if label != own), key=lambda label: -shares[label])
    return [(own, 1.0), *((label, shares[label] / max(shares.values())) for label in others)]


def _start(type_name: str, view: MapView, frame: str, count: int) -> bytearray:
    """A message of a header and a sequence, up to the sequence's first entry."""
    empty = serialized(kind(type_name)(messages.header(view.progress.stamp_ns, frame), []))
    return bytearray(empty[:-4] + struct.pack("=I", count))


def _string(text: str) -> bytes:
    encoded = text.encode() + b"\0"
    return struct.pack("=I", len(encoded)) + encoded


def _padded_string(text: str) -> bytes:
    """A string that begins at a multiple of eight, and is followed by a number of eight bytes."""
    string = _string(text)
    return string + bytes(-len(string) % 8)


def _padding(payload: bytearray, size: int = 8) -> bytes:
    """What aligns a number of this many bytes."""
    return bytes((4 - len(payload)) % size)
