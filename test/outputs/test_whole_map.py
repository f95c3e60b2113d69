"""The messages that are written from arrays, against the serialiser of rosbags."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from constellation_merge_ros.arrays.geometry import assemble
from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.outputs import messages
from constellation_merge_ros.outputs.message_types import PACKAGE, kind, serialized, store
from constellation_merge_ros.outputs.whole_map import boxes_payload, landmarks_payload, path_payload
from constellation_merge_ros.views import Landmarks

FRAMES = ["m" * length for length in range(1, 9)] + ["карта"]
COUNTS = [0, 1, 2, 30]


def view_of(count):
    rng = np.random.default_rng(count)
    ids = np.cumsum(rng.integers(1, 9, count))
    landmarks = Landmarks(
        ids=ids,
        labels=tuple("véhicule_"[: rng.integers(10)] for _ in ids),
        positions=rng.normal(size=(count, 3)),
        covariances=rng.normal(size=(count, 3, 3)),
        sizes=rng.random((count, 3)),
        detections=rng.integers(1000, size=count),
        merged_ids={int(number): tuple(range(900, 901 + number % 3)) for number in ids[rng.random(count) < 0.5]},
        forgotten_tracks=dict.fromkeys(ids[::3].tolist(), 7),
    )
    turns = np.reshape([Rotation.from_rotvec(rng.normal(size=3)).as_matrix() for _ in ids], (-1, 3, 3))
    path, stamps_ns = assemble(turns, rng.normal(size=(count, 3))), rng.integers(2**62, size=count)
    return replace(Engine(Config()).view(), landmarks=landmarks, path=path, path_stamps_ns=stamps_ns)


@pytest.mark.parametrize("count", COUNTS)
def test_the_path_has_the_same_bytes(count):
    view = view_of(count)
    for frame in FRAMES:
        poses = [
            messages.stamped_pose(at, frame, pose) for at, pose in zip(view.path_stamps_ns, view.path, strict=True)
        ]
        assert path_payload(view, frame) == serialized(kind("nav_msgs/Path")(messages.header(0, frame), poses))


@pytest.mark.parametrize("count", COUNTS)
def test_the_landmarks_have_the_same_bytes(count):
    view = view_of(count)
    table = view.landmarks
    rows = [
        kind(f"{PACKAGE}/Landmark")(
            id=number,
            class_name=table.labels[row],
            position=messages.point(table.positions[row]),
            covariance=table.covariances[row].ravel(),
            size=messages.vector(table.sizes[row]),
            detections=int(table.detections[row]),
            tracks=1 + len(table.merged_ids.get(number, ())) + table.forgotten_tracks.get(number, 0),
            merged_ids=np.array(table.merged_ids.get(number, ()), np.int64),
        )
        for row, number in enumerate(table.ids.tolist())
    ]
    for frame in FRAMES:
        expected = kind(f"{PACKAGE}/LandmarkArray")(messages.header(0, frame), rows)
        assert landmarks_payload(view, frame) == serialized(expected)


@pytest.mark.parametrize("count", COUNTS)
def test_the_boxes_have_the_bytes_of_what_they_decode_to(count):
    view = view_of(count)
    classes = tuple({label: 0.7, "x" * (1 + row % 8): 0.3} for row, label in enumerate(view.landmarks.labels))
    for table in (view.landmarks, replace(view.landmarks, classes=classes)):
        for frame in FRAMES:
            payload = boxes_payload(replace(view, landmarks=table), frame)
            message = store().deserialize_cdr(payload, "vision_msgs/msg/Detection3DArray")
            assert serialized(message) == payload
            assert [int(one.id) for one in message.detections] == table.ids.tolist()
            assert all(one.header == message.header for one in message.detections)
