from dataclasses import replace

import numpy as np
import pytest
import yaml
from rosbags.highlevel import AnyReader

from constellation_merge_ros.cli import main
from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.outputs.bag import OutputBag
from constellation_merge_ros.records import Break, Odometry
from constellation_merge_ros.simulation import Scenario, simulate


def written(directory):
    """Read with the bag's own definitions."""
    with AnyReader([directory]) as reader:
        rows = [(one.topic, time_ns, reader.deserialize(data, one.msgtype)) for one, time_ns, data in reader.messages()]
    return lambda topic: [(time_ns, message) for name, time_ns, message in rows if name.endswith(topic)]


@pytest.mark.parametrize("storage", ["mcap", "sqlite3"])
def test_the_bag_holds_what_the_node_would_publish(tmp_path, storage):
    drive, engine = simulate(Scenario(route="lap", part=(0.0, 0.3))), Engine(Config())
    with OutputBag(tmp_path / "output", Config(), storage) as bag:
        for record in drive.records():
            engine.add(record)
            if isinstance(record, Odometry):
                bag.odometry(record, engine.map_from_odom(), engine.uncertainty(), "odom", "base_link")
            if bag.map_due(engine.progress()):
                bag.map(engine.view())
        bag.map(view := engine.view())
    on = written(tmp_path / "output")
    assert [time_ns for time_ns, _ in on("/pose")] == drive.drive.stamps_ns.tolist()
    first, last = (on("/pose_with_covariance")[row][1].pose for row in (0, -1))
    assert (
        last.pose.position == on("/pose")[-1][1].pose.position and first.covariance[0] < 1e-4 < last.covariance[0] < 1
    )
    frames = [(one.header.frame_id, one.child_frame_id) for one in on("/tf")[-1][1].transforms]
    assert frames == [("map", "odom"), ("odom", "base_link")]
    assert on("/tf")[-1][1].transforms[1].transform.translation.x == drive.drive.odom_from_base[-1, 0, 3]
    assert 5 < len(on("/landmarks")) < len(on("/pose")) / 5
    assert [one.id for one in on("/landmarks")[-1][1].landmarks] == view.landmarks.ids.tolist() != []
    assert on("/path")[-1][1].poses[-1].pose.position.x == view.path[-1, 0, 3]
    assert [int(one.id) for one in on("/landmark_boxes")[-1][1].detections] == view.landmarks.ids.tolist()
    assert on("/merge_hypotheses")
    for (_, drawn), (_, listed) in zip(on("/markers"), on("/landmarks"), strict=True):
        assert drawn.markers[0].action == drawn.markers[0].DELETEALL
        assert [one.id for one in drawn.markers if one.ns == "landmarks"] == [one.id for one in listed.landmarks]


def test_a_simulated_bag_in_sqlite3_has_the_same_messages_and_metadata_that_humble_reads(tmp_path):
    for storage in ("mcap", "sqlite3"):
        assert main(["simulate", "--out", str(tmp_path / storage), "-s", "part:=[0, 0.02]", "--storage", storage]) == 0
    mcap, sqlite = (written(tmp_path / storage)("/detections") for storage in ("mcap", "sqlite3"))
    assert mcap and repr(mcap) == repr(sqlite)
    metadata = yaml.safe_load((tmp_path / "sqlite3/metadata.yaml").read_text())["rosbag2_bagfile_information"]
    assert (metadata["storage_identifier"], metadata["relative_file_paths"]) == ("sqlite3", ["sqlite3.db3"])
    profiles = {
        entry["topic_metadata"]["name"]: yaml.safe_load(entry["topic_metadata"]["offered_qos_profiles"])
        for entry in metadata["topics_with_message_count"]
    }
    assert profiles["/tf_static"][0]["durability"] == 1  # transient local, as a number inside a string


def test_a_path_that_sqlite_would_misread_is_refused(tmp_path, capsys):
    assert main(["simulate", "--out", str(tmp_path / "run#1"), "-s", "part:=[0, 0.02]", "--storage", "sqlite3"]) == 2
    assert "cannot hold '#'" in capsys.readouterr().err and not list(tmp_path.iterdir())


def test_a_large_map_is_written_less_often(tmp_path):
    view = Engine(Config()).view()
    with OutputBag(tmp_path / "output", Config()) as bag:
        bag.map(view)
        later = replace(view.progress, stamp_ns=2 * 10**9, revision=view.progress.revision + 1)
        assert bag.map_due(later)
        assert not bag.map_due(replace(later, landmarks=5600))
        assert not bag.map_due(replace(later, revision=view.progress.revision))
        assert bag.map_due(replace(view.progress, stamp_ns=11 * 10**9))


def test_the_bags_time_goes_on_where_stamps_go_back_and_publish_tf_is_obeyed(tmp_path):
    uncertainty = Engine(Config()).uncertainty()
    with OutputBag(tmp_path / "output", Config(publish_tf=False)) as bag:
        for stamp_ns, after in ((100, Break.NONE), (200, Break.NONE), (100, Break.RESTART), (150, Break.NONE)):
            bag.odometry(Odometry(stamp_ns, np.eye(4), after), np.eye(4), uncertainty, "odom")
    on = written(tmp_path / "output")
    assert [time_ns for time_ns, _ in on("/pose")] == [100, 200, 200, 250] and not on("/tf")
