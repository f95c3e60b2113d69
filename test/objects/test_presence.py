"""Objects that have gone leave the map, and those that were only hidden do not."""

import csv
from itertools import islice

import numpy as np
import pytest
from engine_kit import blind_to, configured, feed, world

from constellation_merge_ros.arrays.geometry import lengths, transform
from constellation_merge_ros.engine import Engine
from constellation_merge_ros.objects.presence import note_rays, staying
from constellation_merge_ros.outputs import files, topics
from constellation_merge_ros.outputs.message_types import store

SIM = world(route="lap", size=0.7, laps=3.5, planar=True, density=0.08)
LAP_NS = int(np.ptp(SIM.drive.stamps_ns) / 3.5)


def objects_of(landmarks):
    places = transform(SIM.drive.world_from_base[0], landmarks.positions)
    return sorted(lengths(places[:, None] - SIM.objects.positions).argmin(axis=1).tolist())


@pytest.fixture(scope="module")
def taken():
    """The four objects of one class that are seen most."""
    counts = np.bincount(SIM.streams[0].objects + 1)[1:]
    counts[SIM.objects.classes[: len(counts)] != SIM.objects.classes[counts.argmax()]] = 0
    return sorted(np.argsort(-counts)[:4].tolist())


def test_objects_that_were_taken_away_leave_the_map_and_are_listed(taken, tmp_path):
    engine = feed(Engine(configured(SIM)), blind_to(SIM, taken, lambda laps: laps > 1.0), finish=False)
    view = engine.view()
    assert objects_of(view.gone) == taken and not set(taken) & set(objects_of(view.landmarks))
    assert view.progress.landmarks == len(view.landmarks.ids)
    assert view.gone.last_seen_ns.max() <= SIM.drive.stamps_ns[0] + LAP_NS < np.median(view.landmarks.last_seen_ns)
    rates = staying(engine._slam.state, np.arange(len(engine._slam.state.tracks)))
    assert rates[view.gone.ids].max() < 0.9 and rates.max() == 1.0

    payload = topics.map_payloads(view, "map")["~/landmark_history"]
    message = store().deserialize_cdr(payload, topics.LATCHED["~/landmark_history"])
    assert [one.id for one in message.gone] == view.gone.ids.tolist() == message.ids[-4:].tolist()
    assert message.first_seen_ns[:-4].tolist() == view.landmarks.first_seen_ns.tolist()
    files.write_landmarks(tmp_path / "gone.csv", view.gone)
    with open(tmp_path / "gone.csv") as file:
        assert [float(row["last_seen"]) for row in csv.DictReader(file)] == pytest.approx(
            view.gone.last_seen_ns * 1e-9, abs=1e-5
        )
    engine.save(tmp_path / "map")
    assert Engine.load(tmp_path / "map", engine.config).view().gone.ids.tolist() == view.gone.ids.tolist()


def test_objects_that_are_hidden_for_moments_stay(taken):
    engine = Engine(configured(SIM))
    for record in blind_to(SIM, taken, lambda laps: laps > 1.0 and laps * 12 % 1.0 < 0.4):
        engine.add(record)
        state = engine._slam.state
        assert not (
            state.keyframes["stamp_ns"][state.tracks["first"][state.gone()]] < SIM.drive.stamps_ns[0] + LAP_NS
        ).any()


def test_an_object_that_is_put_back_returns_with_its_id(taken):
    view = feed(Engine(configured(SIM)), blind_to(SIM, taken, lambda laps: 1.0 < laps < 2.4)).view()
    first_lap = view.landmarks.first_seen_ns < SIM.drive.stamps_ns[0] + LAP_NS
    assert first_lap.all() and set(taken) <= set(objects_of(view.landmarks))


def test_rays_that_find_no_depth_excuse_only_the_landmark_that_they_point_at():
    state = feed(Engine(configured(SIM)), islice(SIM.records(), 200))._slam.state
    track = state.tracks["sightings"].argmax()
    landmark = state.tracks["landmark"][track]
    rays = {
        name: column[state.rows_of[track]]
        for name, column in (state.observations.columns() | state.calibrated.columns()).items()
    }
    rays["point"] = (rays["point"] + rays["origin"]) / 2.0
    note_rays(state, 12.0, (state.tracks["label"][landmark] + 1) % 3, rays)
    assert not state.tracks["absence"].any()
    note_rays(state, 12.0, state.tracks["label"][landmark], rays)
    assert np.flatnonzero(state.tracks["absence"] < 0.0).tolist() == [landmark]
