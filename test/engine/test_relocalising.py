"""Assessment the robot in a saved map, and joining maps."""

from dataclasses import replace

import numpy as np
import pytest
from engine_kit import configured, driven, feed, scored, world

from constellation_merge_ros.arrays.geometry import exponential, inverse, lengths
from constellation_merge_ros.config import Config
from constellation_merge_ros.engine import Engine, localization
from constellation_merge_ros.joining import join_maps
from constellation_merge_ros.records import Break, Odometry

FIRST = world(world_seed=1, seed=1, route="lap", laps=1.2)
SECOND = world(world_seed=1, seed=2, route="lap", laps=1.2, part=(0.4, 1.0), start_time=1.8e9)
ELSEWHERE = world(world_seed=7, seed=7, route="lap", start_time=1.8e9)
FIRST_FROM_WORLD = FIRST.drive.odom_from_base[0] @ inverse(FIRST.drive.world_from_base[0])
TRUTH = FIRST_FROM_WORLD @ SECOND.drive.world_from_base


@pytest.fixture(scope="module")
def maps(tmp_path_factory):
    folder = tmp_path_factory.mktemp("maps")
    for name, sim in (("first", FIRST), ("second", SECOND), ("elsewhere", ELSEWHERE)):
        driven(sim).save(folder / name)
    return folder


def worst_error(engine):
    return lengths(engine.trajectory()[1][:, :3, 3] - TRUTH[:, :3, 3]).max()


def test_a_second_run_joins_the_map_from_anywhere(maps):
    engine, records = Engine.load(maps / "first", configured(SECOND), keep_history=True), list(SECOND.records())
    landmarks = engine.progress().landmarks
    assert not feed(engine, records[:3], finish=False).progress().localized
    assert feed(engine, records[3:]).progress().localized
    assert worst_error(engine) < 0.6 and engine.progress().landmarks <= landmarks + 3


def test_undoing_the_join_separates_the_runs_again(maps):
    engine = Engine.load(maps / "first", configured(SECOND))
    old = {merge.id for merge in engine.decisions()}
    feed(engine, SECOND.records())
    engine.undo(next(merge.id for merge in engine.decisions() if merge.id not in old and len(merge.pairs) > 2))
    assert not engine.progress().localized and old <= {merge.id for merge in engine.decisions()}


def test_another_world_is_not_joined(maps):
    assert not feed(Engine.load(maps / "first", configured(ELSEWHERE)), ELSEWHERE.records()).progress().localized


@pytest.mark.parametrize("wrong_by", [0.5, 40.0])
def test_a_hint_places_the_robot_and_a_wrong_one_does_no_harm(maps, wrong_by):
    engine, records = Engine.load(maps / "first", configured(SECOND), keep_history=True), list(SECOND.records())
    hinted = TRUTH[0] @ exponential(np.array([0, 0, 0.1, wrong_by, 0, 0]))
    engine.hint(hinted, 1.0, 0.3)
    engine.add(records[0])
    assert engine.progress().map_from_odom @ records[0].odom_from_base == pytest.approx(hinted, abs=1e-3)
    assert feed(engine, records[1:]).progress().localized and worst_error(engine) < 0.6


def test_localising_leaves_the_map_unchanged_and_forgets_its_own_keyframes(maps, tmp_path, monkeypatch):
    monkeypatch.setattr(localization, "MAX_KEYFRAMES", 25)
    engine = Engine.load(maps / "first", configured(SECOND, localization_only=True), keep_history=True)
    before, most = engine.view(), 0
    for record in SECOND.records():
        engine.add(record)
        most = max(most, engine.progress().keyframes)
    engine.finish()
    after = engine.view()
    assert after.progress.localized and worst_error(engine) < 0.6 and most <= len(before.path) + 27
    assert np.array_equal(after.landmarks.positions, before.landmarks.positions)
    assert set(engine.associations()[:, 3]) <= set(before.landmarks.ids)
    engine.save(tmp_path / "again")
    assert np.array_equal(np.load(tmp_path / "again")["tracks/position"], np.load(maps / "first")["tracks/position"])


def test_the_pieces_around_an_odometry_reset_are_joined():
    records = list(FIRST.records())
    cut = next(number for number in range(300, 400) if isinstance(records[number], Odometry))
    origin = inverse(records[cut].odom_from_base)
    after = [replace(record, odom_from_base=origin @ record.odom_from_base) for record in records[cut:]]
    after[0] = replace(after[0], after=Break.JUMP)
    figures = scored(FIRST, feed(Engine(configured(FIRST), keep_history=True), records[:cut] + after))
    assert figures.wrong_merges == 0 and figures.duplicates_removed > 0.9 and figures.trajectory_error < 0.15


def test_maps_are_joined_and_a_stranger_is_named(maps):
    engine, report = join_maps([maps / "first", maps / "elsewhere", maps / "second"], Config())
    (joined,), (stranger,) = report["joined"], report["not_joined"]
    assert (joined["map"], stranger["map"]) == (str(maps / "second"), str(maps / "elsewhere"))
    assert joined["pairs"] > 20 and joined["evidence"] > 20 and stranger["reason"]
    assert np.array(joined["first_from_map"]) == pytest.approx(
        TRUTH[0] @ inverse(SECOND.drive.odom_from_base[0]), abs=0.4
    )
    assert engine.progress().landmarks <= Engine.load(maps / "first", Config()).progress().landmarks + 3
