import math

import numpy as np
import pytest
from input_kit import Feed, array, at, detection, header, joint, label_info, odometry, result, tree

from constellation_merge_ros.inputs.messages import limits

PLACES = [(4.0, 1.0, 0.5), (6.0, -2.0, 0.5), (8.0, 3.0, 0.5)]
SPREAD = np.array([[0.04, 0.01, 0.0], [0.01, 0.02, 0.0], [0.0, 0.0, 0.09]])


def scan_of(*detections, parameters=None):
    feed = Feed(parameters).standing(array(0.5, *detections))
    return feed.scans[0], feed.dropped


def test_pixels_are_never_read_as_metres():
    def depthai(position):
        return detection(result("3", position), centre=(12.0, 9.0, 0.0), size=(20.0, 16.0, 0.0))

    feed = Feed().standing(
        array(0.1, depthai((0.0, 0.0, 0.0))), array(0.2, depthai((0.0, 0.0, 0.0)), depthai(PLACES[0]))
    )
    first, second = feed.scans
    assert (len(first.points), second.points.tolist(), second.indices.tolist()) == (0, [list(PLACES[0])], [1])
    assert not second.sizes.any()
    assert feed.dropped == {"no_position": 2}


def test_each_topic_has_its_own_position_field():
    boxed = ("/lidar", None, 0, array(0.2, detection(result(), centre=PLACES[1], size=(1.0, 2.0, 3.0))))
    first, second = Feed().standing(array(0.1, tree(PLACES[0])), boxed).scans
    assert [tuple(first.points[0]), tuple(second.points[0])] == PLACES[:2]
    assert second.sizes.tolist() == [[1.0, 2.0, 3.0]]


@pytest.mark.parametrize(("field", "place"), [("auto", 0), ("pose", 0), ("bbox", 1)])
def test_the_parameter_chooses_between_fields_that_differ(field, place):
    both = detection(result(position=PLACES[0]), centre=PLACES[1])
    assert tuple(scan_of(both, parameters={"detections.position_field": field})[0].points[0]) == PLACES[place]


def test_the_best_hypothesis_or_the_unlabelled_class():
    rivals = [result("cat", PLACES[0], math.nan), result("dog", score=0.2), result("tree", score=0.7)]
    several, none = detection(*rivals, centre=PLACES[0]), detection(centre=PLACES[1])
    scan, dropped = scan_of(several, none, detection(result("", PLACES[2], 0.0), centre=PLACES[2]))
    assert (scan.labels, list(map(tuple, scan.points)), dropped) == (("tree", "", ""), PLACES, {})


def test_positions_that_cannot_be_are_counted_by_reason():
    wild = [(0.0, 0.0, 0.0), (math.nan, 1.0, 1.0), (1.0, -math.inf, 1.0), (5e18, 0.0, 0.0), (0.0, 0.0, 65.0)]
    scan, dropped = scan_of(*map(tree, wild), tree())
    assert scan.indices.tolist() == [5]
    assert dropped == {"no_position": 1, "position_not_finite": 2, "beyond_max_range": 2}


def test_label_info_names_classes_and_either_form_ignores_them():
    feed = Feed({"detections.ignore_classes": ["person", 2]})
    numbered = [tree(label=str(number)) for number in range(4)]
    feed.standing(label_info({0: "person", 1: "chair", 2: "car"}), array(0.5, *numbered))
    assert (feed.scans[0].labels, feed.dropped) == (("chair", "3"), {"ignored_class": 2})
    assert feed.intake.problems() == []


def test_min_score_can_change_while_running():
    feed = Feed()
    feed.intake.reconfigure(feed.config.updated({"detections.min_score": 0.95}))
    assert feed.standing(array(0.5, tree())).dropped == {"low_score": 1}


def test_a_real_covariance_is_used():
    scan, _ = scan_of(tree((0.0, 0.0, 0.0)), detection(result(position=PLACES[0], covariance=SPREAD)))
    assert np.array_equal(scan.covariances, [SPREAD])


