"""What goes out on each of the node's topics, ready for DDS or a bag."""

from ..backend.uncertainty import PoseUncertainty
from ..config import Config
from ..records import Floats, Odometry
from ..views import Localization, MapView
from . import messages
from .markers import Markers
from .message_types import PACKAGE, serialized
from .whole_map import boxes_payload, landmarks_payload, path_payload

NODE_NAME = "constellation_merge"
BOXES = "~/landmark_boxes"
STATUS = "~/status"
LATCHED = {
    "~/landmarks": f"{PACKAGE}/msg/LandmarkArray",
    BOXES: "vision_msgs/msg/Detection3DArray",
    "~/landmark_history": f"{PACKAGE}/msg/LandmarkHistory",
    "~/merge_hypotheses": f"{PACKAGE}/msg/MergeHypothesisArray",
    "~/path": "nav_msgs/msg/Path",
    "~/markers": "visualization_msgs/msg/MarkerArray",
    STATUS: f"{PACKAGE}/msg/LocalizationStatus",
}
STREAMED = {
    "~/pose": "geometry_msgs/msg/PoseStamped",
    "~/pose_with_covariance": "geometry_msgs/msg/PoseWithCovarianceStamped",
    "/tf": "tf2_msgs/msg/TFMessage",
}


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
    }


def marker_payloads(markers: Markers, view: MapView, whole: bool = False) -> dict[str, bytes]:
    """The markers that changed, if any."""
    changes = markers.changes(view, whole)
    return {"~/markers": serialized(changes)} if changes.markers else {}


def pose_payloads(
    sample: Odometry, map_from_odom: Floats, uncertainty: PoseUncertainty, config: Config
) -> dict[str, bytes]:
    """The robot in the map, at the sample's stamp."""
    pose = messages.stamped_pose(sample.stamp_ns, config.map_frame, map_from_odom @ sample.odom_from_base)
    covariance = uncertainty.at(sample.odom_from_base, map_from_odom, config)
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


def robot_transform_payload(sample: Odometry, odom_frame: str, base_frame: str) -> bytes:
    """odom to base alone, for such a bag while map to odom is withheld."""
    return serialized(messages.transforms(sample.stamp_ns, odom_frame, base_frame, sample.odom_from_base))
