"""Beside another localiser, the landmarks lie in its frame, whatever it does."""

from dataclasses import replace

import numpy as np
import pytest
from engine_kit import configured, feed, world
from scipy.spatial import KDTree

from constellation_merge_ros.arrays.geometry import exponential, inverse, lengths, transform
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.errors import EditError, ParameterError
from constellation_merge_ros.records import Odometry
from constellation_merge_ros.simulation.localizer import KINDS, localizer
from constellation_merge_ros.views import Localization

ROUND = {"route": "lap", "planar": True, "speed": 3.0}


def beside(sim, corrections):
    corrections = iter(corrections)
    for record in sim.records():
        yield replace(record, map_from_odom=next(corrections)) if isinstance(record, Odometry) else record


def rms(values):
    return np.sqrt(np.mean(values**2))


def errors(engine, sim, map_from_world):
    distances, objects = KDTree(transform(map_from_world, sim.objects.positions)).query(
        engine.view().landmarks.positions
    )
    assert len(set(objects)) == len(objects), "there are duplicates"
    return distances


@pytest.mark.parametrize("kind", KINDS)
def test_landmarks_lie_in_its_frame_with_no_duplicates(kind):
    sim = world(**ROUND, seed=1, laps=1.6)
    corrections, map_from_world = localizer(sim, kind)
    engine = feed(Engine(configured(sim, follow_map_frame=True), keep_history=True), beside(sim, corrections))
    assert rms(errors(engine, sim, map_from_world)) < 0.1 and errors(engine, sim, map_from_world).max() < 0.25
    assert (
        engine.map_from_odom() == pytest.approx(corrections[-1]) and engine.localization()[0] is Localization.LOCALIZED
    )
    path = engine.trajectory()[1][:, :3, 3]
    assert lengths(path - transform(map_from_world, sim.drive.world_from_base[:, :3, 3])).max() < 0.25


def test_it_closes_loops_that_have_too_few_objects_for_a_constellation():
    sim = world(**ROUND, seed=4, laps=2.5, size=2.0, density=0.002, noise="high", clutter=0.0)
    corrections, map_from_world = localizer(sim, "steady")
    alone = feed(Engine(configured(sim)), sim.records())
    engine = feed(Engine(configured(sim, follow_map_frame=True)), beside(sim, corrections))
    assert errors(engine, sim, map_from_world).max() < 0.5 and engine.progress().landmarks < alone.progress().landmarks


def test_a_saved_map_is_in_its_frame_and_follows_it_on_the_next_day(tmp_path):
    first, second = world(**ROUND, seed=1), world(**ROUND, world_seed=1, seed=5, part=(0.3, 0.8), start_time=1.8e9)
    corrections, map_from_world = localizer(first, "steady")
    engine = feed(Engine(configured(first, follow_map_frame=True)), beside(first, corrections))
    dock = engine.edit(engine.find()[0].id, name="dock", heading=0.0)
    engine.save(tmp_path / "map")
    assert rms(errors(Engine.load(tmp_path / "map", configured(first)), first, map_from_world)) < 0.1

    shifted = exponential(np.array([0.0, 0.0, 0.4, 3.0, -2.0, 0.0]))
    corrections, second_from_world = localizer(second, "steady")
    corrections = shifted @ map_from_world @ inverse(second_from_world) @ corrections
    engine = feed(Engine.load(tmp_path / "map", engine.config), beside(second, corrections))
    assert rms(errors(engine, first, shifted @ map_from_world)) < 0.1
    (after,) = engine.find(name="dock")
    assert lengths(after.position - transform(shifted, dock.position)) < 0.4 and after.heading == pytest.approx(
        0.4, abs=0.03
    )


def test_it_is_lost_until_the_other_localiser_speaks_and_refuses_what_would_hold_the_frame():
    sim = world(**ROUND, seed=1, laps=0.3)
    engine = feed(Engine(configured(sim, follow_map_frame=True)), sim.records())
    assert engine.localization()[0] is Localization.LOST and "follow_map_frame" in engine.localization()[1]
    with pytest.raises(EditError, match="holds the frame"):
        engine.edit(engine.find()[0].id, pinned=True)
    with pytest.raises(ParameterError, match="each give the map its frame"):
        Engine(configured(sim, follow_map_frame=True, landmarks_file="site.csv"))
