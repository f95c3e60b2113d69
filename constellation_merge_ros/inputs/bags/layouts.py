"""Decodes messages into today's layout, from ROS 2 or ROS 1 and from older vision_msgs."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from typing import Any

from rosbags.interfaces import Nodetype
from rosbags.serde import SerdeError
from rosbags.typesys import Stores, TypesysError, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from ...errors import BagError
from ..messages.cdr import read_directly
from ..messages.detectors import DETECTORS
from ..messages.detectors.base import Detector
from ..messages.typestore import CAMERA_INFO, DETECTIONS_2D, DETECTIONS_3D, TRANSFORMS, typestore
from .files import Channel

_RENAMED_TYPES = {"tf/msg/tfMessage": TRANSFORMS}
_FOXY_DETECTION = (
    "std_msgs/Header header\nObjectHypothesisWithPose[] results\n{}\nbool is_tracking\nstring tracking_id\n"
)
_FOXY = {
    "ObjectHypothesisWithPose": "string id\nfloat64 score\ngeometry_msgs/PoseWithCovariance pose\n",
    "Detection2D": _FOXY_DETECTION.format("BoundingBox2D bbox\nsensor_msgs/Image source_img"),
    "Detection3D": _FOXY_DETECTION.format("BoundingBox3D bbox\nsensor_msgs/PointCloud2 source_cloud"),
}
_OLDER_FIELDS: dict[tuple[str, str], Callable[[Any], Any]] = {
    ("ObjectHypothesisWithPose", "hypothesis"): lambda old: old,
    ("ObjectHypothesis", "class_id"): lambda old: str(old.id),
    ("Pose2D", "position"): lambda old: old,
    ("Detection2D", "id"): lambda old: getattr(old, "tracking_id", ""),
    ("Detection3D", "id"): lambda old: getattr(old, "tracking_id", ""),
}
_UNREADABLE = (SerdeError, AssertionError, AttributeError, IndexError, KeyError, TypeError, ValueError, OverflowError)
_FAILURES_BEFORE_REFUSAL = 5
_AFTER_STAMP = 12

_current = cache(typestore)


def current_type(channel: Channel) -> str:
    """The channel's type as ROS 2 names it."""
    return _RENAMED_TYPES.get(channel.type, channel.type)


