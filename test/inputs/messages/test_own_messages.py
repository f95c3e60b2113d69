"""The catches of each detector that has messages of its own."""

import math

import detector_kit as kit
import numpy as np
import pytest
from input_kit import Feed, array, boxes, camera_info, detection, header, joint, odometry, result, tree

from constellation_merge_ros.arrays.geometry import pose_from

NEAR, FAR = (0.5, 0.2, 2.0), (-1.0, 0.1, 6.0)
BASE_FROM_CAMERA = pose_from([1.0, 0.0, 0.5], [0.0, 0.0, math.sin(0.25), math.cos(0.25)])
MOUNT = ("/tf_static", None, 0, joint(0, "base_link", "camera", (1.0, 0.0, 0.5), 0.5))


def sent(producer, message, **options):
    return [(topic, None, 0, one) for topic, one in producer(message, **options)]


def tags(seconds, *places, frame="base_link", **options):
    """apriltag_ros's list and its TF message, for pairs of a number and a position."""
    found = [tree(place, f"tag36h11:{number}") for number, place in places]
    return sent(kit.apriltag_ros, array(seconds, *found, frame=frame), **options)


def zed_scan(*objects, parameters=None):
    message = kit.new("zed_msgs/ObjectsStamped", header=header(0.5, "base_link"), objects=list(objects))
    feed = Feed(parameters).standing(message)
    return feed.scans[0], feed


@pytest.mark.parametrize("target", ["base_link", "odom", "camera"])
def test_yolo_positions_go_back_to_the_camera_that_saw_them(target):
    odom_from_base = pose_from([7.0, 3.0, 0.0], [0.0, 0.0, math.sin(0.5), math.cos(0.5)])
    target_from = {"base_link": BASE_FROM_CAMERA, "odom": odom_from_base @ BASE_FROM_CAMERA, "camera": np.eye(4)}
    seen = sent(
        kit.yolo_3d, array(0.5, tree(NEAR), frame="camera"), target_from_optical=target_from[target], target=target
    )
    (scan,) = Feed().play([MOUNT, odometry(0, (7.0, 3.0, 0.0), 1.0), *seen, odometry(1, (7.0, 3.0, 0.0), 1.0)]).scans
    assert np.allclose(scan.points, [NEAR]) and np.allclose(scan.base_from_sensor, BASE_FROM_CAMERA)


def test_yolo_needs_no_transform_for_the_image():
    feed = Feed().standing(*sent(kit.yolo_3d, array(0.5, tree(NEAR), frame="webcam"), target_from_optical=np.eye(4)))
    assert np.allclose(feed.scans[0].points, [NEAR]) and not feed.warnings


def test_yolo_in_the_map_frame_is_refused():
    feed = Feed().standing(*sent(kit.yolo_3d, array(0.5, tree(NEAR)), target_from_optical=np.eye(4), target="map"))
    assert feed.dropped == {"fixed_frame": 1}


def test_an_empty_yolo_message_is_of_the_kind_of_the_last():
    arrays = boxes(0.1), boxes(0.2, (320.0, 240.0, 20.0, 20.0)), boxes(0.3)
    feed = Feed()
    feed.intake.camera_info("/detections", camera_info())
    feed.standing(*(entry for one in arrays for entry in sent(kit.yolo_2d, one)))
    assert [(len(scan.points), scan.focal_length) for scan in feed.scans] == [(1, 400.0), (0, 400.0)]


def test_zed_guesses_are_dropped_and_the_rest_keep_their_index():
    scan, feed = zed_scan(*(kit.zed_object("Bag", 0.9, NEAR, track=k, tracking_state=k) for k in (2, 0, 3, 1)))
    assert (scan.indices.tolist(), feed.dropped, feed.warnings) == ([1, 3], {"only_predicted": 2}, [])


def test_zed_scores_sizes_and_custom_classes():
    objects = kit.zed_object("Bag", 0.4, NEAR), kit.zed_object("", 0.6, FAR, (3.0, 2.0, 1.0), sublabel="12")
    scan, feed = zed_scan(
        *objects, kit.zed_object("Bag", 0.9, [math.nan] * 3), parameters={"detections.min_score": 0.5}
    )
    assert (scan.labels, scan.sizes.tolist(), scan.covariances) == (("12",), [[3.0, 2.0, 1.0]], None)
    assert feed.dropped == {"low_score": 1, "position_not_finite": 1}


def test_a_zed_object_that_is_tracked_out_of_view_is_a_prediction_and_the_setting_is_named():
    places = (2.0, 2.8, 0.0), (0.3, -3.0, 0.0), (-1.0, 0.5, 0.0)
    objects = [kit.zed_object("Bag", 0.9, place, track=k) for k, place in enumerate(places)]
    message = kit.new("zed_msgs/ObjectsStamped", header=header(0.5, "zed_left_camera_frame"), objects=objects)
    feed = Feed().standing(("/tf_static", None, 0, joint(0, "base_link", "zed_left_camera_frame")), message)
    assert (feed.scans[0].indices.tolist(), feed.dropped) == ([0], {"only_predicted": 2})
    assert feed.warned("/detections", "object_detection.prediction_timeout")
    assert zed_scan(*objects)[0].indices.tolist() == [0, 1, 2]  # another frame says nothing of the view


