"""Scores and orientations reach the scan as the detector gave them. SciPy's matrices check the rotations."""

import math

import detector_kit as kit
import numpy as np
import pytest
from input_kit import Feed, array, boxes, camera_info, detection, header, make, odometry, result, tree
from scipy.spatial.transform import Rotation

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

NAN = math.nan
NEAR, FAR, BEYOND, SIZE = (0.5, 0.2, 2.0), (-1.0, 0.1, 6.0), (0.0, 0.0, 900.0), (3.0, 2.0, 1.0)
FIRST, SECOND = Rotation.from_rotvec([0.3, -0.8, 1.1]), Rotation.from_rotvec([-2.0, 0.4, 0.9])
IDENTITY = Rotation.identity()


def quaternion(turn):
    return make("geometry_msgs/Quaternion", *(turn.as_quat().tolist() if isinstance(turn, Rotation) else turn))


def solid(turn, centre=NEAR, label="tree", score=0.9):
    one = detection(result(label, score=score), centre=centre, size=SIZE)
    one.bbox.center.orientation = quaternion(turn)
    return one


def posed(turn, position=NEAR, label="tree", score=0.9):
    hypothesis = result(label, position, score)
    hypothesis.pose.pose.orientation = quaternion(turn)
    return hypothesis


def sent(producer, message, **options):
    return [(topic, None, 0, one) for topic, one in producer(message, **options)]


def mount(turn):
    joint = kit.stamped(header(0, "base_link"), "camera", (1.0, 0.0, 0.5), turn.as_quat().tolist())
    return "/tf_static", None, 0, make("tf2_msgs/TFMessage", [joint])


def check(scan, *turns):
    """None stands for a detection without an orientation."""
    assert scan.orientations.shape == (len(scan.points), 4)
    for found, turn in zip(scan.orientations, turns, strict=True):
        if turn is None:
            assert np.isnan(found).all()
        else:
            assert np.linalg.norm(found) == pytest.approx(1.0)
            assert np.allclose(Rotation.from_quat(found).as_matrix(), turn.as_matrix(), atol=1e-5)


def same(scores, expected):
    return scores.shape == (len(expected),) and np.allclose(scores, expected, equal_nan=True)


def test_both_stay_in_step_through_every_kind_of_drop():
    found = [
        solid(SECOND, label="person"),
        solid(FIRST, score=0.6),
        solid(SECOND, score=0.1),
        solid(FIRST, BEYOND),
        solid(FIRST, (NAN, 0.0, 1.0)),
        solid(SECOND, FAR, score=0.7),
    ]
    parameters = {"detections.min_score": 0.5, "detections.ignore_classes": ["person"]}
    (scan,) = Feed(parameters).standing(array(0.5, *found)).scans
    assert scan.indices.tolist() == [1, 5] and same(scan.scores, [0.6, 0.7])
    check(scan, FIRST, SECOND)


def test_the_score_is_that_of_the_class_and_nan_where_there_is_none():
    rivals = detection(result("bush", score=0.2), result("tree", score=0.7), centre=NEAR, size=SIZE)
    odd = [solid(IDENTITY, score=score) for score in (NAN, math.inf, 0.0)]
    (scan,) = Feed().standing(array(0.5, rivals, detection(centre=FAR, size=SIZE), *odd)).scans
    assert same(scan.scores, [0.7, NAN, NAN, NAN, 0.0])


def test_a_topic_that_leaves_both_at_their_defaults_has_neither():
    other = "/other", None, 0, array(0.4, solid(FIRST))
    _, scan, empty = Feed().standing(other, array(0.5, solid(IDENTITY, score=0.0)), array(0.6)).scans
    assert same(scan.scores, [NAN]) and same(empty.scores, [])
    assert scan.orientations is None and empty.orientations is None


def test_the_identity_counts_once_the_topic_has_given_another_orientation():
    turns = IDENTITY, (NAN, 1.0, 0.0, 1.0), FIRST, IDENTITY
    scans = Feed().standing(*(array(0.1 + k / 10, solid(turn)) for k, turn in enumerate(turns))).scans
    assert scans[0].orientations is None and scans[1].orientations is None
    check(scans[3], IDENTITY)


