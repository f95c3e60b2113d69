import math

import pytest
from input_kit import Feed, array, at, joint, odometry, tree

from constellation_merge_ros.inputs.messages import limits
from constellation_merge_ros.records import Odometry


def interleaved(latencies, seconds=8, heard=lambda stamp: True):
    """A robot at 1 m/s, and for each topic an array between every two samples."""
    entries = [("/odom", None, k / 10, odometry(k / 10, (k / 10, 0.0, 0.0))) for k in range(10 * seconds + 1)]
    stamps = [stamp for k in range(10 * seconds) if heard(stamp := k / 10 + 0.04)]
    entries += [(topic, None, t + latency, array(t, tree())) for topic, latency in latencies.items() for t in stamps]
    return sorted(entries, key=lambda entry: entry[2])


def delay_of_last_odometry(feed, entries):
    for topic, _, _, message in entries:
        feed.send(message, topic)
    return (feed.intake.latest.stamp_ns - feed.samples[-1].stamp_ns) * 1e-9


@pytest.mark.parametrize("latencies", [{"/a": -0.035}, {"/a": 1.0}, {"/a": -0.5, "/b": 0.05, "/c": 1.5}])
def test_every_scan_leaves_in_order_with_the_pose_at_its_stamp(latencies):
    feed = Feed().play(interleaved(latencies))
    stamps = [record.stamp_ns for record in feed.records]
    assert stamps == sorted(stamps)
    assert (len(feed.scans), feed.warnings) == (80 * len(latencies), [])
    assert {scan.sensor for scan in feed.scans} == set(latencies)
    for scan in feed.scans:
        assert scan.odom_from_base[0, 3] == pytest.approx((scan.stamp_ns - at(0)) * 1e-9)


@pytest.mark.parametrize("latency", [0.0, 0.7])
def test_records_wait_only_for_the_slowest_sensor(latency):
    entries = [entry for entry in interleaved({"/a": latency}) if entry[2] < 7]
    assert delay_of_last_odometry(Feed(), entries) == pytest.approx(latency, abs=0.01)


def test_a_silent_detector_is_named_and_holds_nothing_up():
    feed = Feed()
    assert delay_of_last_odometry(feed, interleaved({"/a": 0.05}, 62, lambda stamp: stamp < 2)) < 0.5
    assert feed.intake.problems() == ["No detections on /a for 60 s; check the detector."]


def test_nothing_is_lost_when_a_silent_detector_speaks_again():
    feed = Feed().play(interleaved({"/a": 0.6}, 20, lambda stamp: not 3 < stamp < 15))
    assert (len(feed.scans), feed.dropped) == (80, {})


def test_swapped_arrays_cost_one_scan_and_then_are_waited_for():
    entries = interleaved({"/a": 0.1})
    places = [k for k, entry in enumerate(entries) if entry[0] == "/a"][40:]
    for first, second in zip(places[::2], places[1::2], strict=True):
        entries[first], entries[second] = entries[second], entries[first]
    assert len(Feed().play(entries).scans) >= 79


def test_detections_later_than_max_delay_name_the_parameter():
    feed = Feed({"detections.max_delay": 0.5}).play(interleaved({"/a": 1.0}))
    assert feed.warned("/a", "detections.max_delay")
    assert feed.dropped["detections_late"] + len(feed.scans) == 80


@pytest.mark.parametrize(("offset", "reason"), [(1e6, "detections_ahead"), (-1e6, "detections_late")])
def test_another_clock_is_named(offset, reason):
    feed = Feed().play(one for k in range(20) for one in (odometry(k / 10), array(offset + k / 10, tree())))
    assert (len(feed.samples), feed.dropped) == (20, {reason: 20})
    assert feed.warned("use_sim_time")


def test_an_empty_array_gives_an_empty_scan_after_its_odometry():
    first, scan, _ = Feed().standing(array(0.0)).records
    assert isinstance(first, Odometry)
    assert (scan.points.shape, scan.sizes.shape, scan.labels, len(scan.indices)) == ((0, 3), (0, 3), (), 0)


def test_a_scan_in_a_gap_of_the_odometry_is_not_guessed():
    samples = [odometry(k / 10, (k / 10, 0.0, 0.0)) for k in (*range(20), *range(50, 60))]
    feed = Feed().play([array(3.5, tree()), *samples])
    assert (feed.scans, feed.dropped) == ([], {"detections_without_odometry": 1})


def test_input_goes_on_after_a_flush():
    feed, entries = Feed(), interleaved({"/a": -0.035})
    for topic, _, _, message in entries:
        feed.send(message, topic)
        feed.records += feed.intake.flush()
    assert (len(feed.samples), len(feed.scans), feed.dropped) == (81, 80, {})


def test_without_odometry_the_wait_is_bounded_and_the_cause_named():
    feed, detections = Feed(), [tree()] * limits.MAX_DETECTIONS_PER_MESSAGE
    for k in range(150):
        feed.send(array(k / 10, *detections))
    assert feed.dropped == {"detections_overflow": 150 * len(detections) - limits.MAX_WAITING_DETECTIONS}
    assert feed.warned("No usable odometry", "'odom'", "'base_link'")


def test_a_fault_leaves_the_problems_once_it_has_passed():
    feed = Feed().play([odometry(0), odometry(0.1, (math.nan, 0.0, 0.0))])
    assert len(feed.intake.problems()) == 1
    assert feed.play(odometry(k / 10) for k in range(2, 70)).intake.problems() == []


def test_a_moving_joint_is_interpolated_and_waited_for():
    feed = Feed()
    feed.send(joint(0, "/head", "/camera", (1.0, 0.0, 0.0)), "/tf_static")
    for k in range(40):
        feed.send(odometry(k / 10))
        feed.send(array(k / 10 - 0.05, tree(), frame="camera"))
        feed.send(joint(k / 10 - 0.3, "base_link", "head", yaw=k / 10 - 0.3), "/tf")
    assert len(feed.scans) > 30
    for scan in feed.scans:
        angle = (scan.stamp_ns - at(0)) * 1e-9
        assert scan.base_from_sensor[:2, 3] == pytest.approx([math.cos(angle), math.sin(angle)])


def test_a_joint_that_stopped_being_published_is_not_guessed():
    joints = [joint(k / 10, "base_link", "camera", yaw=k / 10) for k in range(3)]
    feed = Feed().standing(*joints, array(0.9, tree(), frame="camera"))
    assert feed.dropped == {"no_transform": 1}
    assert feed.warned("no sample at their stamp")


def test_a_mount_may_come_after_the_first_detections():
    mount = ("/tf_static", None, 0, joint(0, "base_link", "camera", (0.0, 0.0, 1.0)))
    (scan,) = Feed().standing(array(0.0, tree(), frame="camera"), odometry(0.5), mount).scans
    assert scan.base_from_sensor[2, 3] == 1.0


def test_a_loop_in_tf_gives_a_message():
    feed = Feed().standing(joint(0, "a", "b"), joint(0, "b", "a"), array(0.0, tree(), frame="a"))
    assert feed.warned("'base_link'", "'a'")


def test_one_topic_may_carry_two_sensors():
    feed = Feed().standing(joint(0, "base_link", "rear"), array(0.0, tree()), array(0.0, tree(), frame="rear"))
    assert [scan.sensor for scan in feed.scans] == ["/detections", "/detections (rear)"]
