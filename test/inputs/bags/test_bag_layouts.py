"""Bags of older vision_msgs are read, and unknown layouts refused; none is misread."""

import sqlite3
from contextlib import closing
from itertools import islice

import numpy as np
import pytest
from input_kit import STORE, Feed, lap, write_bag
from rosbags import rosbag1
from rosbags.interfaces import Nodetype
from rosbags.rosbag2 import StoragePlugin
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from constellation_merge_ros.errors import BagError
from constellation_merge_ros.inputs.bags.reader import Bag

FOXY_TAIL = "bool is_tracking\nstring tracking_id\n"


def old_store(base, id_type, tail):
    store = get_typestore(base)
    start = "std_msgs/Header header\nObjectHypothesisWithPose[] results\n"
    texts = {
        "ObjectHypothesisWithPose": f"{id_type} id\nfloat64 score\ngeometry_msgs/PoseWithCovariance pose",
        "BoundingBox2D": "geometry_msgs/Pose2D center\nfloat64 size_x\nfloat64 size_y",
        "BoundingBox3D": "geometry_msgs/Pose center\ngeometry_msgs/Vector3 size",
        "Detection2D": f"{start}BoundingBox2D bbox\nsensor_msgs/Image source_img\n{tail}",
        "Detection3D": f"{start}BoundingBox3D bbox\nsensor_msgs/PointCloud2 source_cloud\n{tail}",
        "Detection2DArray": "std_msgs/Header header\nDetection2D[] detections",
        "Detection3DArray": "std_msgs/Header header\nDetection3D[] detections",
    }
    for name, text in texts.items():
        store.register(get_types_from_msg(text, f"vision_msgs/msg/{name}"))
    store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", "tf2_msgs/msg/TFMessage"))
    return store


def downgraded(store, kind, new):
    """A message in an old layout, with empty values in the fields that it no longer has."""
    values = []
    for name, (node, detail) in store.fielddefs[kind][1]:
        sources = [new, getattr(new, "hypothesis", None), getattr(new, "position", None)]
        key = "class_id" if name == "id" else name.lower()
        value = next((getattr(source, key) for source in sources if hasattr(source, key)), None)
        if node == Nodetype.NAME:
            value = downgraded(store, detail, value)
        elif node == Nodetype.BASE:
            convert = {"string": str, "float64": float}.get(detail[0], int)
            value = convert() if value is None else convert(value)
        elif detail[0][0] == Nodetype.NAME:
            value = [downgraded(store, detail[0][1], item) for item in value or ()]
        values.append(np.zeros(0, np.uint8) if value is None else value)
    return store.types[kind](*values)


def recordings(store, sensor):
    """The same start of a lap in today's layout and the store's, with classes as numbers."""
    entries = list(islice(lap(sensor=sensor).messages(), 60))
    for *_, message in entries:
        for detection in getattr(message, "detections", ()):
            detection.results[0].hypothesis.class_id = str(len(detection.results[0].hypothesis.class_id))
    return entries, [(*entry[:3], downgraded(store, entry[1], entry[3])) for entry in entries]


def assert_read_as(path, entries):
    with Bag(path) as bag:
        assert [entry[3] for entry in bag.raw()] == [bytes(STORE.serialize_cdr(one[3], one[1])) for one in entries]
        assert sum(len(scan.points) for scan in Feed().play(bag.messages(bag.topics)).scans) > 20


def without_definitions(bag):
    with closing(sqlite3.connect(bag / "bag.db3")) as database:
        database.execute("DROP TABLE message_definitions")
    return bag


@pytest.mark.parametrize("sensor", ["depth", "boxes"])
def test_foxy_with_and_without_definitions(tmp_path, sensor):
    store = old_store(Stores.ROS2_FOXY, "string", FOXY_TAIL)
    entries, old = recordings(store, sensor)
    bag = write_bag(tmp_path / "bag", old, StoragePlugin.SQLITE3, store=store)
    assert_read_as(bag, entries)
    assert_read_as(without_definitions(bag), entries)


@pytest.mark.parametrize("sensor", ["depth", "boxes"])
def test_ros_1(tmp_path, sensor):
    store = old_store(Stores.ROS1_NOETIC, "int64", "")
    entries, old = recordings(store, sensor)
    with rosbag1.Writer(tmp_path / "run.bag") as writer:
        kinds = {topic: kind for topic, kind, _, _ in old}
        connections = {topic: writer.add_connection(topic, kind, typestore=store) for topic, kind in kinds.items()}
        for k, (topic, kind, time_ns, message) in enumerate(old):
            writer.write(connections[topic], time_ns + k, store.serialize_ros1(message, kind))
    assert_read_as(tmp_path / "run.bag", entries)


def test_an_unknown_layout_is_refused_by_name(tmp_path):
    store = old_store(Stores.ROS2_FOXY, "int64", "float64 speed\n")
    bag = write_bag(tmp_path / "bag", recordings(store, "depth")[1], StoragePlugin.SQLITE3, store=store)
    with Bag(without_definitions(bag)) as opened, pytest.raises(BagError, match="/detections .*Detection3DArray"):
        list(opened.messages(opened.topics))