def test_a_quaternion_is_scaled_to_unit_length_and_a_broken_one_costs_no_detection():
    broken = (0.0,) * 4, (NAN, 0.0, 0.0, 1.0), (0.0, math.inf, 0.0, 1.0), (1e308,) * 4
    feed = Feed().standing(array(0.5, solid((3.0 * FIRST.as_quat()).tolist()), *map(solid, broken)))
    check(feed.scans[0], FIRST, None, None, None, None)


def test_the_pose_stands_in_only_for_a_box_that_has_no_orientation_of_its_own():
    found = [
        detection(posed(FIRST)),
        detection(posed(FIRST), size=SIZE),
        detection(posed(FIRST, score=0.1), result("bush")),
        detection(posed(FIRST, score=0.1), posed(SECOND, FAR)),
        detection(posed(FIRST), centre=FAR, size=SIZE),
        detection(posed(FIRST), size=SIZE),
    ]
    found[-1].bbox.center.orientation = quaternion(SECOND)
    (scan,) = Feed({"detections.position_field": "pose"}).standing(array(0.5, *found)).scans
    check(scan, FIRST, FIRST, FIRST, SECOND, IDENTITY, SECOND)


@pytest.mark.parametrize("turn", [SECOND, *(Rotation.from_rotvec(math.pi * axis) for axis in np.eye(3))])
def test_boxes_in_the_odometry_frame_are_turned_to_the_robot(turn):
    start, end = odometry(0, (7.0, 3.0, 0.0)), odometry(1, (7.0, 3.0, 0.0))
    start.pose.pose.orientation = end.pose.pose.orientation = quaternion(turn)
    seen = array(0.5, solid(FIRST), solid((0.0,) * 4), solid(IDENTITY), frame="odom")
    check(Feed().play([start, seen, end]).scans[0], turn.inv() * FIRST, None, turn.inv())


def test_an_upward_y_mirrors_the_orientation_with_the_position():
    seen = detection(posed(FIRST, (0.5, -0.2, 2.0), "15"), centre=(290.0, 241.0, 0.0), size=(40.0, 60.0, 0.01))
    (scan,) = Feed().standing(array(0.5, seen)).scans
    mirror = np.diag([1.0, -1.0, 1.0])
    assert np.allclose(scan.points, [NEAR])
    check(scan, Rotation.from_matrix(mirror @ FIRST.as_matrix() @ mirror))


@pytest.mark.parametrize("own", [False, True])
def test_2d_boxes_keep_their_scores_and_have_no_orientation(own):
    seen = boxes(0.5, (320.0, 240.0, 20.0, 20.0), (9000.0, 240.0, 20.0, 20.0), (100.0, 100.0, 20.0, 20.0))
    for one, score in zip(seen.detections, (0.3, 0.5, 0.7), strict=True):
        one.results[0].hypothesis.score = score
    feed = Feed()
    feed.intake.camera_info("/detections", camera_info())
    (scan,) = feed.standing(*(sent(kit.yolo_2d, seen) if own else [seen])).scans
    assert same(scan.scores, [0.3, 0.7]) and scan.orientations is None


def test_yolo_orientations_go_back_to_the_camera_and_its_default_is_none():
    (entry,) = sent(kit.yolo_3d, array(0.5, tree(NEAR), tree(FAR), frame="camera"), target_from_optical=np.eye(4))
    assert Feed().standing(mount(SECOND), entry).scans[0].orientations is None
    entry[3].detections[1].bbox3d.center.orientation = quaternion(FIRST)
    (scan,) = Feed().standing(mount(SECOND), entry).scans
    assert same(scan.scores, [0.9, 0.9])
    check(scan, None, SECOND.inv() * FIRST)


def test_autoware_says_which_orientations_it_has():
    found = [detection(posed(turn, label="car", score=0.4)) for turn in (FIRST, SECOND, IDENTITY)]
    (entry,) = sent(kit.autoware, array(0.5, *found))
    for availability, one in enumerate(entry[3].objects):
        one.kinematics.orientation_availability = availability
    (scan,) = Feed().standing(entry).scans
    assert same(scan.scores, [0.4] * 3)
    check(scan, None, SECOND, IDENTITY)


