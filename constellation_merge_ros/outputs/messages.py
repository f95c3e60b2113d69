"""The engine's state as ROS messages, for the node and for replay's output bag alike."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..arrays.geometry import about_z, assemble, quaternion_of
from ..records import Floats
from ..views import FIGURES, Hypothesis, Landmarks, Localization, MapView
from .message_types import PACKAGE, kind
from .shapes import quaternions_of

LAST_SECOND = 2**31 - 1


def time(stamp_ns: int) -> Any:
    """builtin_interfaces/Time. A stamp past its range is held at the last second."""
    seconds, nanoseconds = divmod(int(stamp_ns), 1_000_000_000)
    return kind("builtin_interfaces/Time")(min(seconds, LAST_SECOND), nanoseconds)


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
    placed = pose(frame_from_base[:3, 3], quaternion_of(frame_from_base))
    return kind("geometry_msgs/PoseStamped")(header(stamp_ns, frame), placed)


def with_covariance(stamped: Any, covariance: Floats) -> Any:
    """geometry_msgs/PoseWithCovarianceStamped, from a PoseStamped."""
    uncertain = kind("geometry_msgs/PoseWithCovariance")(stamped.pose, covariance.ravel())
    return kind("geometry_msgs/PoseWithCovarianceStamped")(stamped.header, uncertain)


def transforms(stamp_ns: int, parent: str, child: str, parent_from_child: Floats) -> Any:
    """tf2_msgs/TFMessage with one transform."""
    stamped = kind("geometry_msgs/TransformStamped")(header(stamp_ns, parent), child, _transform(parent_from_child))
    return kind("tf2_msgs/TFMessage")([stamped])


def status(stamp_ns: int, state: Localization, reason: str, frame: str) -> Any:
    """LocalizationStatus."""
    return kind(f"{PACKAGE}/LocalizationStatus")(header(stamp_ns, frame), state.value, reason)


def hypotheses(view: MapView, frame: str) -> Any:
    """MergeHypothesisArray."""
    rows = [_hypothesis(hypothesis) for hypothesis in view.hypotheses]
    return kind(f"{PACKAGE}/MergeHypothesisArray")(header(view.progress.stamp_ns, frame), rows)


def history(view: MapView, frame: str) -> Any:
    """LandmarkHistory."""
    parts = [view.landmarks, *[view.gone] * (view.gone is not None)]
    columns = [
        np.concatenate([getattr(part, name) for part in parts]).astype(np.int64)
        for name in ("ids", "first_seen_ns", "last_seen_ns")
    ]
    gone = [_landmark(view.gone, row) for row in range(len(view.gone.ids))] if view.gone else []
    return kind(f"{PACKAGE}/LandmarkHistory")(header(view.progress.stamp_ns, frame), *columns, gone)


def named(rows: Iterable[tuple[Landmarks, int, bool]], stamp_ns: int, frame: str) -> Any:
    """NamedLandmarkArray of rows of landmarks, each with whether it has gone."""
    entries = []
    for table, row, gone in rows:
        one, known = table.found(row), bool(np.isfinite(table.headings[row]))
        place = pose(one.position, quaternions_of(np.nan_to_num([one.heading]))[0])
        names = one.name, list(one.other_names)
        entries.append(kind(f"{PACKAGE}/NamedLandmark")(_landmark(table, row), *names, place, known, one.pinned, gone))
    return kind(f"{PACKAGE}/NamedLandmarkArray")(header(stamp_ns, frame), entries)


def landmark_frames(landmarks: Landmarks) -> dict[str, Any]:
    """The geometry_msgs/Transform from the map to each name."""
    rows = [row for row, names in enumerate(landmarks.names) if names]
    poses = assemble(about_z(np.nan_to_num(landmarks.headings[rows])), landmarks.positions[rows]) if rows else ()
    return {name: _transform(own) for row, own in zip(rows, poses, strict=True) for name in landmarks.names[row]}


def _landmark(landmarks: Landmarks, row: int) -> Any:
    number = int(landmarks.ids[row])
    merged = np.array(landmarks.merged_ids.get(number, ()), np.int64)
    place = point(landmarks.positions[row]), landmarks.covariances[row].ravel(), vector(landmarks.sizes[row])
    return kind(f"{PACKAGE}/Landmark")(
        number, landmarks.labels[row], *place, int(landmarks.detections[row]), landmarks.track_count(number), merged
    )


def _quaternion(xyzw: Floats) -> Any:
    return kind("geometry_msgs/Quaternion")(*xyzw.tolist())


def _transform(motion: Floats) -> Any:
    return kind("geometry_msgs/Transform")(vector(motion[:3, 3]), _quaternion(quaternion_of(motion)))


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
        **{name: getattr(hypothesis, name) for name in FIGURES},
        status=getattr(message, hypothesis.status.name),
        reason=hypothesis.reason,
    )
