"""Edits lie over the landmarks, are saved with them, and outlast all that the engine does to them."""

from dataclasses import replace

import numpy as np
import pytest
from engine_kit import blind_to, configured, driven, feed, redriven, steps_of, world

from constellation_merge_ros.arrays.geometry import inverse, lengths, transform
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.errors import EditError, UserError
from constellation_merge_ros.joining import join_maps

ROUND = {"world_seed": 2, "route": "lap", "planar": True, "speed": 3.0}
FIRST = world(**ROUND, seed=2)
MAP_FROM_WORLD = FIRST.drive.odom_from_base[0] @ inverse(FIRST.drive.world_from_base[0])
OBJECTS = transform(MAP_FROM_WORLD, FIRST.objects.positions)


def day(number, **fields):
    return world(**ROUND, seed=2 + number, start_time=1.7e9 + 1e5 * number, **fields)


def with_objects(sim, **columns):
    sim = replace(sim, objects=replace(sim.objects, **columns))
    return redriven(sim, np.arange(len(sim.drive.stamps_ns)), steps_of(sim.drive.odom_from_base))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    driven(FIRST).save(path := tmp_path_factory.mktemp("maps") / "first")
    return path


@pytest.fixture
def engine(saved):
    return Engine.load(saved, configured(FIRST), keep_history=True)


def well_seen(engine, count=1):
    landmarks = engine.view().landmarks
    return [engine.find(id=number)[0] for number in landmarks.ids[np.argsort(-landmarks.detections)[:count]].tolist()]


def reopened(engine, folder):
    engine.save(folder / "edited")
    return Engine.load(folder / "edited", engine.config, keep_history=True)


def test_every_kind_of_edit_is_shown_saved_and_outlasts_another_day(engine, tmp_path):
    named, relabelled, moved, deleted = well_seen(engine, 4)
    count = engine.progress().landmarks
    engine.edit(named.id, name="dock", heading=1.0)
    engine.edit(relabelled.id, label="pallet")
    engine.edit(moved.id, position=moved.position + [0.1, 0.0, 0.0], pinned=True)
    assert engine.edit(deleted.id, deleted=True) is None and engine.progress().landmarks == count - 1
    added = engine.add_landmark("door", [3.0, 30.0, 1.0], name="exit", size=[1.0, 0.1, 2.0], heading=0.5)

    engine = feed(reopened(engine, tmp_path), day(1).records())
    (dock,), (door,), (pallet,) = engine.find(name="dock"), engine.find(name="exit"), engine.find(label="pallet")
    assert (dock.id, door.id, pallet.id) == (named.id, added.id, relabelled.id)
    assert (dock.heading, door.heading) == pytest.approx((1.0, 0.5), abs=0.03) and door.size.tolist() == [1.0, 0.1, 2.0]
    assert lengths(door.position - [3.0, 30.0, 1.0]) < 0.5
    (pinned,) = engine.find(id=moved.id)
    assert pinned.pinned and pinned.position == pytest.approx(moved.position + [0.1, 0.0, 0.0], abs=0.04)
    assert not engine.find(near=deleted.position, within=0.5) and deleted.id not in engine.associations()[:, 3]
    assert engine.progress().landmarks == len(engine.view().landmarks.ids)
    assert engine.edit(deleted.id, deleted=False).id == deleted.id


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"landmark_id": 10**6, "name": "x"}, "no landmark 1000000"),
        ({"name": "dock"}, "name of landmark"),
        ({"name": "base_link"}, "robot's frames"),
        ({"name": "/dock"}, "slash"),
        ({"name": "two\nlines"}, "printable"),
        ({"label": "x" * 200}, "128"),
        ({"name": "fine", "position": [0.0, np.nan, 0.0]}, "finite"),
        ({"heading": np.inf}, "finite"),
        ({}, "changes nothing"),
    ],
)
def test_a_bad_edit_is_refused_by_cause_and_changes_nothing(engine, tmp_path, changes, cause):
    dock, other = well_seen(engine, 2)
    engine.edit(dock.id, name="dock")
    engine.save(tmp_path / "before")
    with pytest.raises(EditError, match=cause):
        engine.edit(**{"landmark_id": other.id} | changes)
    engine.save(tmp_path / "after")
    assert (tmp_path / "before").read_bytes() == (tmp_path / "after").read_bytes()