@pytest.mark.parametrize(
    ("ignored", "kept"), [("Bicycle", [0, 2]), ("Vehicle", [2]), ("12", [0, 1]), ("Dog", [0, 1, 2])]
)
def test_zed_classes_are_its_labels_and_can_be_ignored_by_sublabel_too(ignored, kept):
    names = ("Vehicle", "Bus"), ("Vehicle", "Bicycle"), ("cone", "12")
    objects = [kit.zed_object(label, 0.9, NEAR, sublabel=sublabel) for label, sublabel in names]
    scan, _ = zed_scan(*objects, parameters={"detections.ignore_classes": [ignored]})
    assert (scan.indices.tolist(), scan.labels) == (kept, tuple(names[k][0] for k in kept))


def test_position_field_is_for_vision_msgs_alone():
    feed = Feed({"detections.position_field": "bbox"}).standing(*sent(kit.depthai, array(0.5, tree(NEAR, "15"))))
    assert np.allclose(feed.scans[0].points, [NEAR])


def test_autoware_classes_and_covariance():
    spread = np.diag([0.04, 0.02, 0.09])
    (entry,) = sent(kit.autoware, array(0.5, *[detection(result("car", NEAR, covariance=spread))] * 3))
    first, second, third = entry[3].objects
    rival = kit.new("autoware_perception_msgs/ObjectClassification", label=7, probability=0.7)
    first.classification[0].probability, second.classification, third.classification[0].label = 0.3, [], 40
    first.classification.append(rival)
    (scan,) = Feed().standing(entry).scans
    assert scan.labels == ("pedestrian", "unknown", "40") and np.allclose(scan.covariances, spread)
    first.kinematics.has_position_covariance = False
    assert Feed().standing(entry).scans[0].covariances is None


def test_aruco_numbers_without_their_poses_are_refused():
    (entry,) = sent(kit.ros2_aruco, array(0.5, tree(NEAR, "aruco:1"), tree(FAR, "aruco:2")))
    entry[3].poses.pop()
    feed = Feed().standing(entry)
    assert feed.dropped == {"message_unreadable": 1} and feed.warned("2 marker_ids and 1 poses")


@pytest.mark.parametrize("tf_first", [False, True])
def test_a_tag_leaves_as_soon_as_both_halves_are_there(tf_first):
    feed = Feed()
    for k in range(50):
        feed.send(odometry(k / 10))
        feed.send(tags(k / 10)[0][3])
    first, second = tags(5.0, (7, NEAR))[:: -1 if tf_first else 1]
    for message in odometry(5.0), first[3], odometry(5.1), odometry(5.2):
        feed.send(message, first[0])
    assert not any(scan.labels for scan in feed.scans)
    feed.send(second[3], second[0])
    assert (feed.scans[-1].labels, feed.scans[-1].points.tolist()) == (("tag36h11:7",), [list(NEAR)])


def test_a_tag_without_its_transform_is_not_given_a_neighbouring_one():
    feed = Feed().standing(*tags(0.4, (7, NEAR)), tags(0.5, (7, NEAR))[0], *tags(0.6, (7, NEAR)))
    assert [len(scan.points) for scan in feed.scans] == [1, 0, 1]
    assert feed.dropped == {"no_marker_pose": 1} and feed.warned("'tag36h11:7'", "/tf")


@pytest.mark.parametrize("name", [str, lambda label: "door"])
def test_one_number_twice_in_an_image_gives_both_places(name):
    (scan,) = Feed().standing(*tags(0.5, (7, NEAR), (7, FAR), name=name)).scans
    assert scan.points.tolist() == [list(NEAR), list(FAR)]


def test_two_cameras_see_one_tag():
    feed = Feed().standing(MOUNT, *tags(0.5, (7, NEAR)), *tags(0.5, (7, FAR), frame="camera"))
    assert [scan.points.tolist() for scan in feed.scans] == [[list(NEAR)], [list(FAR)]]


def test_other_frames_at_the_stamp_are_not_taken_for_the_tag():
    listed, named = tags(0.5, (7, NEAR), name=lambda label: "door")
    other_tag, other_thing = tags(0.5, (8, FAR))[1], joint(0.5, "base_link", "cup", FAR)
    assert Feed().standing(listed, other_tag).dropped == {"no_marker_pose": 1}
    assert Feed().standing(listed, other_thing, named).dropped == {"no_marker_pose": 1}
    assert Feed().standing(listed, other_tag, named).scans[0].points.tolist() == [list(NEAR)]
