"""One drifting loop from 2023, with no /clock, through the real node."""

import numpy as np
import pytest
from engine_kit import driven
from live_rig import Rig, matrix, resident_mb, stamp_ns, xyz
from live_worlds import lap, shown
from rclpy.serialization import deserialize_message

from constellation_merge_ros.arrays.geometry import inverse
from constellation_merge_ros.outputs.markers import STATUS_COLOURS
from constellation_merge_ros.outputs.message_types import serialized
from constellation_merge_ros.ros.interfaces import ros_type
from constellation_merge_ros.views import Status

DRIVE = lap(noise="high", bias=2.0)


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    rig = Rig(tmp_path_factory.mktemp("loop"), DRIVE.parameters | {"use_sim_time": True})
    try:
        rig.wait(lambda: rig.heard["~/markers"])
        recording = [
            (topic, type_name, time_ns, deserialize_message(serialized(message), ros_type(type_name)))
            for topic, type_name, time_ns, message in DRIVE.messages()
        ]
        open_loop = int(0.72 * len(recording))
        rig.send(recording[:open_loop])
        rig.settle()
        rig.before = {"landmarks": rig.landmarks(), "path": rig.latest("~/path")}
        rig.send(recording[open_loop:-1])
        rig.settle()  # The last pose then goes out with all that the worker knows.
        rig.send(recording[-1:])
        rig.settle()
        yield rig
    finally:
        rig.close()


def accepted(rig):
    return [one for one in rig.hypotheses().values() if one.status == one.ACCEPTED]


def test_a_constellation_is_accepted_with_its_figures(rig):
    closure = max(accepted(rig), key=lambda one: len(one.pairs))
    assert len(closure.pairs) >= 3
    assert 0 <= closure.gc < closure.gc_threshold and 0 <= closure.jc < closure.jc_threshold and closure.reason
    motion = matrix(closure.older_from_newer.translation, closure.older_from_newer.rotation)
    for pair in closure.pairs:
        assert np.linalg.norm((motion @ [*xyz(pair.newer_position), 1])[:3] - xyz(pair.older_position)) < 1.0


def test_there_are_fewer_landmarks_than_tracks(rig):
    landmarks = rig.landmarks()
    merged = {number for landmark in landmarks.values() for number in landmark.merged_ids}
    assert len(merged) >= 5 and not merged & set(landmarks)
    assert sum(landmark.tracks for landmark in landmarks.values()) == len(landmarks) + len(merged)
    assert len(landmarks) <= len(set(DRIVE.detection_truth[:, 2])) + 2
    assert all(np.linalg.eigvalsh(one.covariance.reshape(3, 3)).min() > 0 for one in landmarks.values())


def test_the_transform_takes_the_drift_out(rig):
    drive = DRIVE.drive
    true_end = (drive.odom_from_base[0] @ inverse(drive.world_from_base[0]) @ drive.world_from_base[-1])[:3, 3]
    drift = np.linalg.norm(drive.odom_from_base[-1][:3, 3] - true_end)
    left = np.linalg.norm((rig.map_from_odom() @ drive.odom_from_base[-1])[:3, 3] - true_end)
    assert drift > 1.5 and left < drift / 2


def test_markers_of_merged_landmarks_are_deleted(rig):
    rig.eventually(lambda: assert_shows_the_map(rig, rig.heard["~/markers"]))
    deleted = {one.id for array in rig.heard["~/markers"] for one in array.markers if one.action == one.DELETE}
    assert deleted & {number for landmark in rig.landmarks().values() for number in landmark.merged_ids}


def test_landmarks_and_path_move_with_the_closure(rig):
    old, new = rig.before["landmarks"], rig.landmarks()
    assert max(np.linalg.norm(xyz(old[key].position) - xyz(new[key].position)) for key in old.keys() & new) > 0.5
    poses = zip(rig.before["path"].poses, rig.latest("~/path").poses, strict=False)
    assert max(np.linalg.norm(xyz(then.pose.position) - xyz(now.pose.position)) for then, now in poses) > 0.5


def test_a_late_subscriber_gets_the_whole_map(rig):
    rig.refresh()
    markers, landmarks = rig.listen("~/markers"), rig.listen("~/landmarks")
    rig.wait(lambda: markers and landmarks)
    rig.eventually(lambda: assert_shows_the_map(rig, markers))
    assert [landmark.id for landmark in landmarks[0].landmarks] == list(rig.landmarks())


