"""Faults that users of similar systems report, each put into a simulated lap. The map must stay as good."""

import copy
import math
from functools import cache

import numpy as np
import pytest
from input_kit import SECOND, START, Feed, detection, lap, make, result, time_of

from constellation_merge_ros.arrays.geometry import inverse, pose_from, quaternion_of
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.inputs.messages.fields import pose_of, stamp_of
from constellation_merge_ros.simulation.scoring import score


def recording(**scenario):
    return [list(entry) for entry in lap(**scenario).messages()]


def on(entries, topic):
    return [entry[3] for entry in entries if entry[0] == topic]


def detections(entries, topic="/detections"):
    return [one for message in on(entries, topic) for one in message.detections]


def fed(entries, **scenario):
    return Feed(lap(**scenario).parameters).play(sorted(entries, key=lambda entry: entry[2]))


def mapped(feed):
    engine = Engine(feed.config, keep_history=True)
    for record in feed.records:
        engine.add(record)
    engine.finish()
    return engine


@cache
def clean_feed(**scenario):
    return fed(recording(**scenario), **scenario)


@cache
def clean_score():
    engine = mapped(clean_feed())
    return score(lap(), engine.trajectory(), engine.associations())


def assert_same_map(engine):
    found, clean = score(lap(), engine.trajectory(), engine.associations()), clean_score()
    assert clean.correct_merges >= 10
    assert found.wrong_merges == 0
    assert found.trajectory_error <= 1.5 * clean.trajectory_error + 0.05
    assert abs(found.landmarks - clean.landmarks) <= 3
    assert found.coverage >= clean.coverage - 0.03


def assert_same_records(feed, **scenario):
    """The engine is deterministic, so the same records give the same map."""
    clean = clean_feed(**scenario)
    assert [(type(one), one.stamp_ns) for one in feed.records] == [(type(one), one.stamp_ns) for one in clean.records]
    for name in ("odom_from_base", "base_from_sensor", "points", "indices"):
        found, expected = (np.concatenate([getattr(scan, name) for scan in one.scans]) for one in (feed, clean))
        assert np.allclose(found, expected, rtol=0.0, atol=1e-9)
    pairs = {
        pair for a, b in zip(feed.scans, clean.scans, strict=True) for pair in zip(a.labels, b.labels, strict=True)
    }
    assert len(pairs) == len(dict(pairs)) == 3
    assert all(scan.tracking_ids is None and scan.covariances is None for scan in feed.scans)


def move_odometry(messages, new_from_old):
    for message in messages:
        place = message.pose.pose
        moved = new_from_old @ pose_of(place.position, place.orientation)
        place.position = make("geometry_msgs/Point", *moved[:3, 3])
        place.orientation = make("geometry_msgs/Quaternion", *quaternion_of(moved))


def number_classes(found):
    numbers = {}
    for one in found:
        hypothesis = one.results[0].hypothesis
        hypothesis.class_id = numbers.setdefault(hypothesis.class_id, str(len(numbers)))


@pytest.mark.parametrize("producer", ["depthai", "ultralytics", "gazebo", "isaac"])
def test_3d_producers(producer):
    entries = recording()
    if producer in ("depthai", "gazebo"):
        number_classes(detections(entries))
    for one in detections(entries):
        one.results[0].hypothesis.score = {"gazebo": 1.0, "isaac": 0.0}.get(producer, 0.8)
        if producer == "depthai":
            one.bbox = detection(centre=(8.0, 6.0, 0.0), size=(14.0, 10.0, 0.0)).bbox
        elif producer != "isaac":
            one.results[0].pose = result().pose
    assert_same_records(fed(entries))


@pytest.mark.parametrize("producer", ["depthai", "isaac"])
def test_2d_producers(producer):
    entries = recording(sensor="boxes")
    number_classes(detections(entries, "/detections_2d"))
    for message in on(entries, "/detections_2d"):
        for one in message.detections:
            one.id = one.results[0].hypothesis.class_id if producer == "depthai" else ""
        for part in (message, *message.detections) if producer == "isaac" else ():
            part.header.frame_id = ""
    assert_same_records(fed(entries, sensor="boxes"), sensor="boxes")


@pytest.mark.parametrize("latency", [-0.035, 1.0])
def test_detections_before_or_long_after_their_odometry(latency):
    entries = recording()
    for entry in entries:
        entry[2] += round(latency * SECOND) * (entry[0] == "/detections")
    assert_same_records(fed(entries))


def test_repeated_messages():
    entries = recording()
    feed = fed(entries + entries[5::7])
    assert_same_records(feed)
    assert {"odometry_out_of_order", "detections_repeated"} <= set(feed.dropped)


