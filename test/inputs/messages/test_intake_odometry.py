import math

import numpy as np
import pytest
from input_kit import Feed, array, at, joint, odometry, tree
from scipy.spatial.transform import Rotation

from constellation_merge_ros.arrays.geometry import angle_of, interpolate, inverse, motion_between, pose_from
from constellation_merge_ros.inputs.messages.fields import pose_between
from constellation_merge_ros.records import Break


def drive(steps, speed=1.0, start=0.0):
    return [odometry(k / 10, (start + speed * (k - steps[0]) / 10, 0.0, 0.0)) for k in steps]


def breaks(feed):
    return [(sample.stamp_ns, sample.after) for sample in feed.samples if sample.after is not Break.NONE]


def test_the_quick_pose_arithmetic_agrees_with_the_general():
    random = np.random.default_rng(0)
    for _ in range(200):
        start, end = pose_from(random.normal(size=(2, 3)), Rotation.random(2, random_state=random).as_quat())
        share, step = random.random(), inverse(start) @ end
        assert np.allclose(pose_between(start, end, share), interpolate(start, end, share))
        assert motion_between(start, end) == pytest.approx((np.linalg.norm(step[:3, 3]), angle_of(step)))


@pytest.mark.parametrize(("speed", "distance"), [(0.3, 0.4), (1.0, 1.0), (2.0, 3.0), (10.0, 2.0), (2.0, 500.0)])
def test_a_reset_to_the_origin_is_one_jump(speed, distance):
    feed = Feed().play(drive(range(30), speed, distance - 2.9 * speed) + drive(range(30, 50), speed))
    assert breaks(feed) == [(at(3.0), Break.JUMP)]
    assert (len(feed.samples), feed.intake.breaks, feed.dropped) == (50, 1, {})
    assert feed.warned("jumped")


def test_a_reset_after_lost_tracking_is_a_jump():
    feed = Feed().play(drive(range(30), 2.0) + drive(range(60, 80), 2.0))
    assert breaks(feed) == [(at(6.0), Break.JUMP)]


def test_after_a_jump_across_a_long_silence_the_robot_could_be_anywhere():
    assert breaks(Feed().play(drive(range(30)) + drive(range(300, 320)))) == [(at(30.0), Break.RESTART)]


def test_a_reset_is_confirmed_though_every_other_stamp_is_swapped():
    later = drive(range(30, 60))
    later[::2], later[1::2] = later[1::2], later[::2]
    feed = Feed().play(drive(range(30)) + later)
    assert (feed.intake.breaks, feed.intake.latest.stamp_ns) == (1, at(5.9))


@pytest.mark.parametrize(
    "messages",
    [
        drive(range(60), 2.0, -6.0),
        drive(range(60), 40.0),
        [odometry(k / 10, (2.5 * (k / 10) ** 2, 0.0, 0.0)) for k in range(60)],
        [odometry(k / 10, yaw=math.sin(k / 4)) for k in range(60)],
        [odometry(2.0 * k, (3.0 * k, 0.0, 0.0)) for k in range(20)],
        drive(range(30)) + drive(range(80, 100), start=8.0),
    ],
    ids=["through the origin", "fast", "hard acceleration", "turning at the origin", "slow rate", "gap"],
)
def test_sound_odometry_passes_untouched(messages):
    feed = Feed().play(messages)
    assert (len(feed.samples), breaks(feed), feed.warnings) == (len(messages), [], [])


@pytest.mark.parametrize(
    "wild",
    [
        odometry(2.0),
        odometry(2.0, (900.0, 0.0, 0.0)),
        odometry(2.0, (2.0, 0.0, 0.0), 3.0),
        odometry(9e4),
        odometry(-9e4),
    ],
    ids=["origin", "far", "turned", "future", "past"],
)
def test_a_single_wild_sample_is_dropped(wild):
    messages = drive(range(40))
    messages[20] = wild
    feed = Feed().play(messages)
    assert (len(feed.samples), breaks(feed), feed.dropped) == (39, [], {"odometry_wild": 1})


