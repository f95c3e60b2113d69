"""What goes out on each of the node's topics, ready for DDS or a bag."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..backend.uncertainty import PoseUncertainty
from ..config import Config
from ..records import Floats, Odometry
from ..views import Landmarks, Localization, MapView
from . import messages
from .costmaps import grid_message, grid_of
from .markers import Markers
from .message_types import PACKAGE, kind, serialized
from .whole_map import boxes_payload, landmarks_payload, path_payload

NODE_NAME = "constellation_merge"
BOXES = "~/landmark_boxes"
STATUS = "~/status"
NAMED, GRID, CLOUD = "~/named_landmarks", "~/footprint_grid", "~/footprint_cloud"
IDENTIFIED = {False: "~/identified_detections", True: "~/identified_detections_2d"}
"""By whether they are 2D boxes."""
LATCHED = {
    "~/landmarks": f"{PACKAGE}/msg/LandmarkArray",
    BOXES: "vision_msgs/msg/Detection3DArray",
    "~/landmark_history": f"{PACKAGE}/msg/LandmarkHistory",
    "~/merge_hypotheses": f"{PACKAGE}/msg/MergeHypothesisArray",
    "~/path": "nav_msgs/msg/Path",
    "~/markers": "visualization_msgs/msg/MarkerArray",
    NAMED: f"{PACKAGE}/msg/NamedLandmarkArray",
    GRID: "nav_msgs/msg/OccupancyGrid",
    STATUS: f"{PACKAGE}/msg/LocalizationStatus",
}
POSES = {
    "~/pose": "geometry_msgs/msg/PoseStamped",
    "~/pose_with_covariance": "geometry_msgs/msg/PoseWithCovarianceStamped",
}
STREAMED = POSES | {"/tf": "tf2_msgs/msg/TFMessage"}
LIVE_ONLY = {
    CLOUD: "sensor_msgs/msg/PointCloud2",
    IDENTIFIED[False]: "vision_msgs/msg/Detection3DArray",
    IDENTIFIED[True]: "vision_msgs/msg/Detection2DArray",
}
"""These are made only for a subscriber, and are not in replay's bag."""


def is_map(topic: str, type_name: str) -> bool:
    """Whether a recorded topic is one of `LATCHED`. Detectors share the type of `BOXES`, so there the name tells."""
    if type_name == LATCHED[BOXES]:
        return topic.endswith(BOXES.lstrip("~"))
    return type_name in LATCHED.values()


def map_payloads(view: MapView, frame: str) -> dict[str, bytes]:
    """The topics that carry the whole map in each message."""
    return {
        "~/merge_hypotheses": serialized(messages.hypotheses(view, frame)),
        "~/landmarks": landmarks_payload(view, frame),
        BOXES: boxes_payload(view, frame),
        "~/landmark_history": serialized(messages.history(view, frame)),
        "~/path": path_payload(view, frame),
        NAMED: serialized(messages.named(_edited_rows(view), view.progress.stamp_ns, frame)),
    }


def _edited_rows(view: MapView) -> Iterator[tuple[Landmarks, int, bool]]:
    for table, gone in ((view.landmarks, False), (view.gone, True)):
        if table is not None:
            yield from ((table, row, gone) for row, names in enumerate(table.names) if names or table.pinned[row])


def grid_payloads(view: MapView, config: Config) -> dict[str, bytes]:
    """The footprints as a grid, if any class is chosen."""
    if not config.footprints.classes:
        return {}
    return {GRID: serialized(grid_message(grid_of(view, config.footprints), view.progress.stamp_ns, config.map_frame))}


def marker_payloads(markers: Markers, view: MapView, whole: bool = False) -> dict[str, bytes]:
    """The markers that changed, if any."""
    changes = markers.changes(view, whole)
    return {"~/markers": serialized(changes)} if changes.markers else {}


def pose_payloads(
    sample: Odometry, map_from_odom: Floats, uncertainty: PoseUncertainty, config: Config, lag: Floats | None = None
) -> dict[str, bytes]:
    """The robot in the map, at the sample's stamp. `lag` is the part of a correction that is still to be made."""
    pose = messages.stamped_pose(sample.stamp_ns, config.map_frame, map_from_odom @ sample.odom_from_base)
    covariance = uncertainty.at(sample.odom_from_base, map_from_odom, config)
    covariance = covariance if lag is None else covariance + np.outer(lag, lag)
    return {
        "~/pose": serialized(pose),
        "~/pose_with_covariance": serialized(messages.with_covariance(pose, covariance)),
    }


def status_payload(stamp_ns: int, state: Localization, reason: str, frame: str) -> bytes:
    """The state of localisation."""
    return serialized(messages.status(stamp_ns, state, reason, frame))


def transform_stamp_ns(sample: Odometry, config: Config) -> int:
    """Ahead of the odometry, so that a lookup at the newest stamp need not wait for the next transform."""
    return sample.stamp_ns + round(config.transform_tolerance * 1e9)


def transform_payload(
    sample: Odometry, map_from_odom: Floats, odom_frame: str, config: Config, base_frame: str = ""
) -> bytes:
    """map to odom; and with `base_frame` odom to base, for a bag that is viewed without the robot's own TF."""
    message = messages.transforms(transform_stamp_ns(sample, config), config.map_frame, odom_frame, map_from_odom)
    if base_frame:
        robot = messages.transforms(sample.stamp_ns, odom_frame, base_frame, sample.odom_from_base)
        message.transforms += robot.transforms
    return serialized(message)


def frames_payload(frames: dict[str, Any], sample: Odometry, config: Config) -> bytes:
    """The named landmarks' frames, with the stamp of map to odom. They are not static, so that a name can go again."""
    header = messages.header(transform_stamp_ns(sample, config), config.map_frame)
    stamped = kind("geometry_msgs/TransformStamped")
    return serialized(kind("tf2_msgs/TFMessage")([stamped(header, name, own) for name, own in frames.items()]))


def robot_transform_payload(sample: Odometry, odom_frame: str, base_frame: str) -> bytes:
    """odom to base alone, for such a bag while map to odom is withheld."""
    return serialized(messages.transforms(sample.stamp_ns, odom_frame, base_frame, sample.odom_from_base))
