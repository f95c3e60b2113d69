"""Detectors that move their positions into another frame: ros_aruco_opencv's output_frame, yolo_ros's target_frame."""

import math

import detector_kit as kit
import numpy as np
import pytest
from input_kit import Feed, array, joint, odometry, tree

from constellation_merge_ros.arrays.geometry import pose_from, transform

NEAR = (0.5, 0.2, 2.0)
BASE_FROM_CAMERA = pose_from([1.0, 0.0, 0.5], [0.0, 0.0, math.sin(0.25), math.cos(0.25)])


def mounted(*cameras):
    feed = Feed()
    for camera in cameras:
        feed.send(joint(0, "base_link", camera, (1.0, 0.0, 0.5), 0.5), "/tf_static")
    return feed


def aruco(seconds, sees, camera="camera", output=None):
    """Only a message with markers is given the output frame. The robot stands at the origin."""
    place = transform(BASE_FROM_CAMERA, np.array([NEAR]))[0].tolist() if output else NEAR
    found = array(seconds, *[tree(place, "aruco:7")] * sees, frame=output if sees and output else camera)
    return next(kit.aruco_opencv(found))[1]


@pytest.mark.parametrize("output", ["base_link", "odom"])
@pytest.mark.parametrize("starts_blind", [True, False])
def test_aruco_with_an_output_frame_is_one_sensor_that_never_falls_silent(output, starts_blind):
    feed = mounted("camera")
    for k in range(210):
        feed.send(odometry(k / 10))
        feed.send(aruco(k / 10, k // 70 % 2 == starts_blind, output=output))
        assert feed.intake.problems() == []
    assert len(feed.scans) > 205 and {scan.sensor for scan in feed.scans} == {"/detections"}
    assert all(np.allclose(scan.base_from_sensor, BASE_FROM_CAMERA) for scan in feed.scans[70:])
    assert np.allclose(np.concatenate([scan.points for scan in feed.scans[70:]]), NEAR)
    assert (feed.dropped, feed.warnings) == ({}, [])


def test_aruco_that_really_stops_is_named_once():
    feed = mounted("camera")
    for k in range(100):
        feed.send(odometry(k / 10))
        if k < 20:
            feed.send(aruco(k / 10, k > 9, output="base_link"))
    assert feed.intake.problems() == ["No detections on /detections for 8 s; check the detector."]


@pytest.mark.parametrize(
    ("front", "rear", "offset", "front_starts_blind"),
    [("front", "rear", 0.0, False), ("front", "rear", 0.05, True), ("front_optical", "rear_optical", 0.05, False)],
)
def test_two_aruco_cameras_on_one_topic_stay_two_sensors(front, rear, offset, front_starts_blind):
    pairs = [(aruco(k / 10, False, rear), aruco(k / 10 + offset, k > front_starts_blind, front)) for k in range(1, 9)]
    feed = mounted(front, rear).standing(*(message for pair in pairs for message in pair))
    assert [scan.sensor for scan in feed.scans] == ["/detections", f"/detections ({front})"] * 8
    assert feed.dropped == {}


def yolo_drive(target, speed=0.0, panning=0.0):
    feed = mounted() if panning else mounted("camera")
    for k in range(10):
        feed.send(odometry(k / 10, (speed * k / 10, 0.0, 0.0)))
        if panning:
            feed.send(joint(k / 10, "base_link", "camera", (1.0, 0.0, 0.5), panning * k / 10), "/tf")
        feed.send(next(kit.yolo_3d(array(k / 10, tree(NEAR), frame="camera"), BASE_FROM_CAMERA, target))[1])
    return feed.play([])


@pytest.mark.parametrize(("target", "motion"), [("odom", {"speed": 1.0}), ("base_link", {"panning": 0.5})])
def test_yolo_in_a_frame_that_moves_against_the_camera_is_named(target, motion):
    feed = yolo_drive(target, **motion)
    assert feed.warned("/detections", repr(target), "target_frame", "'camera'")
    assert feed.intake.problems() == feed.warnings and len(feed.scans) == 10


@pytest.mark.parametrize(
    ("target", "motion"), [("base_link", {"speed": 1.0}), ("camera", {"speed": 1.0, "panning": 0.5}), ("odom", {})]
)
def test_yolo_in_a_frame_that_stays_with_the_camera_needs_no_warning(target, motion):
    feed = yolo_drive(target, **motion)
    assert (len(feed.scans), feed.warnings) == (10, [])


def test_aruco_in_the_odometry_frame_needs_no_warning_as_it_uses_the_images_stamp():
    feed = mounted("camera")
    for k in range(10):
        feed.send(odometry(k / 10, (k / 10, 0.0, 0.0)))
        feed.send(aruco(k / 10, k > 0, output="odom"))
    assert (len(feed.play([]).scans), feed.warnings) == (10, [])
