"""Messages that are read straight from CDR, against those that rosbags decodes."""

import numpy as np
import pytest

from constellation_merge_ros.inputs.messages.cdr import read_directly
from constellation_merge_ros.inputs.messages.detection_array import from_message
from constellation_merge_ros.inputs.messages.odometry import OdometryMessage
from constellation_merge_ros.inputs.messages.typestore import DETECTIONS_2D, DETECTIONS_3D, ODOMETRY, TRANSFORMS
from constellation_merge_ros.outputs import messages
from constellation_merge_ros.outputs.message_types import kind, serialized, store


def word(rng):
    """Of any length up to 8, so that every alignment occurs."""
    return "".join(rng.choice(list("abcé/"), rng.integers(9)))


def header(rng):
    return messages.header(rng.integers(2**60), word(rng))


def pose(rng):
    return messages.pose(rng.normal(size=3) * rng.integers(2), rng.normal(size=4))


def uncertain_pose(rng):
    return kind("geometry_msgs/PoseWithCovariance")(pose(rng), rng.normal(size=36))


def detections(rng, name):
    def result():
        hypothesis = kind("vision_msgs/ObjectHypothesis")(word(rng), rng.choice([0.1, 0.5, 0.9, np.nan]))
        return kind("vision_msgs/ObjectHypothesisWithPose")(hypothesis, uncertain_pose(rng))

    def box():
        if name == "3D":
            return kind("vision_msgs/BoundingBox3D")(pose(rng), messages.vector(rng.normal(size=3)))
        centre = kind("vision_msgs/Pose2D")(kind("vision_msgs/Point2D")(*rng.normal(size=2)), rng.normal())
        return kind("vision_msgs/BoundingBox2D")(centre, *rng.normal(size=2))

    rows = [
        kind(f"vision_msgs/Detection{name}")(header(rng), [result() for _ in range(rng.integers(4))], box(), word(rng))
        for _ in range(rng.integers(5))
    ]
    return kind(f"vision_msgs/Detection{name}Array")(header(rng), rows)


@pytest.mark.parametrize(("name", "type_name"), [("2D", DETECTIONS_2D), ("3D", DETECTIONS_3D)])
def test_detections_are_read_as_rosbags_reads_them(name, type_name):
    rng = np.random.default_rng(0)
    for _ in range(100):
        data = serialized(detections(rng, name))
        read, expected = read_directly(data, type_name), store().deserialize_cdr(data, type_name)
        np.testing.assert_equal(vars(read) | {"source": 0}, vars(from_message(expected, name == "2D")) | {"source": 0})
        for class_id, one in zip(read.class_ids, expected.detections, strict=True):
            scores = [np.nan_to_num(result.hypothesis.score, nan=-1.0) for result in one.results]
            assert class_id == (one.results[np.argmax(scores)].hypothesis.class_id if scores else "")


def test_odometry_is_read_as_rosbags_reads_it():
    rng, still = np.random.default_rng(0), messages.vector(np.zeros(3))
    twist = kind("geometry_msgs/TwistWithCovariance")(kind("geometry_msgs/Twist")(still, still), np.zeros(36))
    for _ in range(50):
        message = kind("nav_msgs/Odometry")(header(rng), word(rng), uncertain_pose(rng), twist)
        assert read_directly(serialized(message), ODOMETRY) == OdometryMessage.of(message)


def test_all_else_is_left_to_the_general_decoder():
    message = detections(np.random.default_rng(2), "3D")
    data = serialized(message)
    assert len(read_directly(data + bytes(3), DETECTIONS_3D)) == len(message.detections) > 1
    big_endian = bytes(store().serialize_cdr(message, DETECTIONS_3D, little_endian=False))
    for other in (big_endian, data + bytes(4), *(data[:length] for length in range(len(data)))):
        assert read_directly(other, DETECTIONS_3D) is None
    assert read_directly(data, DETECTIONS_2D) is None and read_directly(data, TRANSFORMS) is None