def test_queries_go_by_id_class_and_distance(engine):
    landmarks = engine.view().landmarks
    owner, (merged, *_) = next(iter(landmarks.merged_ids.items()))
    assert [one.id for one in engine.find(id=merged)] == [owner]
    place, label = np.array([5.0, 5.0, 0.0]), landmarks.labels[0]
    distances = np.where(np.array(landmarks.labels) == label, lengths(landmarks.positions - place), np.inf)
    expected = landmarks.ids[np.argsort(distances)][: np.count_nonzero(distances <= 15.0)].tolist()
    assert [one.id for one in engine.find(label=label, near=place, within=15.0)] == expected and len(expected) > 1
    assert [one.distance for one in engine.find(label=label, near=place, limit=1)] == [distances.min()]
    with pytest.raises(UserError, match="needs a place"):
        engine.find(within=1.0)


def test_names_go_with_their_tracks_through_a_merge_and_its_undo():
    engine = driven(FIRST, merging__mode="propose")
    proposal = max(engine.view().hypotheses, key=lambda one: (one.status.value == "proposed", len(one.pairs)))
    (older, newer), (real, ghost) = np.sort(proposal.pairs[:2]).tolist()
    engine.edit(older, name="old")
    engine.edit(newer, name="new")
    engine.edit(ghost, deleted=True)
    engine.accept(proposal.id)
    (both,) = engine.find(name="old")
    assert (both.id, both.name, both.other_names) == (older, "new", ("old",))
    engine.undo(proposal.id)
    assert [engine.find(name=name)[0].id for name in ("new", "old")] == [newer, older]
    assert not engine.find(id=ghost) and engine.find(id=real)


def test_a_deleted_duplicate_does_not_hide_the_landmark_that_it_is_merged_with():
    engine = driven(FIRST, merging__mode="propose")
    proposal = max(engine.view().hypotheses, key=lambda one: (one.status.value == "proposed", len(one.pairs)))
    ghost, real = sorted(proposal.pairs[0].tolist())
    engine.edit(ghost, deleted=True)
    engine.accept(proposal.id)
    assert len(engine.find(id=real)) == 1