def test_depthai_has_scores_only_where_it_fills_them_in():
    (entry,) = sent(kit.depthai, array(0.5, *(detection(result("15", NEAR, score)) for score in (0.8, 0.0, 0.5))))
    entry[3].detections[2].results = []
    (scan,) = Feed().standing(entry).scans
    assert same(scan.scores, [0.8, NAN, NAN]) and scan.orientations is None


def zed_box(turn, extents, size=SIZE, **fields):
    top = np.array([(-1, 1, 1), (1, 1, 1), (1, -1, 1), (-1, -1, 1)])
    places = np.vstack([top, top * (1, 1, -1)]) * extents / 2.0 @ turn.as_matrix().T + FAR
    corners = [kit.new("zed_msgs/Keypoint3D", kp=place.astype(np.float32)) for place in places]
    box = kit.new("zed_msgs/BoundingBox3D", corners=corners)
    return kit.zed_object("Bag", 0.6, FAR, size, bounding_box_3d=box, **fields)


def test_zed_orientations_come_from_the_corners_and_fit_the_sizes():
    objects = [
        zed_box(SECOND, SIZE, tracking_state=2),
        zed_box(FIRST, SIZE),
        zed_box(FIRST, (2.0, 3.0, 1.0)),
        zed_box(SECOND, (0.7, 0.7, 2.0), (0.7, 0.7, 2.0)),
        zed_box(FIRST, (NAN,) * 3),
        zed_box(IDENTITY, (0.0, 0.0, 1.0)),
        kit.zed_object("Bag", 0.3, NEAR),
    ]
    (scan,) = (
        Feed().standing(kit.new("zed_msgs/ObjectsStamped", header=header(0.5, "base_link"), objects=objects)).scans
    )
    assert same(scan.scores, [0.6] * 5 + [0.3])
    check(scan, FIRST, FIRST * Rotation.from_rotvec([0.0, 0.0, -math.pi / 2]), SECOND, None, None, None)


@pytest.mark.parametrize(
    ("producer", "poses"),
    [
        (kit.aruco_opencv, lambda message: [one.pose for one in message.markers]),
        (kit.ros2_aruco, lambda message: message.poses),
        (kit.isaac_apriltag, lambda message: [one.pose.pose.pose for one in message.detections]),
    ],
)
def test_markers_have_an_orientation_and_no_score_but_pass_min_score(producer, poses):
    entry = sent(producer, array(0.5, tree(NEAR, "tag:1"), tree(BEYOND, "tag:2"), tree(FAR, "tag:3")))[0]
    for pose, turn in zip(poses(entry[3]), (FIRST, IDENTITY, SECOND), strict=True):
        pose.orientation = quaternion(turn)
    feed = Feed({"detections.min_score": 0.5}).standing(entry)
    assert same(feed.scans[0].scores, [NAN, NAN]) and feed.dropped == {"beyond_max_range": 1}
    check(feed.scans[0], FIRST, SECOND)


def test_aruco_in_an_output_frame_is_turned_back_to_the_camera():
    empty = sent(kit.aruco_opencv, array(0.4, frame="camera"))
    (entry,) = sent(kit.aruco_opencv, array(0.5, tree(NEAR, "aruco:1")))
    entry[3].markers[0].pose.orientation = quaternion(FIRST)
    check(Feed().standing(mount(SECOND), *empty, entry).scans[1], SECOND.inv() * FIRST)


def test_apriltag_orientations_come_from_tf_in_the_order_of_the_list():
    listed, frames = sent(kit.apriltag_ros, array(0.5, *(tree(NEAR, f"tag36h11:{k}") for k in range(3))))
    _, second, third = frames[3].transforms
    second.transform.rotation, third.transform.rotation = quaternion(FIRST), quaternion(SECOND)
    frames[3].transforms = [third, second]
    (scan,) = Feed().standing(listed, frames).scans
    assert scan.indices.tolist() == [1, 2] and same(scan.scores, [NAN, NAN])
    check(scan, FIRST, SECOND)
