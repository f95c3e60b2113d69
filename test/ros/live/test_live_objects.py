"""A robot's stack keeps, asks for and steers by the map's objects."""

import os
import signal
import time

import numpy as np
import pytest
from geometry_msgs.msg import Point, Pose, Quaternion
from live_rig import matrix, stamp_ns, xyz
from live_worlds import lap, of

from constellation_merge_ros.arrays.geometry import lengths
from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.outputs import topics


def frames(rig):
    """Each frame's transform, from messages that were made after this call."""
    since_ns = time.time_ns()
    heard = rig.wait(lambda: rig.heard["/tf"].since(since_ns)[6:], "transforms")
    heard = rig.heard["/tf"].since(since_ns)[2:]
    return {one.child_frame_id: one for message in heard for one in message.transforms}


def test_landmarks_are_edited_found_and_published_as_frames(start, tmp_path):
    rig = start()
    rig.send(lap().messages())
    rig.settle()
    rig.refresh()
    landmarks = rig.landmarks()
    dock = next(one for one in landmarks.values() if len(one.merged_ids))
    ghost, moved = (number for number in list(landmarks)[-2:])

    def edit(action, **fields):
        answer = rig.call("edit_landmark", action=action, **fields)
        assert answer.success, answer.message
        return answer.id

    assert edit("name", id=dock.merged_ids[0], name="dock") == dock.id
    edit("relabel", id=dock.id, class_name="charger")
    edit("turn", id=dock.id, pose=Pose(orientation=Quaternion(z=np.sin(0.5), w=np.cos(0.5))))
    edit("pin", id=dock.id)
    edit("move", id=moved, pose=Pose(position=Point(x=1.0, y=2.0, z=3.0)))
    edit("delete", id=ghost)
    door = edit("add", name="door", class_name="door", pose=Pose(position=Point(x=-4.0)))
    for fields, cause in (
        ({"action": "name", "id": moved, "name": "dock"}, "already"),
        (
            {"action": "name", "id": moved, "name": of(lap().messages(), "/tf_static")[0].transforms[0].child_frame_id},
            "TF tree",
        ),
        ({"action": "paint", "id": moved}, "no action"),
        ({"action": "pin", "id": ghost}, "deleted"),
    ):
        answer = rig.call("edit_landmark", **fields)
        assert not answer.success and cause in answer.message and answer.id == -1

    os.kill(rig.worker(), signal.SIGKILL)
    rig.wait(lambda: rig.values()["restarts"] == "1" and rig.statuses()["worker"].message == "OK")
    rig.catch_up()
    (found,) = rig.call("find_landmarks", id=dock.merged_ids[0]).landmarks
    assert (found.landmark.id, found.name, found.landmark.class_name, found.pinned) == (
        dock.id,
        "dock",
        "charger",
        True,
    )
    assert not rig.call("find_landmarks", id=ghost).landmarks
    (nearest,) = rig.call("find_landmarks", use_point=True, point=Point(x=1.0, y=2.0, z=3.0), max_results=1).landmarks
    assert nearest.landmark.id == moved
    around = rig.call("find_landmarks", max_distance=10.0)
    correction = frames(rig)["odom"].transform
    robot = (matrix(correction.translation, correction.rotation) @ lap().drive.odom_from_base[-1])[:3, 3]
    distances = [lengths(xyz(one.pose.position) - robot) for one in around.landmarks]
    assert list(around.distances) == pytest.approx(distances, abs=0.05) and 1 < len(distances) < len(landmarks)
    assert list(around.distances) == sorted(around.distances) and around.distances[-1] <= 10.0
    rig.wait(lambda: [one.landmark.id for one in rig.latest(topics.NAMED).landmarks] == [dock.id, door])

    sent = frames(rig)
    assert sent["dock"].header == sent["odom"].header  # so that a lookup from the robot to the goal needs no wait
    map_from_dock = matrix(sent["dock"].transform.translation, sent["dock"].transform.rotation)
    assert map_from_dock[:3, 3] == pytest.approx(xyz(found.pose.position)) and map_from_dock[1, 0] == pytest.approx(
        np.sin(1.0), abs=0.01
    )
    edit("name", id=door, name="")
    assert set(frames(rig)) == {"odom", "dock"} and "another node" not in rig.log()
    assert rig.call("save_map", path=str(tmp_path / "map")).success
    assert [one.id for one in Engine.load(tmp_path / "map", Config()).find(name="dock")] == [dock.id]


@pytest.mark.parametrize("sensor", ["depth", "boxes"])
def test_each_array_of_detections_comes_again_with_its_landmarks_ids(start, sensor):
    rig, recording = start(), list(lap(sensor=sensor, laps=0.4).messages())
    echoes = rig.listen(topics.IDENTIFIED[sensor == "boxes"])
    for _ in range(3):  # the node looks for subscribers five times a second
        rig.fresh("/diagnostics")
    rig.send(recording)
    rig.settle()
    arrays = of(recording, "/detections_2d" if sensor == "boxes" else "/detections")
    rig.wait(lambda: len(echoes) >= len(arrays) - 1, "every array")
    sent = {stamp_ns(array): [one.results[0].hypothesis.class_id for one in array.detections] for array in arrays}
    landmarks, named = rig.landmarks(), 0
    classes = {number: one.class_name for one in landmarks.values() for number in (one.id, *one.merged_ids)}
    for echo in echoes:
        assert [one.results[0].hypothesis.class_id for one in echo.detections] == sent[stamp_ns(echo)]
        named += sum(
            classes.get(int(one.id)) == one.results[0].hypothesis.class_id for one in echo.detections if one.id
        )
    with_ids = sum(bool(one.id) for echo in echoes for one in echo.detections)
    # A box has no id until parallax has placed its object.
    assert named >= 0.95 * with_ids and with_ids > (0.5 if sensor == "depth" else 0.05) * sum(map(len, sent.values()))
