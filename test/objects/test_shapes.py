"""Each landmark's extent and heading against the truth, and size as evidence."""

from dataclasses import replace

import numpy as np
import pytest
from engine_kit import drive_past, driven, feed, world
from scipy.spatial.distance import cdist

from constellation_merge_ros.arrays.geometry import about_z, transform
from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.records import Scan
from constellation_merge_ros.sensors.boxes import Boxes

OPTICAL = np.array([[0.0, 0.0, 1.0], [-1.0, 0.0, 0.0], [0.0, -1.0, 0.0]])


@pytest.mark.parametrize("hidden", [0, 5])
def test_an_ellipsoid_is_recovered_from_its_outlines_though_some_are_cut(hidden):
    extent, heading, rng = np.array([1.2, 0.5, 0.8]), 0.6, np.random.default_rng(0)
    surface = rng.normal(size=(20_000, 3))
    surface = surface / np.linalg.norm(surface, axis=1, keepdims=True) * extent / 2.0 @ about_z(np.array(heading)).T
    axes = about_z(np.linspace(0.0, np.pi, 40)) @ OPTICAL
    arms = 10.0 * axes[:, :, 2]
    points = (surface + arms[:, None]) @ axes
    boxes = np.column_stack([np.ptp(points[..., :2] / points[..., 2:], axis=1), np.zeros(40)])
    boxes[rng.choice(40, hidden, replace=False), 0] *= 0.5
    (found,), (angle,) = Boxes().shapes(boxes, np.full((40, 4), np.nan), axes, arms, np.zeros(40, int))
    assert found == pytest.approx(extent, abs=0.06) and angle == pytest.approx(heading, abs=0.05)


def test_3d_boxes_give_each_object_its_extent_and_its_heading():
    sim = world(route="lap", size=0.7, laps=1.5, density=0.08, planar=True, extent=2.0)
    landmarks, start = driven(sim).view().landmarks, sim.drive.world_from_base[0]
    objects = cdist(transform(start, landmarks.positions), sim.objects.positions).argmin(axis=1)
    assert np.median(np.abs(landmarks.sizes / sim.objects.sizes[objects] - 1.0)) < 0.1
    turns = landmarks.headings + np.arctan2(start[1, 0], start[0, 0]) - sim.objects.headings[objects]
    assert np.cos(turns).min() > np.cos(0.15)


@pytest.mark.parametrize(("scale", "merged"), [(1.1, True), (4.0, False)])
def test_a_copy_of_a_group_is_told_apart_by_its_sizes(scale, merged):
    group = np.array([[8, 2, 0], [9.5, -3, 1], [11, 3.5, 2], [12, -1.5, 0], [13.5, 2.2, 1], [15, -2.6, 2]])
    labels, out, back = ["box", "lamp", "vase"] * 4, np.arange(-8, 40, 0.25), np.arange(40, -6, -0.25)
    xs, true_xs = np.concatenate([out, back, out + 2.0]), np.concatenate([out, back + 1000.0, out + 100.0])

    def sized(record):
        later = record.stamp_ns > len(out) * 10**8
        return replace(record, sizes=record.sizes + 0.2 * scale**later) if isinstance(record, Scan) else record

    records = drive_past(np.vstack([group, group + [100.0, 0, 0]]), labels, xs, seen_from=true_xs)
    engine = feed(
        Engine(Config().updated({"detections.max_range": 8.0, "detections.position_sigma": 0.03})), map(sized, records)
    )
    assert engine.progress().merges == len(group) * merged


def test_boxes_teach_no_scale():
    sim = world(route="lap", size=0.6, laps=1.6, sensor="boxes", extent=1.5)
    assert abs(feed(Engine(Config()), sim.records()).progress().odometry_bias["scale"]) < 1e-4