class Decoder:
    """For one channel. A layout must use up a message exactly, so that no other is misread as it."""

    def __init__(self, channel: Channel) -> None:
        self._channel, self._type = channel, current_type(channel)
        self._layouts = self._candidates()
        self._settled = False
        self._failures = 0
        self._calibration: tuple[bytes, Any] = b"", None

    def message(self, data: bytes) -> Any | None:
        """The message, or None for a damaged one. Raises BagError where the layout is unknown."""
        for layout in self._layouts:
            try:
                message = layout(data)
            except _UNREADABLE:
                continue
            if not self._settled and self._has_entries(message):  # empty arrays are alike in all layouts
                self._layouts, self._settled = [layout], True
            return message
        self._failures += 1
        if not self._settled and self._failures >= _FAILURES_BEFORE_REFUSAL:
            if self._type in DETECTORS:
                raise BagError(
                    f"the messages on {self._channel.topic} are of a version of {self._type} that is not known; "
                    "record them as MCAP, which carries the definitions"
                )
            layouts = "Humble, Foxy or Noetic" if self._type.startswith("vision_msgs") else "ROS 2"
            raise BagError(
                f"the messages on {self._channel.topic} do not have the layout of {self._type} in {layouts}; "
                "record them again with the standard package"
            )
        return None

    def for_intake(self, data: bytes) -> Any | None:
        """Like `message`, but through `read_directly` where it can. A calibration is read only when it changes."""
        if not self._settled or self._layouts != [self._today]:
            return self.message(data)
        if self._type == CAMERA_INFO:
            if self._calibration[0] != (unstamped := bytes(data[_AFTER_STAMP:])):
                self._calibration = unstamped, self.message(data)
            return self._calibration[1]
        message = read_directly(data, self._type)
        return self.message(data) if message is None else message

    def cdr(self, data: bytes) -> bytes | None:
        """The message as ROS 2 sends it today, or None where it cannot be. Raises BagError."""
        today = self._layouts == [self._today] and (self._settled or self._type not in (DETECTIONS_2D, DETECTIONS_3D))
        if today or self._type in DETECTORS:
            return data
        message = self.message(data)
        return None if message is None else bytes(_current().serialize_cdr(message, self._type))

    def _has_entries(self, message: Any) -> bool:
        if self._type in DETECTORS:
            return any(isinstance(value, list) and value for value in vars(message).values())
        return bool(getattr(message, "detections", True))

    def _candidates(self) -> list[Callable[[bytes], Any]]:
        if self._type in DETECTORS:
            stores = _detector_stores(DETECTORS[self._type], self._channel.definition)
            return [partial(store.deserialize_cdr, typename=self._type) for store in stores]
        channel, detections = self._channel, self._type in (DETECTIONS_2D, DETECTIONS_3D)
        if channel.ros1 or (detections and channel.definition):
            try:
                types = get_types_from_msg(channel.definition, channel.type)
                known = not channel.ros1 and types.items() <= _current().fielddefs.items()
                store = _current() if known else _store_of(types, channel.ros1)
            except (TypesysError, KeyError):
                return [] if channel.ros1 else [self._today]
            if channel.ros1:
                return [partial(self._older, store.deserialize_ros1)]
            if any(_fields(store, name) != _fields(_current(), name) for name in store.fielddefs if "vision" in name):
                return [partial(self._older, store.deserialize_cdr)]
        elif detections:
            return [self._today, lambda data: self._older(_foxy().deserialize_cdr, data)]
        return [self._today]

    def _today(self, data: bytes) -> Any:
        return _current().deserialize_cdr(data, self._type)

    def _older(self, deserialize: Callable[[bytes, str], Any], data: bytes) -> Any:
        return _upgraded(deserialize(data, self._channel.type), self._type)


def is_convertible(channel: Channel) -> bool:
    """Whether a channel's messages can be given as ROS 2 ones."""
    return not channel.ros1 or current_type(channel) in _current().fielddefs


def _fields(store: Typestore, kind: str) -> Any:
    return store.fielddefs[kind][1] if kind in store.fielddefs else None


def _store_of(types: Any, ros1: bool) -> Typestore:
    store = get_typestore(Stores.EMPTY)
    store.register(types if ros1 else _current().fielddefs | types)
    return store


def _detector_stores(detector: Detector, definition: str) -> list[Typestore]:
    """The bag's own definition, which fits any version of the detector, or else the layouts that we know."""
    if definition:
        with suppress(TypesysError, KeyError):
            store = _store_of(get_types_from_msg(definition, detector.type_name), ros1=False)
            store.get_msgdef(detector.type_name)  # fails where the definition leaves out a type that it uses
            return [store]
    return [_store_of(detector.types(layout), ros1=False) for layout in detector.layouts]


@cache
def _foxy() -> Typestore:
    types: Any = {}
    for name, text in _FOXY.items():
        types |= get_types_from_msg(text, f"vision_msgs/msg/{name}")
    return _store_of(types, ros1=False)


def _upgraded(old: Any, kind: str) -> Any:
    """Copies by field name. ROS 1 spells CameraInfo's matrices in capitals."""
    values = []
    fields: Any = _current().fielddefs[kind][1]
    for name, (node, detail) in fields:
        if hasattr(old, name) or hasattr(old, name.upper()):
            value = getattr(old, name if hasattr(old, name) else name.upper())
        else:
            value = _OLDER_FIELDS[kind.rpartition("/")[2], name](old)
        if node == Nodetype.NAME:
            value = _upgraded(value, detail)
        elif node != Nodetype.BASE and detail[0][0] == Nodetype.NAME:
            value = [_upgraded(item, detail[0][1]) for item in value]
        elif node == Nodetype.BASE and detail[0] == "string":
            value = str(value)
        values.append(value)
    return _current().types[kind](*values)
