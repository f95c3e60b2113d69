"""The message types that this package reads, for use without ROS."""

from pathlib import Path

from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

DEFINITIONS = Path(__file__).parent / "definitions"

ODOMETRY = "nav_msgs/msg/Odometry"
TRANSFORMS = "tf2_msgs/msg/TFMessage"
DETECTIONS_3D = "vision_msgs/msg/Detection3DArray"
DETECTIONS_2D = "vision_msgs/msg/Detection2DArray"
CAMERA_INFO = "sensor_msgs/msg/CameraInfo"
LABEL_INFO = "vision_msgs/msg/LabelInfo"


def typestore() -> Typestore:
    """A new store of the standard types, tf2_msgs and vision_msgs. The caller may register more in it."""
    store = get_typestore(Stores.ROS2_JAZZY)
    types = {}
    for path in sorted(DEFINITIONS.glob("*/msg/*.msg")):
        types.update(get_types_from_msg(path.read_text(), f"{path.parents[1].name}/msg/{path.stem}"))
    store.register(types)
    return store
