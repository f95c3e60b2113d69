"""Ordinary faults of odometry and detectors, with default parameters. Several share a drive, to save time."""

import copy
import math
import time

import numpy as np
import pytest
from live_rig import resident_mb, stamp_ns, xyz
from live_worlds import assert_same_map, clean_map, lap, of, positions, set_stamp
from scipy.spatial import KDTree

from constellation_merge_ros.arrays.geometry import inverse, quaternion_of
from constellation_merge_ros.config import Config
from constellation_merge_ros.outputs import messages, topics
from constellation_merge_ros.outputs.message_types import kind

SECOND = 10**9


def delayed(recording, topic, seconds):
    return sorted(recording, key=lambda entry: entry[2] + (seconds * SECOND if entry[0] == topic else 0))


def set_pose(odometry, pose):
    odometry.pose.pose = messages.pose(pose[:3, 3], quaternion_of(pose))


def test_best_effort_early_utm_and_meaningless_covariances(start):
    recording = list(lap().messages())
    for number, odometry in enumerate(of(recording, "/odom")):
        odometry.pose.covariance = np.eye(6).ravel() * (0.0, 1e-10, 1e6)[number // 100 % 3]
        odometry.pose.pose.position.x += 500_000.0
        odometry.pose.pose.position.y += 5_400_000.0
        odometry.header.frame_id, odometry.child_frame_id = "/odom", "/base_link"
    for array in of(recording, "/detections"):
        array.header.frame_id = "/" + array.header.frame_id
    rig = start()
    rig.send(delayed(recording, "/detections", -0.035), best_effort=True)
    rig.settle()
    assert_same_map(rig, clean_map())
    assert rig.transform().child_frame_id == "odom"
    assert np.linalg.norm(xyz(rig.latest("~/pose").pose.position)) < 100


def test_late_swapped_and_repeated_messages_and_wild_values(start):
    recording = delayed(lap().messages(), "/detections", 1.0)
    wild = [(0.0, 0.0, 0.0), (0.0, 0.0, 65.0), (math.nan, 0.0, 2.0), (0.0, math.inf, 2.0), (5e18, 0.0, 2.0)]
    arrays = [array for array in of(recording, "/detections") if array.detections][60:110]
    for array, position in zip(arrays, wild * 10, strict=True):
        extra = copy.deepcopy(array.detections[0])
        extra.results[0].pose.pose.position = extra.bbox.center.position = messages.point(np.array(position))
        array.detections.append(extra)
    for odometry in of(recording, "/odom")[100:110]:
        odometry.pose.pose.orientation = kind("geometry_msgs/Quaternion")(0.0, 0.0, 0.0, 0.0)
    rows = [row for row, entry in enumerate(recording) if entry[0] == "/odom"]
    for first, second in zip(rows[130::40], rows[131::40], strict=False):
        recording[first], recording[second] = recording[second], recording[first]
    for row in range(len(recording) - 50, 50, -37):
        recording.insert(row, recording[row])
    rig = start({"detections.max_delay": Config().detections.max_delay})
    rig.send(recording)
    rig.settle()
    assert_same_map(rig, clean_map())
    dropped = {key[8:]: int(value) for key, value in rig.values().items() if key.startswith("dropped ")}
    assert (dropped["odometry_invalid"], dropped["no_position"], dropped["position_not_finite"]) == (10, 10, 20)
    assert dropped["odometry_out_of_order"] and dropped["detections_repeated"] and dropped["beyond_max_range"] >= 20
    assert rig.log().count("zero quaternion") == 1


def test_with_no_subscriber_to_the_poses_input_is_read_in_batches_and_none_is_lost(start):
    rig, recording = start(), list(lap().messages())
    for subscription in list(rig.node.subscriptions):
        if subscription.topic_name in map(rig.name, topics.POSES):
            rig.node.destroy_subscription(subscription)
    rig.advertise({topic: type_name for topic, type_name, _, _ in recording})
    for topic, _, _, message in recording:
        rig.publish(topic, message)
        rig.executor.spin_once(timeout_sec=0.0)
        time.sleep(0.004)
    rig.settle()
    assert_same_map(rig, clean_map())
    assert not any(key.startswith("dropped") for key in rig.values())
    assert stamp_ns(rig.transform()) > lap().drive.stamps_ns[-1] and not rig.heard["~/pose"]


def test_an_odometry_reset_is_not_taken_as_motion(start):
    recording, poses = list(lap().messages()), lap().drive.odom_from_base
    for odometry, pose in zip(of(recording, "/odom")[120:], poses[120:], strict=True):
        set_pose(odometry, inverse(poses[120]) @ pose)
    rig = start()
    rig.send(recording)
    rig.settle()
    assert_same_map(rig, clean_map(), within=1.0)
    published = np.array([xyz(pose.pose.position) for pose in rig.heard["~/pose"]])
    assert np.linalg.norm(np.diff(published[:200], axis=0), axis=1).max() < 3.0 < np.linalg.norm(poses[120, :3, 3])


def test_a_looped_bag_starts_a_new_run_and_leaves_the_map_sound(start):
    rig = start()
    rig.send([*lap().messages(), *lap().messages()])
    rig.settle()
    assert "Time went back" in rig.log() and rig.values()["localized"] == "true"
    assert int(rig.values()["keyframes"]) > 1.9 * clean_map().progress.keyframes
    assert_same_map(rig, clean_map())


def test_odometry_from_tf_alone(start):
    rig, recording, poses = start(), list(lap().messages()), iter(lap().drive.odom_from_base)
    rig.advertise({"/tf": "tf2_msgs/msg/TFMessage"} | {one[0]: one[1] for one in recording if one[0] != "/odom"})
    for number, (topic, _, time_ns, message) in enumerate(recording):
        if topic == "/odom":
            topic, message = "/tf", messages.transforms(time_ns, "odom", "base_link", next(poses))
        rig.publish(topic, message)
        if number % 20 == 0 and number > 30:
            rig.wait(lambda due_ns=time_ns - SECOND // 2: stamp_ns(rig.latest("~/pose")) > due_ns)
    rig.pose_reaches(lap().drive.stamps_ns[-1])
    rig.settle()
    assert_same_map(rig, clean_map())


def test_without_detections_or_motion_pose_and_tf_go_on_in_flat_memory(start):
    recording = list(lap().messages())[:150]
    rig, parked = start(), of(recording, "/odom")[-1]
    rig.send(recording)
    sizes, first_ns = [], stamp_ns(parked)
    for quarter in range(4):
        hour = [copy.deepcopy(parked) for _ in range(900)]
        for second, odometry in enumerate(hour, 900 * quarter + 1):
            set_stamp(odometry, first_ns + second * SECOND)
        rig.send(("/odom", "nav_msgs/msg/Odometry", 0, odometry) for odometry in hour)
        rig.catch_up()
        sizes.append(resident_mb(rig.process.pid) + resident_mb(rig.worker()))
    rig.says("inputs", f"No detections on {rig.namespace}/detections")
    assert stamp_ns(rig.transform()) > stamp_ns(rig.latest("~/pose")) == first_ns + 3600 * SECOND
    assert sizes[-1] < sizes[1] + 15
    assert int(rig.values()["keyframes"]) < 100


def test_each_broken_detector_is_named(start):
    streams = {name: list(lap().messages())[:120] for name in ("stampless", "frameless", "unmounted")}
    boxes = [entry for entry in list(lap(sensor="boxes").messages())[:160] if entry[0] not in ("/odom", "/tf_static")]
    for info in of(boxes, "/camera_info"):
        info.width, info.height = 64, 48
    for array in of(streams["stampless"], "/detections"):
        for part in (array, *array.detections):
            set_stamp(part, 0)
    for name, frame in (("frameless", ""), ("unmounted", "lost_camera")):
        for array in of(streams[name], "/detections"):
            for part in (array, *array.detections):
                part.header.frame_id = frame
    recording = [entry for entry in list(lap().messages())[:120] if entry[0] != "/detections"] + boxes
    recording += [(f"/{name}", *one[1:]) for name in streams for one in streams[name] if one[0] == "/detections"]
    rig = start({"detections.extra_topics": list(streams)})
    rig.send(sorted(recording, key=lambda entry: entry[2]))
    rig.says("inputs", "stampless have a zero stamp", "frameless have an empty frame_id")
    rig.says("inputs", "from 'base_link' to 'lost_camera'", "64", "48")

    huge = copy.deepcopy(next(array for array in of(recording, "/unmounted") if array.detections))
    for count, reason in ((1001, "too_many_detections"), (12_000, "message_too_large")):
        huge.detections = huge.detections[:1] * count
        rig.publish("/unmounted", huge)
        rig.wait(lambda reason=reason: f"dropped {reason}" in rig.values(), reason)
    rig.node.create_publisher(type(rig.latest("~/pose")), f"{rig.namespace}/detections", 1)
    rig.says("inputs", "carries geometry_msgs/msg/PoseStamped")


def test_boxes_wait_for_parallax_and_then_make_the_map(start):
    recording = list(lap(sensor="boxes").messages())
    still = [
        (topic, type_name, 0, copy.deepcopy(message))
        for _ in range(15)
        for topic, type_name, _, message in recording[:4]
    ]
    for number, (_, _, _, message) in enumerate(still):
        if hasattr(message, "header"):
            set_stamp(message, recording[0][2] - (15 - number // 4) * SECOND // 5)
    assert of(still, "/detections_2d")[0].detections
    rig = start()
    rig.send(still)
    rig.settle()
    assert not rig.landmarks() and rig.call("reset").success
    rig.send(recording)
    rig.settle()
    assert np.mean(KDTree(clean_map(sensor="boxes").landmarks.positions).query(positions(rig))[0] < 0.7) > 0.8
    assert len(rig.landmarks()) == pytest.approx(clean_map(sensor="boxes").progress.landmarks, rel=0.15)


def test_identical_groups_of_objects_are_not_merged(start):
    drive = lap(route="open", repeated="copies", part=(0.0, 0.6))
    rig = start(drive.parameters)
    rig.send(drive.messages())
    rig.settle()
    seen = drive.objects.repeated[np.unique(drive.detection_truth[:, 2])]
    assert seen.sum() >= 12 and rig.values()["constellation merges"] == "0"
    assert np.linalg.norm(rig.map_from_odom()[:3, 3]) < 5.0