@pytest.mark.parametrize(("position", "count"), [(2.0, 40), (2.5, 39)])
def test_a_sample_that_comes_late_takes_its_place_if_it_fits(position, count):
    messages = drive(range(40))
    messages[20:23] = [*messages[21:23], odometry(2.0, (position, 0.0, 0.0))]
    positions = [sample.odom_from_base[0, 3] for sample in Feed().play(messages).samples]
    assert (len(positions), positions) == (count, sorted(positions))


def test_a_robot_faster_than_max_speed_is_told_so():
    assert Feed({"odometry.max_speed": 5}).play(drive(range(20), 10.0)).warned("odometry.max_speed")


@pytest.mark.parametrize("value", [math.nan, math.inf, 5e18])
def test_a_position_that_cannot_be_is_dropped(value):
    feed = Feed().play([odometry(0), odometry(0.1, (value, 0.0, 0.0)), odometry(0.2)])
    assert (len(feed.samples), feed.dropped) == (2, {"odometry_invalid": 1})


def test_time_going_back_starts_a_run_and_keeps_its_first_detections():
    once = [message for k, sample in enumerate(drive(range(50))) for message in (array(k / 10, tree()), sample)]
    feed = Feed().play(once + once)
    assert breaks(feed) == [(at(0.0), Break.RESTART)]
    assert [scan.stamp_ns for scan in feed.scans] == 2 * [at(k / 10) for k in range(50)]
    assert feed.dropped == {}


def test_the_message_names_the_frames():
    intake = Feed().play([odometry(0, parent="/r1/odom", child="/r1/base")]).intake
    assert (intake.odom_frame, intake.base_frame) == ("r1/odom", "r1/base")


def test_odometry_of_another_frame_is_moved_to_the_base():
    feed = Feed({"base_frame": "base_link"})
    feed.send(odometry(0, child="camera"))
    assert feed.warned("'camera'", "'base_link'")
    feed.send(joint(0, "base_link", "camera", (0.5, 0.0, 0.0)), "/tf_static")
    (sample,) = feed.play([odometry(0.1, (1.0, 2.0, 0.0), math.pi / 2, child="camera")]).samples
    assert sample.odom_from_base[:3, 3] == pytest.approx([1.0, 1.5, 0.0])


def test_a_second_source_on_the_topic_is_dropped():
    feed = Feed().play([odometry(0), odometry(0.05, parent="gps"), odometry(0.1)])
    assert (len(feed.samples), feed.dropped) == (2, {"odometry_other_frame": 1})


@pytest.mark.parametrize(("source", "count"), [("auto", 30), ("tf", 30), ("topic", 0)])
def test_odometry_from_tf_alone(source, count):
    feed = Feed({"odometry.source": source})
    feed.send(joint(0, "base_footprint", "base_link", (0.0, 0.0, 0.2)), "/tf_static")
    for k in range(30):
        feed.send(joint(k / 10, "odom", "base_footprint", (k / 10, 0.0, 0.0)), "/tf")
        feed.send(joint(k / 10, "odom", "cart", (9.0, 9.0, 0.0)), "/tf")
        feed.send(joint(k / 10 + 0.2, "map", "odom", (7.0, 0.0, 0.0)), "/tf")
    positions = [tuple(sample.odom_from_base[:3, 3]) for sample in feed.play([]).samples]
    assert positions == [(k / 10, 0.0, 0.2) for k in range(count)]


def test_a_topic_wins_over_tf():
    both = [one for k in range(30) for one in (joint(k / 10, "odom", "base_link", (5.0, 0.0, 0.0)), odometry(k / 10))]
    feed = Feed().play(both)
    assert [sample.odom_from_base[0, 3] for sample in feed.samples] == [0.0] * 30
    assert feed.warnings == []