def assert_shows_the_map(rig, arrays):
    markers, landmarks = shown(arrays), rig.landmarks()
    for namespace in ("landmarks", "labels", "uncertainty"):
        assert {number for name, number in markers if name == namespace} == set(landmarks)
    for number, landmark in landmarks.items():
        assert np.linalg.norm(xyz(markers["landmarks", number].pose.position) - xyz(landmark.position)) < 0.021
        assert landmark.class_name in markers["labels", number].text
    link = markers.get(("hypotheses", accepted(rig)[-1].id))
    assert link and link.color.g == pytest.approx(STATUS_COLOURS[Status.ACCEPTED][1])


def test_outputs_are_stamped_from_the_inputs(rig):
    stamps = DRIVE.drive.stamps_ns.tolist()
    rig.pose_reaches(stamps[-1])
    assert [stamp_ns(pose) for pose in rig.heard["~/pose"]] == stamps
    transform = rig.transform()
    assert (transform.header.frame_id, transform.child_frame_id) == ("map", "odom")
    assert stamp_ns(transform) == stamps[-1] + 200_000_000
    for topic in ("~/landmarks", "~/path", "~/merge_hypotheses", "/diagnostics"):
        assert stamps[0] < stamp_ns(rig.latest(topic)) <= stamps[-1]
    assert rig.call("get_parameters", names=["use_sim_time"]).values[0].bool_value


def test_each_pose_also_comes_with_the_engines_covariance(rig):
    stamps = DRIVE.drive.stamps_ns.tolist()
    rig.pose_reaches(stamps[-1])
    rig.wait(lambda: stamp_ns(rig.latest("~/pose_with_covariance")) == stamps[-1], "the last covariance")
    heard = rig.heard["~/pose_with_covariance"]
    assert [(one.header, one.pose.pose) for one in heard] == [(one.header, one.pose) for one in rig.heard["~/pose"]]
    covariances = np.array([one.pose.covariance.reshape(6, 6) for one in heard])
    assert covariances == pytest.approx(covariances.swapaxes(1, 2)) and np.linalg.eigvalsh(covariances).min() > 0
    sigmas = np.sqrt(covariances[:, 0, 0] + covariances[:, 1, 1])
    known = sigmas[np.argmax(sigmas < 100.0) :]  # Until the worker first answers, the pose counts as unknown.
    engine = driven(DRIVE, finish=False)
    expected = engine.uncertainty().at(DRIVE.drive.odom_from_base[-1], engine.map_from_odom(), engine.config)
    assert known.max() < 100.0
    assert np.sqrt(covariances[-1].diagonal()) == pytest.approx(np.sqrt(expected.diagonal()), rel=0.5)


def test_diagnostics_count_the_inputs_and_name_what_fell_silent(rig):
    rig.says("inputs", f"{rig.namespace}/detections has fallen silent", f"{rig.namespace}/odom")
    odom = f"{rig.namespace}/odom"
    rig.wait(lambda: float(rig.values()[f"{odom} rate (Hz)"]) == 0, "the rate to fall to 0")
    values = rig.values()
    assert int(values[f"{odom} messages"]) == len(DRIVE.drive.stamps_ns)
    assert float(values[f"{odom} age (s)"]) >= 3
    assert all(float(values[f"{stage} (s)"]) > 0 for stage in ("tracking", "smoothing", "merging", "publishing"))
    assert (
        "; measured " in values[f"range_sigma {rig.namespace}/detections"] and rig.statuses()["robot"].message == "OK"
    )
    assert values["localized"] == "true" and rig.statuses()["map"].message == "OK"
    assert not [key for key in values if key.startswith("dropped") and "range" not in key]


def test_a_map_saved_after_merges_loads_many_times_in_flat_memory(rig, tmp_path):
    path, merged = str(tmp_path / "loop.cmap"), {key: list(one.merged_ids) for key, one in rig.landmarks().items()}
    assert rig.call("save_map", path=path).success
    assert rig.call("reset").success
    rig.wait(lambda: not rig.landmarks() and not shown(rig.heard["~/markers"]))
    sizes = []
    for _ in range(25):
        assert rig.call("load_map", path=path).success
        sizes.append(resident_mb(rig.worker()))
    assert sizes[-1] < sizes[9] + 10
    rig.wait(rig.landmarks)
    assert merged.items() <= {key: list(one.merged_ids) for key, one in rig.landmarks().items()}.items()
