"""Numbered markers close loops and relocalise, and a number in the wrong place bends nothing."""

from dataclasses import replace

import numpy as np
import pytest
from engine_kit import at, feed, scan

from constellation_merge_ros.arrays.geometry import about_z, assemble, inverse, lengths, transform
from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.records import Scan

RADIUS, STEPS = 10.0, 300
ANGLES = np.arange(8) * np.pi / 4 + 0.3
TAGS = np.column_stack([11.0 * np.sin(ANGLES), RADIUS - 11.0 * np.cos(ANGLES), np.ones(8)])
NAMES = [f"tag:{number}" for number in range(8)]
PLAIN = Config().updated({"planar": True, "detections.max_range": 3.0, "detections.range_sigma": 0.03})
PLAIN = PLAIN.updated({"detections.position_sigma": 0.02, "learning.fixed": ["*"]})
CONFIG = PLAIN.updated({"detections.unique_classes": ["tag:*"]})


def truth(step):
    angle = 2 * np.pi * step / STEPS
    return assemble(about_z(np.array(angle)), [RADIUS * np.sin(angle), RADIUS * (1 - np.cos(angle)), 0.0])


def ring(steps, names=NAMES, later=0):
    """Round a ring with one marker in view at a time. The odometry turns a little too much."""
    odometry, slip = np.eye(4), assemble(about_z(np.array(3e-4)), np.zeros(3))
    for step in steps:
        local = transform(inverse(truth(step)), TAGS)
        near = np.flatnonzero(lengths(local) < 3.0)
        records = scan(step + later, odometry, transform(odometry, local[near]), [names[k] for k in near] or None)
        yield from records
        odometry = odometry @ inverse(truth(step)) @ truth(step + 1) @ slip


def last_error(engine, step):
    return lengths(engine.view().path[-1, :3, 3] - truth(step)[:3, 3])


def test_one_marker_closes_the_loop_only_if_its_class_is_unique():
    records = list(ring(range(STEPS + 25)))
    numbered = [replace(one, numbered=True) if isinstance(one, Scan) else one for one in records]
    for engine in (feed(Engine(CONFIG), records), feed(Engine(PLAIN), numbered)):
        progress = engine.progress()
        assert (progress.landmarks, progress.constellation_merges, progress.repeated_markers) == (8, 1, ())
        assert last_error(engine, STEPS + 24) < 0.3
    assert feed(Engine(PLAIN), records).progress().landmarks == 9


@pytest.mark.parametrize("copied", [0, 3, 4])
def test_a_number_that_is_printed_twice_is_reported_and_bends_nothing(copied):
    names = [*NAMES[:5], NAMES[copied], *NAMES[6:]]
    engine, sound = (feed(Engine(CONFIG), ring(range(STEPS + 210), own)) for own in (names, NAMES))
    assert (engine.progress().landmarks, engine.progress().repeated_markers) == (8, (NAMES[copied],))
    assert engine.view().path == pytest.approx(sound.view().path, abs=0.05)


def test_three_markers_relocalise_and_a_misread_one_does_not_count(tmp_path):
    feed(Engine(CONFIG), ring(range(STEPS + 25))).save(tmp_path / "map")
    misread = [*NAMES[:4], NAMES[0], *NAMES[5:]]
    for names, end, found in ((NAMES, 180, False), (NAMES, 220, True), (misread, 220, False), (misread, 260, True)):
        engine = feed(Engine.load(tmp_path / "map", PLAIN), ring(range(110, end), names, later=10_000))
        assert engine.progress().localized == found and (last_error(engine, end - 1) < 0.6) == found


def test_markers_side_by_side_stay_apart():
    points, names = [(5.0, 1.5, 1.0), (5.04, 1.5, 1.0)], NAMES[:2]
    records = [one for step in range(30) for one in scan(step, at(3.0 + 0.1 * step), points, names)]
    assert feed(Engine(CONFIG), records).view().landmarks.labels == tuple(names)