@pytest.mark.parametrize("swapped", ["messages", "stamps"])
def test_swapped_stamps(swapped):
    entries = recording()
    for topic in ("/odom", "/detections"):
        own = [entry for entry in entries if entry[0] == topic]
        for first, second in zip(own[10::20], own[11::20], strict=False):
            if swapped == "messages":
                first[3], second[3] = second[3], first[3]
            elif topic == "/odom":
                first[3].header, second[3].header = second[3].header, first[3].header
    feed = fed(entries)
    assert feed.intake.breaks == 0
    if swapped == "messages":
        assert_same_records(feed)
    else:
        assert_same_map(mapped(feed))


@pytest.mark.parametrize("variance", [0.0, 1e-10, 1e6, math.nan])
def test_odometry_covariance(variance):
    entries = recording()
    for message in on(entries, "/odom"):
        message.pose.covariance[::7] = message.twist.covariance[::7] = variance
    assert_same_records(fed(entries))


def test_leading_slashes():
    entries = recording()
    for message in on(entries, "/odom") + on(entries, "/detections"):
        message.header.frame_id = f"/{message.header.frame_id}"
    on(entries, "/tf_static")[0].transforms[0].header.frame_id = "/base_link"
    assert_same_records(fed(entries))


def test_zero_quaternions_for_a_while():
    entries = recording()
    for message in on(entries, "/odom")[200:220]:
        message.pose.pose.orientation = make("geometry_msgs/Quaternion", 0.0, 0.0, 0.0, 0.0)
    feed = fed(entries)
    assert (feed.dropped["odometry_invalid"], feed.intake.breaks) == (20, 0)
    assert_same_map(mapped(feed))


@pytest.mark.parametrize("sample", [15, 250])
def test_odometry_jumps_back_to_its_origin(sample):
    entries = recording()
    later = on(entries, "/odom")[sample:]
    move_odometry(later, inverse(pose_of(later[0].pose.pose.position, later[0].pose.pose.orientation)))
    feed = fed(entries)
    engine = mapped(feed)
    assert feed.intake.breaks == 1
    assert engine.progress().localized
    assert_same_map(engine)


def test_odometry_in_utm():
    entries = recording()
    move_odometry(on(entries, "/odom"), pose_from((691_000.0, 5_334_000.0, 520.0), (0.0, 0.0, 0.6, 0.8)))
    assert_same_map(mapped(fed(entries)))


def test_wild_positions():
    entries = recording()
    wild = [(0.0, 0.0, 0.0), (math.nan,) * 3, (math.inf, 0.0, 1.0), (5e18,) * 3, (0.0, 0.0, 65.5), None]
    for k, one in enumerate(detections(entries)[::9]):
        centre = one.bbox.center.position
        position = wild[k % 6] or (0.4 * centre.x, 0.4 * centre.y, 0.4 * centre.z)
        one.bbox.center.position = one.results[0].pose.pose.position = make("geometry_msgs/Point", *position)
    feed = fed(entries)
    assert set(feed.dropped) >= {"no_position", "position_not_finite", "beyond_max_range"}
    assert_same_map(mapped(feed))


def test_empty_results_empty_classes_and_rival_hypotheses():
    entries = recording()
    found = detections(entries)
    for one in found[::3]:
        one.results.insert(0, result("ghost", score=0.1))
    for one in found[1::30]:
        one.results = []
    for one in found[2::30]:
        one.results[0].hypothesis = result("", score=0.0).hypothesis
    engine = mapped(fed(entries))
    assert "ghost" not in engine.view().landmarks.labels
    assert_same_map(engine)


def test_zero_stamps():
    entries = recording()
    for part in on(entries, "/detections") + detections(entries):
        part.header.stamp = time_of(0)
    feed = fed(entries)
    engine = mapped(feed)
    assert feed.warned("zero stamp", "newest odometry")
    assert abs(engine.progress().landmarks - clean_score().landmarks) <= 3
    assert set(engine.associations()[:, 0]) == {0}


def test_no_detections_for_a_minute():
    entries = [
        entry for entry in recording(laps=2.4) if entry[0] != "/detections" or not 15 < (entry[2] - START) / SECOND < 75
    ]
    engine = mapped(fed(entries, laps=2.4))
    found = score(lap(laps=2.4), engine.trajectory(), engine.associations())
    assert engine.trajectory()[0].tolist() == [stamp_of(message.header) for message in on(entries, "/odom")]
    assert (found.wrong_merges, found.duplicates_removed > 0.8, found.duplicates > 5) == (0, True, True)


def test_a_bag_played_in_a_loop():
    entries = recording()
    feed = Feed(lap().parameters).play(entries + copy.deepcopy(entries))
    engine = mapped(feed)
    assert (feed.intake.breaks, len(feed.records)) == (1, 2 * len(clean_feed().records))
    assert engine.progress().localized
    assert_same_map(engine)
