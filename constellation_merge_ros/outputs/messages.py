"""The engine's state as ROS messages, for the node and for replay's output bag alike."""

from typing import Any

import numpy as np

from ..geometry import quaternion_of
from ..records import Floats
from ..views import Hypothesis, Landmarks, MapView
from .message_types import PACKAGE, kind


def time(stamp_ns: int) -> Any:
    """builtin_interfaces/Time. A stamp past its range is held at the last second."""
    seconds, nanoseconds = divmod(int(stamp_ns), 1_000_000_000)
    return kind("builtin_interfaces/Time")(min(seconds, 2**31 - 1), nanoseconds)


def header(stamp_ns: int, frame: str) -> Any:
    """std_msgs/Header."""
    return kind("std_msgs/Header")(time(stamp_ns), frame)


def point(position: Floats) -> Any:
    """geometry_msgs/Point."""
    return kind("geometry_msgs/Point")(*position.tolist())


def vector(values: Floats) -> Any:
    """geometry_msgs/Vector3."""
    return kind("geometry_msgs/Vector3")(*values.tolist())


def pose(position: Floats, quaternion_xyzw: Floats) -> Any:
    """geometry_msgs/Pose."""
    return kind("geometry_msgs/Pose")(point(position), _quaternion(quaternion_xyzw))


def stamped_pose(stamp_ns: int, frame: str, frame_from_base: Floats) -> Any:
    """geometry_msgs/PoseStamped."""
    return _stamped(stamp_ns, frame, frame_from_base[:3, 3], quaternion_of(frame_from_base))


def transforms(stamp_ns: int, parent: str, child: str, parent_from_child: Floats) -> Any:
    """tf2_msgs/TFMessage with one transform."""
    stamped = kind("geometry_msgs/TransformStamped")(header(stamp_ns, parent), child, _transform(parent_from_child))
    return kind("tf2_msgs/TFMessage")([stamped])


def path(view: MapView, frame: str) -> Any:
    """nav_msgs/Path through every keyframe."""
    quaternions = quaternion_of(view.path) if len(view.path) else ()
    poses = [
        _stamped(stamp_ns, frame, position, quaternion)
        for stamp_ns, position, quaternion in zip(view.path_stamps_ns, view.path[:, :3, 3], quaternions, strict=True)
    ]
    return kind("nav_msgs/Path")(header(view.progress.stamp_ns, frame), poses)


def landmarks(view: MapView, frame: str) -> Any:
    """LandmarkArray."""
    rows = [_landmark(view.landmarks, row) for row in range(len(view.landmarks.ids))]
    return kind(f"{PACKAGE}/LandmarkArray")(header(view.progress.stamp_ns, frame), rows)


def hypotheses(view: MapView, frame: str) -> Any:
    """MergeHypothesisArray."""
    rows = [_hypothesis(hypothesis) for hypothesis in view.hypotheses]
    return kind(f"{PACKAGE}/MergeHypothesisArray")(header(view.progress.stamp_ns, frame), rows)


def _quaternion(xyzw: Floats) -> Any:
    return kind("geometry_msgs/Quaternion")(*xyzw.tolist())


def _transform(motion: Floats) -> Any:
    return kind("geometry_msgs/Transform")(vector(motion[:3, 3]), _quaternion(quaternion_of(motion)))


def _stamped(stamp_ns: int, frame: str, position: Floats, quaternion_xyzw: Floats) -> Any:
    return kind("geometry_msgs/PoseStamped")(header(stamp_ns, frame), pose(position, quaternion_xyzw))


def _landmark(table: Landmarks, row: int) -> Any:
    landmark_id = int(table.ids[row])
    merged_ids = table.merged_ids.get(landmark_id, ())
    return kind(f"{PACKAGE}/Landmark")(
        id=landmark_id,
        class_name=table.labels[row],
        position=point(table.positions[row]),
        covariance=table.covariances[row].astype(np.float64).ravel(),
        size=vector(table.sizes[row]),
        detections=int(table.detections[row]),
        tracks=1 + len(merged_ids),
        merged_ids=np.array(merged_ids, dtype=np.int64),
    )


def _hypothesis(hypothesis: Hypothesis) -> Any:
    message = kind(f"{PACKAGE}/MergeHypothesis")
    pairs = [
        kind(f"{PACKAGE}/LandmarkPair")(*ids, point(newer), point(older))
        for ids, (newer, older) in zip(hypothesis.pairs.tolist(), hypothesis.ends, strict=True)
    ]
    return message(
        id=hypothesis.id,
        stamp=time(hypothesis.stamp_ns),
        pairs=pairs,
        older_from_newer=_transform(hypothesis.older_from_newer),
        gc=hypothesis.gc,
        gc_threshold=hypothesis.gc_threshold,
        jc=hypothesis.jc,
        jc_threshold=hypothesis.jc_threshold,
        evidence=hypothesis.evidence,
        status=getattr(message, hypothesis.status.name),
        reason=hypothesis.reason,
    )
