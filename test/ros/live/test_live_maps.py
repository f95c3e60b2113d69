"""Saved maps across restarts of the node."""

import os
import signal

import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped
from live_rig import Rig, xyz
from live_worlds import clean_map, lap

from constellation_merge_ros.arrays.geometry import inverse, quaternion_of
from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine

NEXT_DAY = lap(seed=1, world_seed=0, part=(0.3, 1.0), start_time=1_700_086_400.0)
MAP_FROM_WORLD = lap().drive.odom_from_base[0] @ inverse(lap().drive.world_from_base[0])


def landmarks_in(path):
    return Engine.load(path, Config()).progress().landmarks


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    """The bytes of a map that autosave left when SIGTERM ended the node."""
    folder = tmp_path_factory.mktemp("maps")
    rig, recording = (
        Rig(folder, {"map_file_name": str(folder / "site.cmap"), "autosave_period": 0.2}),
        list(lap().messages()),
    )
    try:
        rig.send(recording[:200])
        rig.wait((folder / "site.cmap").exists)
        assert rig.set_parameter("autosave_period", 3600).successful
        rig.send(recording[200:])
        rig.catch_up()  # the last save waits only so long for the worker
        assert rig.stop(signal.SIGTERM) == 0
    finally:
        rig.close()
    assert landmarks_in(folder / "site.cmap") == pytest.approx(clean_map().progress.landmarks, abs=2)
    return (folder / "site.cmap").read_bytes()


@pytest.fixture
def file(saved, tmp_path):
    (tmp_path / "site.cmap").write_bytes(saved)
    return tmp_path / "site.cmap"


def assert_localised(rig):
    rig.settle()
    assert rig.values()["localized"] == "true"
    found = rig.map_from_odom() @ NEXT_DAY.drive.odom_from_base[-1]
    assert np.linalg.norm(found[:3, 3] - (MAP_FROM_WORLD @ NEXT_DAY.drive.world_from_base[-1])[:3, 3]) < 1.0


def test_a_restarted_node_finds_itself_in_its_map(start, file):
    rig, recording = start({"map_file_name": str(file)}), list(NEXT_DAY.messages())
    old = {key: xyz(landmark.position) for key, landmark in rig.wait(rig.landmarks).items()}
    rig.send(recording[:8])
    rig.says("map", "not yet localised")
    rig.send(recording[8:])
    assert_localised(rig)
    assert len(rig.landmarks()) < 1.25 * len(old)
    assert (
        np.median([np.linalg.norm(xyz(one.position) - old[key]) for key, one in rig.landmarks().items() if key in old])
        < 0.5
    )


def test_localisation_only_takes_a_hint_and_leaves_the_map_alone(start, file, saved):
    rig = start({"map_file_name": str(file), "localization_only": True, "autosave_period": 0.1})
    recording, hint = list(NEXT_DAY.messages()), PoseWithCovarianceStamped()
    rig.advertise({"/initialpose": "geometry_msgs/msg/PoseWithCovarianceStamped"})
    hint.header.frame_id = "odom"
    rig.publish("/initialpose", hint)
    rig.says("inputs", "initialpose is in 'odom'")
    rig.send(recording[:2])
    rig.latest("~/pose")
    pose, there = hint.pose.pose, MAP_FROM_WORLD @ NEXT_DAY.drive.world_from_base[0]
    hint.header.frame_id = "map"
    pose.position.x, pose.position.y, pose.position.z = there[:3, 3]
    pose.orientation.x, pose.orientation.y, pose.orientation.z, pose.orientation.w = quaternion_of(there)
    rig.publish("/initialpose", hint)
    rig.wait(lambda: rig.values()[f"{rig.namespace}/initialpose messages"] == "2")
    rig.send(recording[2:])
    assert_localised(rig)
    assert not rig.call("reset").success
    os.kill(rig.worker(), signal.SIGKILL)
    rig.wait(lambda: rig.values()["restarts"] == "1" and rig.statuses()["worker"].message == "OK")
    assert_localised(rig)
    assert rig.stop() == 0 and file.read_bytes() == saved


def test_autosave_spares_a_file_that_failed_to_load_or_that_a_reset_left_behind(start, file, saved, tmp_path):
    rig = start({"map_file_name": str(file)})
    landmarks = set(rig.wait(rig.landmarks))
    file.write_bytes(saved[:500])
    for service, path in (
        ("load_map", ""),
        ("save_map", ""),
        ("load_map", tmp_path / "absent"),
        ("save_map", tmp_path),
    ):
        answer = rig.call(service, path=str(path))
        assert not answer.success and str(path or file) in answer.message
    assert rig.set_parameter("autosave_period", 0.1).successful
    rig.says("map", "autosave leaves", "failed to load")
    assert set(rig.landmarks()) == landmarks and file.read_bytes() == saved[:500]

    assert rig.call("save_map", path=str(file)).success and rig.call("reset").success
    rig.says("map", "autosave leaves", "was reset")
    assert rig.stop() == 0 and landmarks_in(file) == len(landmarks)


def test_a_damaged_map_stops_the_start_and_is_kept(start, file, saved):
    file.write_bytes(saved[:500])
    rig = start({"map_file_name": str(file), "autosave_period": 0.1}, wait=False)
    assert rig.process.wait(60) == 2
    assert str(file) in rig.log() and "Traceback" not in rig.log()
    assert file.read_bytes() == saved[:500] and not list(rig.temporary.iterdir())