def test_edits_outlast_forgetting():
    sim, engine = world(**ROUND, seed=2, size=0.7, laps=9.0), Engine(configured(FIRST))
    records = list(sim.records())
    feed(engine, records[: len(records) // 3], finish=False)
    before = [engine.edit(one.id, name=f"goal {one.id}") for one in engine.find()]
    door = engine.add_landmark("door", engine.view().path[-1, :3, 3], name="door")
    feed(engine, records[len(records) // 3 :])
    assert engine.progress().forgotten_keyframes > 200
    for one in (*before, door):
        (after,) = engine.find(name=one.name)
        assert not after.gone and lengths(after.position - one.position) < 0.3


def test_edits_outlast_joining_maps_and_one_name_for_two_objects_stays_with_the_older(engine, tmp_path):
    second = driven(day(1, part=(0.2, 1.0)))
    first_dock, (second_dock, pinned, ghost) = well_seen(engine)[0], well_seen(second, 12)[-3:]
    engine.edit(first_dock.id, name="dock")
    second.edit(second_dock.id, name="dock")
    second.edit(pinned.id, pinned=True, name="pin")
    second.edit(ghost.id, deleted=True)
    second.add_landmark("door", second_dock.position + [0.0, 0.0, 2.0], name="door")
    engine.save(tmp_path / "first")
    second.save(tmp_path / "second")
    joined = reopened(join_maps([tmp_path / "first", tmp_path / "second"], engine.config)[0], tmp_path)
    (dock,), (other,), (door,), (pin,) = (joined.find(name=name) for name in ("dock", "dock_2", "door", "pin"))
    assert dock.id == first_dock.id and lengths(dock.position - first_dock.position) < 0.3 and pin.pinned
    assert door.position - other.position == pytest.approx([0.0, 0.0, 2.0], abs=0.2)
    assert len(set(joined.view().landmarks.ids)) == joined.progress().landmarks


def test_the_edits_of_a_copy_of_a_map_count_when_the_two_are_joined(engine, saved, tmp_path):
    (dock,) = well_seen(engine)
    engine.edit(dock.id, name="dock")
    engine.save(tmp_path / "copy")
    assert [one.id for one in join_maps([saved, tmp_path / "copy"], engine.config)[0].find(name="dock")] == [dock.id]


@pytest.mark.parametrize("push", [0.7, 1.5])
def test_a_named_object_that_is_pushed_aside_keeps_its_name_and_id(engine, push):
    (dock,) = well_seen(engine)
    engine.edit(dock.id, name="dock")
    row, positions = lengths(OBJECTS - dock.position).argmin(), FIRST.objects.positions.copy()
    positions[row, 0] += push
    feed(engine, with_objects(day(1, laps=1.8), positions=positions).records())
    (after,) = engine.find(name="dock")
    assert after.id == dock.id and not after.gone and dock.id not in engine.view().gone.ids
    assert lengths(after.position - transform(MAP_FROM_WORLD, positions[row])) < 0.4
    assert len(engine.find(label=dock.label, near=after.position, within=push + 0.3)) == 1


def test_a_named_object_that_is_taken_away_is_found_as_gone_and_lends_its_name_to_no_other(engine):
    (dock,) = well_seen(engine)
    engine.edit(dock.id, name="dock")
    feed(engine, blind_to(day(1, laps=1.8), [lengths(OBJECTS - dock.position).argmin()], lambda _: True))
    (after,) = engine.find(name="dock")
    assert after.gone and after.id == dock.id and not engine.find(near=dock.position, within=0.5)


def test_a_numbered_object_keeps_its_id_wherever_it_is_moved():
    def numbered(sim):
        for record in sim.records():
            if hasattr(record, "points"):
                (stream,) = sim.streams
                objects = stream.objects[stream.starts[stream.stamps_ns.searchsorted(record.stamp_ns)] + record.indices]
                record = replace(record, labels=tuple(np.where(objects == row, "tag:7", record.labels).tolist()))
            yield record

    row, other = np.argsort(-np.bincount(FIRST.streams[0].objects + 1)[1:])[[0, 9]]
    positions = FIRST.objects.positions.copy()
    positions[row] = positions[other] + [0.0, 0.0, 1.0]
    engine = feed(Engine(configured(FIRST, detections__unique_classes=["tag:*"])), numbered(FIRST))
    (before,) = engine.find(label="tag:7")
    later = with_objects(day(1, laps=2.2), positions=positions)
    records = list(numbered(later))
    feed(engine, [replace(records[0], after=type(records[0].after).RESTART), *records[1:]])
    (after,) = engine.find(label="tag:7")
    assert after.id == before.id and lengths(after.position - before.position) > 3.0


def test_an_added_object_takes_over_its_first_detections(tmp_path):
    row = np.bincount(FIRST.streams[0].objects + 1)[1:].argmax()
    engine = feed(Engine(configured(FIRST)), blind_to(FIRST, [row], lambda _: True))
    (label,) = {one.label for one in driven(FIRST).find(near=OBJECTS[row], within=0.5)}
    added = engine.add_landmark(label, OBJECTS[row], name="dock")
    engine = feed(reopened(engine, tmp_path), day(1).records())
    assert [(one.id, one.name) for one in engine.find(near=OBJECTS[row], within=0.6)] == [(added.id, "dock")]
    assert added.id in engine.associations()[:, 3]


def test_pins_keep_named_landmarks_from_creeping(saved, tmp_path):
    shifts = {}
    for pins in (0, 3):
        engine = Engine.load(saved, configured(FIRST))
        before = [
            engine.edit(one.id, name=f"goal {one.id}", pinned=k < pins) for k, one in enumerate(well_seen(engine, 9))
        ]
        for number in (1, 2):
            engine = feed(reopened(engine, tmp_path), day(number, part=(0.2 * number, 1.0)).records())
        shifts[pins] = max(lengths(engine.find(name=one.name)[0].position - one.position) for one in before)
    assert shifts[3] < 0.02 < shifts[0]


def test_edits_are_kept_where_the_robot_only_localises(saved, tmp_path):
    engine = feed(Engine.load(saved, configured(FIRST, localization_only=True)), day(1, laps=0.5).records(), False)
    (dock,) = well_seen(engine)
    engine.edit(dock.id, name="dock", pinned=True)
    door = engine.add_landmark("door", [1.0, 2.0, 0.0])
    engine = reopened(engine, tmp_path)
    assert engine.find(name="dock")[0].pinned and engine.find(id=door.id)[0].position == pytest.approx([1.0, 2.0, 0.0])
