"""A drive as ROS messages, filled as common detectors fill them: with no covariance."""

import heapq
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..arrays.geometry import quaternion_of
from ..inputs.messages.typestore import typestore
from ..records import Floats
from .camera import IMAGE_SIZE, Camera
from .detector import Stream
from .drive import Drive
from .world import CLASSES

Message = tuple[str, str, int, Any]
"""Topic, type, time_ns and the message."""

_BASE_FRAME = "base_link"
_UNTURNED = (0.0, 0.0, 0.0, 1.0)


def make_messages(drive: Drive, streams: Sequence[Stream], tracking_ids: bool) -> Iterator[Message]:
    """All messages, by time, the sensor mounts first."""
    build, start_ns = _Builder(), int(drive.stamps_ns[0])
    mounts = [build.mount(start_ns, stream.camera) for stream in streams]
    sources = [iter([("/tf_static", start_ns, build("tf2_msgs", "TFMessage", mounts))]), _odometry(build, drive)]
    sources += [_detections(build, stream, tracking_ids) for stream in streams]
    for topic, time_ns, message in heapq.merge(*sources, key=lambda entry: entry[1]):
        yield topic, message.__msgtype__, time_ns, message


class _Builder:
    """Makes messages from their fields, given in order."""

    def __init__(self) -> None:
        self._types: dict[str, Any] = typestore().types

    def __call__(self, package: str, name: str, *fields: Any) -> Any:
        return self._types[f"{package}/msg/{name}"](*fields)

    def header(self, stamp_ns: int, frame: str) -> Any:
        return self("std_msgs", "Header", self("builtin_interfaces", "Time", *divmod(stamp_ns, 10**9)), frame)

    def vector(self, values: Sequence[float] = (0.0, 0.0, 0.0)) -> Any:
        return self("geometry_msgs", "Vector3", *values)

    def pose(self, position: Sequence[float], quaternion: Sequence[float] = _UNTURNED) -> Any:
        point = self("geometry_msgs", "Point", *position)
        return self("geometry_msgs", "Pose", point, self("geometry_msgs", "Quaternion", *quaternion))

    def with_covariance(self, name: str, value: Any) -> Any:
        return self("geometry_msgs", f"{name}WithCovariance", value, np.zeros(36))

    def mount(self, stamp_ns: int, camera: Camera) -> Any:
        rotation = self("geometry_msgs", "Quaternion", *quaternion_of(camera.base_from_sensor).tolist())
        motion = self("geometry_msgs", "Transform", self.vector(camera.base_from_sensor[:3, 3].tolist()), rotation)
        return self("geometry_msgs", "TransformStamped", self.header(stamp_ns, _BASE_FRAME), camera.frame, motion)

    def result(self, label: str, score: float, pose: Any) -> Any:
        hypothesis = self("vision_msgs", "ObjectHypothesis", label, score)
        return self("vision_msgs", "ObjectHypothesisWithPose", hypothesis, self.with_covariance("Pose", pose))

    def box(self, edges: Floats) -> Any:
        left, top, right, bottom = edges.tolist()
        centre = self("vision_msgs", "Point2D", (left + right) / 2, (top + bottom) / 2)
        pose = self("vision_msgs", "Pose2D", centre, 0.0)
        return self("vision_msgs", "BoundingBox2D", pose, right - left, bottom - top)

    def camera_info(self, stamp_ns: int, camera: Camera) -> Any:
        (width, height), focal = IMAGE_SIZE, camera.focal_length
        projection = np.array([[focal, 0.0, width / 2, 0.0], [0.0, focal, height / 2, 0.0], [0.0, 0.0, 1.0, 0.0]])
        lens = "plumb_bob", np.array([*camera.radial, 0.0, 0.0, 0.0])
        matrices = projection[:, :3].ravel(), np.eye(3).ravel(), projection.ravel()
        whole = self("sensor_msgs", "RegionOfInterest", 0, 0, 0, 0, False)
        header = self.header(stamp_ns, camera.frame)
        return self("sensor_msgs", "CameraInfo", header, height, width, *lens, *matrices, 0, 0, whole)


def _odometry(build: _Builder, drive: Drive) -> Iterator[tuple[str, int, Any]]:
    positions, quaternions = drive.odom_from_base[:, :3, 3].tolist(), quaternion_of(drive.odom_from_base).tolist()
    for stamp_ns, position, quaternion in zip(drive.stamps_ns.tolist(), positions, quaternions, strict=True):
        pose = build.with_covariance("Pose", build.pose(position, quaternion))
        twist = build.with_covariance("Twist", build("geometry_msgs", "Twist", build.vector(), build.vector()))
        yield "/odom", stamp_ns, build("nav_msgs", "Odometry", build.header(stamp_ns, "odom"), _BASE_FRAME, pose, twist)


def _detections(build: _Builder, stream: Stream, tracking_ids: bool) -> Iterator[tuple[str, int, Any]]:
    camera, kind = stream.camera, "Detection3D" if stream.boxes is None else "Detection2D"
    for scan, stamp_ns in enumerate(stream.stamps_ns.tolist()):
        detections = []
        for row in range(stream.starts[scan], stream.starts[scan + 1]):
            name = str(stream.sightings[row]) if tracking_ids else ""
            header = build.header(stamp_ns, camera.frame)
            detections.append(build("vision_msgs", kind, header, *_results_and_box(build, stream, row), name))
        if stream.boxes is not None:
            yield camera.info_topic, stamp_ns, build.camera_info(stamp_ns, camera)
        header = build.header(stamp_ns, camera.frame)
        yield camera.topic, stamp_ns, build("vision_msgs", f"{kind}Array", header, detections)


def _results_and_box(build: _Builder, stream: Stream, row: int) -> tuple[list[Any], Any]:
    label, score = CLASSES[stream.classes[row]], float(stream.scores[row])
    if stream.boxes is not None:
        return [build.result(label, score, build.pose((0.0, 0.0, 0.0)))], build.box(stream.boxes[row])
    pose = stream.points[row].tolist(), _UNTURNED if stream.orientations is None else stream.orientations[row].tolist()
    box = build("vision_msgs", "BoundingBox3D", build.pose(*pose), build.vector(stream.sizes[row].tolist()))
    return [build.result(label, score, build.pose(*pose))], box
