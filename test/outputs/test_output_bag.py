from dataclasses import replace

import numpy as np
from rosbags.highlevel import AnyReader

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


def test_the_bag_holds_what_the_node_would_publish(tmp_path):
    drive, engine = simulate(Scenario(route="lap", part=(0.0, 0.3))), Engine(Config())
    with OutputBag(tmp_path / "output", Config()) as bag:
        for record in drive.records():
            engine.add(record)
            if isinstance(record, Odometry):
                bag.odometry(record, engine.map_from_odom(), engine.uncertainty(), "odom")
            if bag.map_due(engine.progress()):
                bag.map(engine.view())
        bag.map(view := engine.view())
    on = written(tmp_path / "output")
    assert [time_ns for time_ns, _ in on("/pose")] == drive.drive.stamps_ns.tolist()
    first, last = (on("/pose_with_covariance")[row][1].pose for row in (0, -1))
    assert (
        last.pose.position == on("/pose")[-1][1].pose.position and first.covariance[0] < 1e-4 < last.covariance[0] < 1
    )
    assert on("/tf")[-1][1].transforms[0].child_frame_id == "odom"
    assert 5 < len(on("/landmarks")) < len(on("/pose")) / 5
    assert [one.id for one in on("/landmarks")[-1][1].landmarks] == view.landmarks.ids.tolist() != []
    assert on("/path")[-1][1].poses[-1].pose.position.x == view.path[-1, 0, 3]
    assert on("/markers") and on("/merge_hypotheses")


def test_a_large_map_is_written_less_often(tmp_path):
    view = Engine(Config()).view()
    with OutputBag(tmp_path / "output", Config()) as bag:
        bag.map(view)
        later = replace(view.progress, stamp_ns=2 * 10**9, revision=view.progress.revision + 1)
        assert bag.map_due(later)
        assert not bag.map_due(replace(later, landmarks=5600))
        assert not bag.map_due(replace(later, revision=view.progress.revision))


def test_the_bags_time_goes_on_where_stamps_go_back_and_publish_tf_is_obeyed(tmp_path):
    uncertainty = Engine(Config()).uncertainty()
    with OutputBag(tmp_path / "output", Config(publish_tf=False)) as bag:
        for stamp_ns, after in ((100, Break.NONE), (200, Break.NONE), (100, Break.RESTART), (150, Break.NONE)):
            bag.odometry(Odometry(stamp_ns, np.eye(4), after), np.eye(4), uncertainty, "odom")
    on = written(tmp_path / "output")
    assert [time_ns for time_ns, _ in on("/pose")] == [100, 200, 200, 250] and not on("/tf")
