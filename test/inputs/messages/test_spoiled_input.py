"""Whatever is spoiled at random, records stay valid and in order, and the engine's output finite."""

import dataclasses
import math
import random

import numpy as np
import pytest
from input_kit import SECOND, Feed, lap, time_of

from constellation_merge_ros.engine import Engine
from constellation_merge_ros.inputs.messages.fields import stamp_of
from constellation_merge_ros.records import Break, Odometry

NUMBERS = [0.0, -1.0, 1.0, 1e-300, 1e-9, 3.0, 700.0, 1e6, 9e7, 5e18, 1e308, -1e308, math.nan, math.inf, -math.inf]
TEXTS = ["", "/", "odom", "map", "base_link", "7", "=1+1", "$\\x$", "\x00\n", "x" * 500]


def spoil(part, chance):
    """Change one field, anywhere inside a message."""
    name = chance.choice([field.name for field in dataclasses.fields(part) if field.name != "__msgtype__"])
    value = getattr(part, name)
    if name == "stamp":
        shift = chance.choice([-1e9, -50, -1.5, -0.1, 0.1, 1.5, 50, 1e8, -stamp_of(part) / SECOND])
        value = time_of(stamp_of(part) + round(shift * SECOND))
    elif dataclasses.is_dataclass(value):
        spoil(value, chance)
    elif isinstance(value, list) and value and chance.random() < 0.8:
        spoil(chance.choice(value), chance)
    elif isinstance(value, list):
        value = value * chance.choice([0, 2, 5])
    elif isinstance(value, np.ndarray):
        value = value.copy()
        value[:: chance.choice([1, 4, 7])] = chance.choice(NUMBERS)
    else:
        value = chance.choice({float: NUMBERS, str: TEXTS, int: [0, 1, 3, 2**31], bool: [True]}[type(value)])
    setattr(part, name, value)


def spoiled(entries, chance):
    """With repeats, losses, and a part of the recording played again."""
    mounts, *rest = entries
    yield mounts
    for k, entry in enumerate(rest + rest[chance.randrange(len(rest)) :][:150]):
        if k > 10 and chance.random() < 0.25:
            for _ in range(chance.choice([1, 1, 4])):
                spoil(entry[3], chance)
        yield from [entry] * chance.choices([0, 1, 2], [1, 30, 1])[0]


def is_pose(matrix):
    return np.isfinite(matrix).all() and np.allclose(matrix[:3, :3] @ matrix[:3, :3].T, np.eye(3))


def check_scan(scan, max_range):
    count, ranges = len(scan.points), np.linalg.norm(scan.points, axis=1)
    assert is_pose(scan.base_from_sensor)
    assert len(scan.labels) == len(set(scan.indices.tolist())) == len(scan.sizes) == count
    assert np.isfinite(scan.sizes).all() and (scan.sizes >= 0).all()
    assert np.allclose(ranges, 1.0) if scan.focal_length else ((ranges > 0) & (ranges <= max_range)).all()
    assert scan.scores.shape == (count,) and not np.isinf(scan.scores).any()
    if scan.orientations is not None:
        known = scan.orientations[~np.isnan(scan.orientations).all(axis=1)]
        assert scan.orientations.shape == (count, 4) and np.allclose(np.linalg.norm(known, axis=1), 1.0)
    assert scan.tracking_ids is None or len(scan.tracking_ids) == count
    assert scan.covariances is None or (np.linalg.eigvalsh(scan.covariances) > 0).all()


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", range(6))
def test_spoiled_messages_never_crash_or_give_a_non_finite_map(seed):
    boxes = seed % 2 == 1
    simulation = lap(seed=seed, sensor="boxes" if boxes else "depth", distortion=boxes, tracking_ids=seed % 3 == 0)
    feed = Feed(simulation.parameters).play(spoiled(list(simulation.messages()), random.Random(seed)))
    engine, last_ns = Engine(feed.config, keep_history=True), 0
    assert isinstance(feed.records[0], Odometry)
    for record in feed.records:
        assert is_pose(record.odom_from_base)
        assert record.stamp_ns >= last_ns or record.after is Break.RESTART
        if not isinstance(record, Odometry):
            check_scan(record, feed.config.detections.max_range)
        engine.add(record)
        last_ns = record.stamp_ns
    engine.finish()
    view = engine.view()
    assert len(feed.dropped) >= 4
    assert len(view.landmarks.ids) > 10
    landmarks = view.landmarks
    for values in (
        view.path,
        view.progress.map_from_odom,
        engine.trajectory()[1],
        landmarks.positions,
        landmarks.covariances,
        landmarks.sizes,
    ):
        assert np.isfinite(values).all()
