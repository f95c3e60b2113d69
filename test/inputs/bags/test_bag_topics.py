import pytest

from constellation_merge_ros.config import Config
from constellation_merge_ros.errors import BagError
from constellation_merge_ros.inputs.bags.topics import TopicOptions, choose_topics
from constellation_merge_ros.inputs.messages.typestore import (
    CAMERA_INFO,
    DETECTIONS_2D,
    DETECTIONS_3D,
    ODOMETRY,
    TRANSFORMS,
)

ROBOT = {"/wheels": ODOMETRY, "/objects": DETECTIONS_3D, "/tf": TRANSFORMS, "/tf_static": TRANSFORMS}
CAMERAS = {"/a/boxes": DETECTIONS_2D, "/a/info": CAMERA_INFO, "/b/boxes": DETECTIONS_2D, "/lens/info": CAMERA_INFO}
YOLO, TAGS = "yolo_msgs/msg/DetectionArray", "apriltag_msgs/msg/AprilTagDetectionArray"
WHEELS = {"/wheels": ODOMETRY}


def choose(types, parameters=None, **options):
    return choose_topics(types, TopicOptions(**options), Config().updated(parameters or {}))


def test_topics_are_found_by_type():
    topics = choose(
        ROBOT | {"/boxes": DETECTIONS_2D, "/camera/info": CAMERA_INFO, "/scan": "sensor_msgs/msg/LaserScan"}
    )
    assert (topics.odom, topics.detections) == ("/wheels", ["/objects", "/boxes"])
    assert (topics.camera_info, topics.tf) == ({"/boxes": "/camera/info"}, ["/tf", "/tf_static"])


def test_a_recorded_map_is_not_taken_for_a_detector():
    assert choose(ROBOT | {"/constellation_merge/landmark_boxes": DETECTIONS_3D}).detections == ["/objects"]


def test_boxes_without_a_calibration_give_way_to_3d_detections():
    assert choose(ROBOT | {"/boxes": DETECTIONS_2D}).detections == ["/objects"]


def test_options_pair_cameras_in_order():
    topics = choose(
        ROBOT | CAMERAS, detections=["b/boxes", "/objects", "/a/boxes"], camera_info=["/lens/info", "/a/info"]
    )
    assert topics.camera_info == {"/b/boxes": "/lens/info", "/a/boxes": "/a/info"}


def test_the_nodes_parameters_choose_too():
    topics = choose(ROBOT | CAMERAS, {"detections.extra_cameras": ["b/boxes:lens/info"]})
    assert topics.camera_info == {"/a/boxes": "/a/info", "/b/boxes": "/lens/info"}


def test_a_detectors_own_type_is_used_where_there_is_no_vision_msgs_or_where_it_is_named():
    assert choose(WHEELS | {"/tags": TAGS, "/boxes": DETECTIONS_2D}).detections == ["/tags"]
    both = ROBOT | {"/tags": TAGS}
    assert choose(both).detections == ["/objects"]
    assert choose(both, {"detections.extra_topics": ["tags"]}).detections == ["/objects", "/tags"]
    assert choose(both, detections=["/tags"]).detections == ["/tags"]


def test_yolo_gets_a_calibration_where_there_is_one():
    assert choose(WHEELS | {"/yolo": YOLO}).camera_info == {}
    assert choose(WHEELS | {"/yolo": YOLO, "/a/info": CAMERA_INFO}).camera_info == {"/yolo": "/a/info"}
    assert choose(ROBOT | CAMERAS | {"/y": YOLO}, detections=["y"], camera_info=["a/info"]).camera_info == {
        "/y": "/a/info"
    }


def test_each_robot_keeps_its_own_tf():
    types = {f"/{robot}{topic}": kind for robot in ("r1", "r2") for topic, kind in ROBOT.items()}
    assert choose(types, odom="/r2/wheels", detections=["/r2/objects"]).tf == ["/r2/tf", "/r2/tf_static"]


@pytest.mark.parametrize(
    ("types", "options", "message"),
    [
        (ROBOT | {"/ekf": ODOMETRY}, {}, "/ekf, /wheels.*--odom-topic"),
        (ROBOT | {"/more": DETECTIONS_3D}, {}, "/more, /objects.*--detections-topic"),
        (ROBOT | CAMERAS, {"detections": ["/b/boxes"]}, "/a/info, /lens/info.*--camera-info-topic"),
        (WHEELS | {"/yolo/a": YOLO, "/yolo/b": YOLO}, {}, "/yolo/a, /yolo/b.*--detections-topic"),
        (ROBOT, {"detections": ["/tf"]}, "no topic /tf of type vision_msgs.*docs/connecting.md"),
        (ROBOT, {"odom": "/objects"}, "no topic /objects of type nav_msgs/msg/Odometry; it has .*/wheels"),
        (ROBOT, {"camera_info": ["/info"]}, "once for each topic of 2D boxes"),
        ({"/objects": DETECTIONS_3D, "/tf_static": TRANSFORMS}, {}, "no nav_msgs/msg/Odometry"),
        ({"/wheels": ODOMETRY}, {}, "no vision_msgs/msg/Detection3DArray"),
        ({"/wheels": ODOMETRY, "/boxes": DETECTIONS_2D}, {}, "no sensor_msgs/msg/CameraInfo"),
    ],
)
def test_what_is_missing_or_ambiguous_is_listed(types, options, message):
    with pytest.raises(BagError, match=message):
        choose(types, **options)