@pytest.mark.parametrize(
    "covariance",
    [
        0 * SPREAD,
        np.eye(3),
        1e-10 * np.eye(3),
        1e6 * np.eye(3),
        -SPREAD,
        np.ones((3, 3)),
        np.triu(SPREAD),
        SPREAD * math.nan,
    ],
)
def test_a_placeholder_covariance_is_not(covariance):
    assert scan_of(detection(result(position=PLACES[0], covariance=covariance)))[0].covariances is None


@pytest.mark.parametrize(
    ("name", "real"),
    [
        (lambda step, thing, index: f"track{thing}", True),
        (lambda step, thing, index: str(thing), True),
        (lambda step, thing, index: str(thing + 10), False),
        (lambda step, thing, index: str(index), False),
        (lambda step, thing, index: f"object_{index}", False),
        (lambda step, thing, index: f"{step}-{thing}", False),
        (lambda step, thing, index: "object", False),
    ],
    ids=["names", "numbers", "class", "index", "named index", "fresh", "constant"],
)
def test_ids_count_only_where_they_follow_objects(name, real):
    arrays = []
    for step in range(20):
        order = np.roll(range(3), step // 2)
        things = [tree(PLACES[thing], str(thing + 10), name(step, thing, index)) for index, thing in enumerate(order)]
        arrays.append(array(step / 20, *things))
    scans = Feed().standing(*arrays).scans
    assert scans[-1].tracking_ids == (tuple(one.id for one in arrays[-1].detections) if real else None)
    assert real or all(scan.tracking_ids is None for scan in scans)


def test_detections_in_the_odometry_frame_are_brought_to_the_robot():
    here = {"position": (100.0, 0.0, 0.0), "yaw": math.pi / 2}
    feed = Feed().play([odometry(0, **here), array(0, tree((100.0, 5.0, 0.0)), frame="odom")])
    assert feed.scans[0].points[0] == pytest.approx([5.0, 0.0, 0.0])


def test_detections_in_the_map_frame_are_refused():
    feed = Feed().standing(joint(0, "map", "base_link"), array(0, tree(), frame="map"))
    assert feed.dropped == {"fixed_frame": 1}


def test_a_zero_stamp_falls_back_on_the_newest_odometry():
    feed = Feed().standing(odometry(0.5), array(None, tree()))
    assert (feed.scans[0].stamp_ns, feed.scans[0].header_stamp_ns) == (at(0.5), 0)
    assert feed.warned("zero stamp")


def test_a_detections_own_header_stands_in_for_the_arrays():
    message = array(None, tree(), frame="")
    message.detections[0].header = header(0.3, "base_link")
    assert Feed().standing(message).scans[0].stamp_ns == at(0.3)


def test_an_empty_frame_needs_sensor_frame():
    assert Feed().standing(array(0, tree(), frame="")).warned("empty frame_id", "detections.sensor_frame")
    assert len(Feed({"detections.sensor_frame": "base_link"}).standing(array(0, tree(), frame="")).scans) == 1


def test_the_limit_on_detections():
    most = [tree()] * limits.MAX_DETECTIONS_PER_MESSAGE
    feed = Feed().standing(array(0.1, *most), array(0.2, tree(), *most))
    assert ([len(scan.points) for scan in feed.scans], feed.dropped) == ([1000], {"too_many_detections": 1001})
    assert feed.warned("1001", "1000")


def test_the_limit_on_label_length():
    scan, dropped = scan_of(*(tree(label="x" * (limits.MAX_LABEL_LENGTH + extra)) for extra in (1, 0)))
    assert (scan.indices.tolist(), dropped) == ([1], {"label_too_long": 1})


def test_the_limit_on_classes():
    arrays = [array(k / 10, *(tree(label=f"{k}.{n}") for n in range(1000))) for k in range(5)]
    assert Feed().standing(*arrays).dropped == {"too_many_classes": 5000 - limits.MAX_CLASSES}


def test_the_limits_on_sensors_and_frames():
    joints = [joint(0, "base_link", f"frame{k}") for k in range(limits.MAX_FRAMES + 3)]
    arrays = [array(0, tree(), frame=f"frame{k}") for k in range(limits.MAX_SENSORS + 2)]
    assert Feed().standing(*joints, *arrays).dropped == {"too_many_frames": 3, "too_many_sensors": 2}
