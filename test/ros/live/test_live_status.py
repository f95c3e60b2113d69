"""The states, the hint, ~/relocalize and the withheld transform, as a robot's stack sees them."""

import os
import signal
import time

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import PoseWithCovarianceStamped
from lifecycle_msgs.msg import Transition
from live_rig import matrix
from live_worlds import lap, of

from constellation_merge_ros.arrays.geometry import inverse, quaternion_of
from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine

NEXT_DAY = lap(seed=1, world_seed=0, part=(0.1, 1.0), start_time=1_700_086_400.0)
TRUTH = lap().drive.odom_from_base[0] @ inverse(lap().drive.world_from_base[0]) @ NEXT_DAY.drive.world_from_base


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    engine = Engine(Config())
    for record in lap().records():
        engine.add(record)
    engine.finish()
    engine.save(path := tmp_path_factory.mktemp("status") / "site.cmap")
    return str(path)


def give_hint(rig, map_from_base):
    hint = PoseWithCovarianceStamped()
    hint.header.frame_id, pose = "map", hint.pose.pose
    pose.position.x, pose.position.y, pose.position.z = map_from_base[:3, 3]
    pose.orientation.x, pose.orientation.y, pose.orientation.z, pose.orientation.w = quaternion_of(map_from_base)
    rig.send([("/initialpose", "geometry_msgs/msg/PoseWithCovarianceStamped", 0, hint)])


def reaches(rig, state):
    """The topic, a late subscriber and the diagnostics all come to say so."""
    rig.wait(lambda: rig.latest("~/status").state == rig.values().get("state") == state, state)
    late = rig.listen("~/status")
    rig.wait(lambda: late and late[-1].state == state, f"{state} to be latched")
    rig.wait(lambda: late[-1].reason == rig.values()["reason"] != "", "the reason")
    assert late[-1].header.frame_id == "map"
    if state != "localized":
        assert rig.statuses()["map"].level == DiagnosticStatus.WARN and state in rig.statuses()["map"].message


def assert_withheld(rig):
    rig.fresh("/diagnostics")
    since_ns = time.time_ns()
    for _ in range(2):  # many periods of the transform
        rig.fresh("/diagnostics")
    assert not rig.heard["/tf"].since(since_ns)


def error_m(map_from_odom, row):
    return np.linalg.norm((map_from_odom @ NEXT_DAY.drive.odom_from_base[row] - TRUTH[row])[:3, 3])


def last_row(recording):
    return len(of(recording, "/odom")) - 1


def replace_worker(rig):
    restarts = int(rig.values()["restarts"])
    os.kill(rig.worker(), signal.SIGKILL)
    rig.wait(lambda: int(rig.values()["restarts"]) > restarts and rig.statuses()["worker"].message == "OK")


@pytest.mark.parametrize("localization_only", [False, True])
def test_a_robot_is_hinted_found_sent_searching_and_found_again(start, saved, localization_only):
    rig = start({"map_file_name": saved, "localization_only": localization_only, "publish_tf_while_lost": False})
    recording = list(NEXT_DAY.messages())
    half = len(recording) // 2
    reaches(rig, "lost")

    give_hint(rig, TRUTH[0])  # before the first odometry
    rig.catch_up()
    replace_worker(rig)
    rig.send(recording[:8])
    rig.settle()
    reaches(rig, "uncertain")
    assert error_m(rig.map_from_odom(), 0) < 0.5 < error_m(np.eye(4), 0)

    rig.send(recording[8:half])
    rig.settle()
    reaches(rig, "localized")
    assert rig.values()["localized"] == "true" and rig.statuses()["map"].level == DiagnosticStatus.OK
    assert error_m(rig.map_from_odom(), row := last_row(recording[:half])) < 1.0

    killed_ns = time.time_ns()
    replace_worker(rig)
    (first, *_) = rig.wait(lambda: rig.heard["~/status"].since(killed_ns), "a status after the worker's death")
    assert first.state == first.UNCERTAIN and "worker" in first.reason

    give_hint(rig, TRUTH[row])  # once it has been found
    rig.catch_up()
    reaches(rig, "uncertain")
    assert rig.call("relocalize").success
    reaches(rig, "lost")
    assert_withheld(rig)
    replace_worker(rig)
    rig.catch_up()
    reaches(rig, "lost")
    assert_withheld(rig)

    rig.send(recording[half:])
    rig.settle()
    reaches(rig, "localized")
    assert error_m(rig.map_from_odom(), -1) < 1.0
    said = [(one.state, one.reason) for one in rig.heard["~/status"]]
    assert all(before != after for before, after in zip(said, said[1:], strict=False))
    sent = [one.transforms[0].transform for one in rig.heard["/tf"]]
    assert not any(np.allclose(matrix(one.translation, one.rotation), np.eye(4)) for one in sent)


@pytest.mark.parametrize("restarted", [False, True])
def test_a_hint_is_for_the_latest_odometry_while_that_still_waits_for_detections(start, saved, restarted):
    rig = start({"map_file_name": saved, "detections.max_delay": 3.0})
    odometry = [entry for entry in NEXT_DAY.messages() if entry[0] == "/odom"]
    rig.advertise({"/initialpose": "geometry_msgs/msg/PoseWithCovarianceStamped"})
    if restarted:
        rig.send(odometry[100:104])
        rig.settle()
    rig.advertise({"/odom": "nav_msgs/msg/Odometry"})
    for topic, _, _, message in odometry[:15]:
        rig.publish(topic, message)
    rig.pose_reaches(NEXT_DAY.drive.stamps_ns[14])
    give_hint(rig, TRUTH[14])
    rig.settle()
    assert error_m(rig.map_from_odom(), 14) < 0.3


def test_loading_a_map_loses_the_robot_and_an_inactive_node_vouches_for_nothing(start, saved):
    rig, recording = start(), list(NEXT_DAY.messages())
    rig.send(recording[:8])
    reaches(rig, "localized")
    assert rig.call("change_state", transition=Transition(label="deactivate")).success
    rig.wait(lambda: rig.latest("~/status").state == "uncertain" and "not active" in rig.latest("~/status").reason)
    assert rig.call("change_state", transition=Transition(label="activate")).success
    reaches(rig, "localized")

    assert rig.call("load_map", path=saved).success
    reaches(rig, "lost")
    assert rig.map_from_odom() == pytest.approx(np.eye(4))
    assert rig.set_parameter("publish_tf_while_lost", False).successful
    assert_withheld(rig)
    assert rig.call("reset").success
    reaches(rig, "localized")
    rig.transform()
