"""The node's two roles in a Nav2 stack. Nav2's side is played here, with the QoS and the timing of its source."""

import time
from pathlib import Path

import numpy as np
import pytest
import yaml
from lifecycle_msgs.msg import Transition
from live_rig import Heard, matrix, stamp_ns, xyz
from live_worlds import lap, of, positions
from rclpy.qos import QoSProfile, ReliabilityPolicy
from scipy.spatial import KDTree

from constellation_merge_ros.arrays.geometry import lengths, transform
from constellation_merge_ros.inputs.messages.typestore import DEFINITIONS
from constellation_merge_ros.outputs import messages, topics
from constellation_merge_ros.ros.interfaces import ensure_package, ros_type
from constellation_merge_ros.simulation.localizer import localizer

CONFIG = Path(__file__).parents[3] / "config"
SIM = lap(planar=True)


def role(name):
    """The node's own parameters in one of the shipped files, and all its sections."""
    sections = yaml.safe_load((CONFIG / name).read_text())
    return sections["constellation_merge"]["ros__parameters"], sections


def subscribed(rig, topic, type_name, qos):
    heard = Heard()
    rig.node.create_subscription(
        ros_type(type_name),
        rig.name(topic),
        lambda one, info: (heard.append(one), heard.sent_ns.append(info["source_timestamp"])),
        qos,
    )
    return heard


def change_state(rig, label):
    assert rig.call("change_state", transition=Transition(label=label)).success


def beside(corrections):
    """The recording with another node's map to odom, stamped ahead as AMCL does."""
    corrections = iter(corrections)
    for entry in SIM.messages():
        if entry[0] == "/odom":
            ahead = messages.transforms(stamp_ns(entry[3]) + 10**9 + 1, "map", "odom", next(corrections))
            yield "/tf", "tf2_msgs/msg/TFMessage", entry[2], ahead
        yield entry


def test_as_the_localiser_it_keeps_a_bond_feeds_the_costmaps_and_spreads_corrections(start):
    ensure_package("bond", DEFINITIONS / "bond")
    parameters, sections = role("nav2_localizer.yaml")
    rig = start(parameters | {"footprints.max_cells": 200_000}, wait=False)
    beats = subscribed(rig, "/bond", "bond/msg/Status", QoSProfile(depth=100))
    clouds = subscribed(
        rig,
        topics.CLOUD,
        topics.LIVE_ONLY[topics.CLOUD],
        QoSProfile(depth=50, reliability=ReliabilityPolicy.BEST_EFFORT),
    )
    rig.says("inputs", "unconfigured")
    change_state(rig, "configure")
    rig.wait(lambda: rig.node.count_publishers(rig.name("/bond")), "the bond's topic")
    change_state(rig, "activate")
    activated_ns = time.time_ns()
    (name,) = sections["lifecycle_manager_localization"]["ros__parameters"]["node_names"]
    assert rig.wait(lambda: beats)[0].id == name and beats.sent_ns[0] - activated_ns < 2e9

    rig.send(SIM.messages())
    rig.settle()
    rig.refresh()
    assert all(one.active for one in beats) and np.diff(beats.sent_ns).max() < 4e9
    assert np.median(np.diff(beats.sent_ns)) == pytest.approx(1e8, rel=0.2)

    costmap = sections["global_costmap"]["global_costmap"]["ros__parameters"]
    assert costmap["static_layer"]["map_topic"] == topics.GRID.replace("~", f"/{name}")
    grid = rig.wait(rig.listen(topics.GRID).copy, "the latched grid")[-1]
    cells = np.array(grid.data).reshape(grid.info.height, grid.info.width)
    columns, rows = ((positions(rig) - xyz(grid.info.origin.position))[:, :2] // grid.info.resolution).astype(int).T
    assert cells.size <= 200_000 and set(cells.ravel()) == {0, 100} and (cells[rows, columns] == 100).all()
    assert grid.header.frame_id == costmap["global_frame"] and grid.info.origin.orientation.w == 1.0

    source = sections["local_costmap"]["local_costmap"]["ros__parameters"]["obstacle_layer"]["objects"]
    now_ns, pose = time.time_ns(), rig.latest("~/pose").pose
    cloud = rig.wait(lambda: clouds.since(now_ns), "a cloud")[-1]
    points = np.frombuffer(cloud.data, "<f4").reshape(cloud.width, 3)
    assert cloud.header.frame_id == "base_link" and stamp_ns(cloud) == SIM.drive.stamps_ns[-1]
    assert source["min_obstacle_height"] < points[:, 2].min() and points[:, 2].max() < source["max_obstacle_height"]
    in_map = transform(matrix(pose.position, pose.orientation), points)[:, :2]
    assert (
        len(points) > 50 and KDTree(positions(rig)[:, :2]).query(in_map)[0].max() < 1.0 and lengths(points).max() < 10.1
    )

    assert int(rig.values()["constellation merges"]) > 0
    steps = lengths(np.diff([xyz(one.pose.position) for one in rig.heard["~/pose"]], axis=0))
    driven = lengths(np.diff(SIM.drive.odom_from_base[:, :3, 3], axis=0)).max()
    assert steps.max() <= driven + 0.1 * parameters["corrections"]["speed"] + 1e-6

    change_state(rig, "deactivate")
    rig.wait(lambda: not beats[-1].active, "the end of the bond")
    change_state(rig, "activate")
    assert rig.wait(lambda: beats[-1].active and beats[-1]).instance_id != beats[0].instance_id


def test_mapping_is_switched_to_localising_paused_and_resumed_while_tf_goes_on(start):
    rig, recording = start(), list(SIM.messages())
    parts, counts = np.array_split(np.arange(len(recording)), 5), []
    for part, name in zip(parts, (None, "localization_only", None, "paused", None), strict=True):
        assert name is None or rig.set_parameter(name, True).successful
        rig.send(recording[part[0] : part[-1] + 1])
        rig.settle()
        counts.append(int(rig.values()["landmarks"]))
        assert rig.values()["state"] == ("uncertain" if name == "paused" else "localized")
        assert stamp_ns(rig.transform()) > stamp_ns(of(recording[: part[-1] + 1], "/odom")[-1])
        assert name is None or rig.set_parameter(name, False).successful
    assert abs(counts[1] - counts[0]) <= 1 and counts[2] > counts[1] + 3 and abs(counts[3] - counts[2]) <= 1
    assert np.diff(rig.heard["/tf"].sent_ns).max() < 1e9


def test_beside_a_localiser_that_jumps_it_maps_in_that_frame_and_leaves_tf_alone(start):
    corrections, map_from_world = localizer(SIM, "placed late")
    rig = start(role("nav2_beside_localizer.yaml")[0])
    rig.send(beside(corrections))
    rig.settle()
    rig.refresh()
    distances, objects = KDTree(transform(map_from_world, SIM.objects.positions)).query(positions(rig))
    assert np.sqrt(np.mean(distances**2)) < 0.1 and len(set(objects)) == len(objects) > 30
    assert all(stamp_ns(one.transforms[0]) % 10 == 1 for one in rig.heard["/tf"])
    assert rig.statuses()["map"].message == "OK" and "nother node" not in rig.log()


def test_without_that_mode_it_says_that_another_node_owns_the_frame(start):
    rig = start({"publish_tf": False})
    rig.send(list(beside(localizer(SIM, "steady")[0]))[:100])
    rig.says("inputs", "Another node publishes map to odom", "follow_map_frame")
